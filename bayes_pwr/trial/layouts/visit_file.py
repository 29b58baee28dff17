"""Scores in a file with a row per subject, parameter and visit, such as a CDISC BDS data set."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.columns.cells import Column, as_code, as_codes, as_text, column_of, find_name, is_number
from bayes_pwr.columns.where import in_words, matching
from bayes_pwr.errors import InputError, counted, quoted, suggestion
from bayes_pwr.trial.layouts.derived_values import question_imputed, question_text_values
from bayes_pwr.trial.layouts.visit_windows import nearest_in_window, visits_by_window
from bayes_pwr.trial.specification.layers import Measured
from bayes_pwr.trial.specification.visits import Visits
from bayes_pwr.trial.subjects.subjects import Subjects

_BEFORE_TREATMENT = re.compile(r"0|-[\d.]+|base(line)?|screen(ing)?|randomi[sz]ation|(day|week|month) ?0", re.I)


class VisitRows(NamedTuple):
    """One layer's rows that have a value at a visit of the plan."""

    values: Column
    owner: Ints
    visit: Ints
    time: Floats | None = None  # at which each was measured, if the file says
    last_seen: Floats | None = None  # (subjects,): of the latest value, at a visit or not; 0 if there is none


class VisitFile:
    """The rows of a `Visits` that `where` keeps, each joined to its subject."""

    def __init__(self, visits: Visits, subjects: Subjects) -> None:
        if subjects.id is None:
            raise InputError("The visits file is joined to the data by subject. Name that column with `id`.")
        self.visits = visits
        self.subjects = subjects
        # Messages locate cells by the index's name, and the other file may have the same columns.
        index = visits.frame.index.to_flat_index()
        self.rows = visits.frame.set_axis(index.rename(f"visits file {index.name or 'row'}"))
        for name, values in (visits.where or {}).items():
            self._keep(self._column(name), as_codes(values))
        ids = self._column(subjects.id)
        ids.reject(ids.empty(), "is empty", "Every row needs its subject's id.")
        remedy = "Add them to the data, or delete their rows."
        unknown = subjects.everyone.get_indexer(ids.texts()) < 0
        ids.reject(unknown, "has subjects that the other data lack", remedy, show=True)
        self.owner = subjects.index.get_indexer(ids.texts())

    def read(self, layer: Measured) -> VisitRows:
        """The layer's value for each subject and visit that has one."""
        value = self._column(layer.column or self.visits.value)
        if layer.change_from is not None and value.name.upper() in ("CHG", "PCHG"):
            problem = f"Column '{value.name}' is already a change, and layer '{layer.name}' has `change_from`"
            raise InputError(f'{problem}. Set value = "AVAL".')
        if layer.paramcd is not None:
            self._check_parameter(layer, value)
        mine = self._rows_of(layer)
        question_text_values(layer.name, self.rows[mine], value.take(np.flatnonzero(mine)), self.subjects)
        rows = self.rows[mine & ~value.empty()]
        owner = self.owner[mine & ~value.empty()]

        time = self._times(layer, rows, owner)
        if layer.window is None or time is None:
            visit = self._visits_by_label(layer, rows)
        else:
            visit = self._visits_by_time(layer, rows, owner, time)
        used = visit >= 0
        self._require_once(layer, rows[used], owner[used], visit[used])
        found = VisitRows(column_of(rows[used], value.name), owner[used], visit[used])
        question_imputed(layer.name, rows[used], found.values, self.subjects, droppable=True)
        if time is None:
            return found
        last_seen = np.zeros(len(self.subjects))
        np.fmax.at(last_seen, owner, time)
        return found._replace(time=time[used], last_seen=last_seen)

    def baseline(self, layer: Measured) -> Column | None:
        """A column with one cell a subject, if this file has `change_from`; as BASE, it differs by parameter."""
        if layer.change_from is None or find_name(layer.change_from, self.rows.columns) is None:
            return None
        mine = self._rows_of(layer)
        return self.subjects.once_each(column_of(self.rows[mine], layer.change_from), self.owner[mine])

    def _rows_of(self, layer: Measured) -> Bools:
        analysed = self.owner >= 0
        if layer.paramcd is None:
            return analysed
        return analysed & self._column(self.visits.parameter).matches(layer.paramcd, "paramcd")

    def _check_parameter(self, layer: Measured, value: Column) -> None:
        if find_name(self.visits.parameter, self.rows.columns) is None:
            raise InputError(
                f"The visits file has no column '{self.visits.parameter}'. Name the one that holds '{layer.paramcd}' "
                f"as `parameter`; or, if each outcome has a column, give layer '{layer.name}' that `column` in place "
                "of its `paramcd`."
            )
        parameter = self._column(self.visits.parameter)
        parameter.reject(parameter.empty() & ~value.empty(), "is empty", "Every value needs its parameter.")
        mine = self._rows_of(layer)
        for words in parameter.likely_typos(layer.paramcd).values():
            self.subjects.warn("likely_typo", f"{words} but is left out. Check it.")
        if not mine.any():
            hint = suggestion(layer.paramcd, sorted(set(parameter.codes()) - {""}))
            raise InputError(f"Column '{parameter.name}' of the visits file has no '{layer.paramcd}'. {hint}")

    def _require_once(self, layer: Measured, rows: pd.DataFrame, owner: Ints, visit: Ints) -> None:
        column_of(rows, self.subjects.id or "").reject(
            pd.DataFrame({"owner": owner, "visit": visit}).duplicated(keep=False).to_numpy(),
            f"has a visit twice for '{_outcome(layer)}'",
            'Keep one row per subject and visit, as with where = { ANL01FL = "Y" }.',
            show=True,
        )

    def _times(self, layer: Measured, rows: pd.DataFrame, owner: Ints) -> Floats | None:
        if self.visits.time is None:
            if layer.window is not None:
                raise InputError(f"Layer '{layer.name}' has a `window`. Name the visits file's column of `time` too.")
            return None
        column = column_of(rows, self._column(self.visits.time).name)
        if layer.window is not None:
            column.reject(column.empty(), "is empty", f"Each value of layer '{layer.name}' needs its time.")
        elif self.visits.visit is None and not {"AVISIT", "AVISITN"} & set(map(str.upper, map(str, rows))):
            raise InputError(f"Layer '{layer.name}' needs a `window`: how far from a visit's time a value may lie.")
        return self.subjects.signed_times(column, owner)

    def _visits_by_time(self, layer: Measured, rows: pd.DataFrame, owner: Ints, time: Floats) -> Ints:
        """Each row's place in the layer's visits, or -1."""
        column = column_of(rows, str(self.visits.time))
        on_study = self.subjects.on_study
        before = self._at_baseline(layer, rows, time <= 0)
        visit = np.where(before, -1, visits_by_window(layer, time))
        for k, (label, scheduled) in enumerate((layer.visits or {}).items()):
            if k not in visit:
                problem = f"Layer '{layer.name}' has no value in the window of the visit '{label}', at {scheduled:g}"
                raise InputError(f"{problem}. Check that '{column.name}', `visits` and `window` have one unit.")
        too_late = np.zeros(len(time), dtype=bool) if on_study is None else time > on_study[owner]
        nearest = nearest_in_window(layer, time, owner, visit, too_late)

        unused = {"outside every window": (visit < 0) & ~before, "beside a nearer one": (visit >= 0) & ~nearest}
        for reason, mask in unused.items():
            if mask.any():
                values = counted(int(mask.sum()), "value")
                self.subjects.notes.append(
                    f"Layer '{layer.name}' leaves out {values} {reason}, in {column.where(mask)}."
                )
        return np.where(nearest, visit, -1)

    def _at_baseline(self, layer: Measured, rows: pd.DataFrame, early: Bools, unused: Bools | bool = True) -> Bools:
        """The rows that are `early` or flagged as the baseline, of which a note counts those that are `unused`."""
        if find_name("ABLFL", rows.columns) is not None:
            early = early | (column_of(rows, "ABLFL").codes() == "Y")
        if count := int((early & unused).sum()):
            self.subjects.notes.append(f"Layer '{layer.name}' does not use {counted(count, 'row')} at baseline.")
        return early

    def _column(self, name: str) -> Column:
        if find_name(name, self.rows.columns) is None:
            raise InputError(f"The visits file has no column '{name}'. {suggestion(name, self.rows.columns)}")
        return column_of(self.rows, name)

    def _keep(self, column: Column, values: tuple[str, ...]) -> None:
        kept = matching(column, values, "the visits file")
        if dropped := int((~kept).sum()):
            rows = counted(dropped, "row")
            self.subjects.notes.append(f"Left out {rows} of the visits file {in_words(column, values)}.")
        self.rows = self.rows[kept]

    def _visits_by_label(self, layer: Measured, rows: pd.DataFrame) -> Ints:
        """Each row's place in the layer's visits, or -1."""
        labels = list(layer.visits or {})
        numbered = all(is_number(as_code(label)) for label in labels) and "AVISITN" in map(str.upper, map(str, rows))
        column = column_of(rows, self._column(self.visits.visit or ("AVISITN" if numbered else "AVISIT")).name)
        number = np.full(len(rows), -1)
        codes = column.codes()
        for k, label in enumerate(labels):
            if as_code(label) not in codes:
                problem = f"Column '{column.name}' has no value of '{_outcome(layer)}' at the visit '{as_text(label)}'"
                raise InputError(f"{problem} of layer '{layer.name}'. {suggestion(label, sorted(set(codes) - {''}))}")
            number[column.matches(label, "visit")] = k
        early = pd.Series(codes).str.fullmatch(_BEFORE_TREATMENT).to_numpy(dtype=bool)
        before = self._at_baseline(layer, rows, early, unused=number < 0)
        self._question_other_visits(layer, column, (number < 0) & ~before)
        return number

    def _question_other_visits(self, layer: Measured, column: Column, unlisted: Bools) -> None:
        if unlisted.any():
            labels = quoted(code or "empty" for code in pd.unique(column.codes()[unlisted]))
            self.subjects.warn(
                "unlisted_visits",
                f"Layer '{layer.name}' leaves out {counted(int(unlisted.sum()), 'value')} at visits that it does not "
                f"list ('{column.name}' is {labels}), in {column.where(unlisted)}. Add them to its "
                "`visits`, or drop them with `where`.",
            )


def _outcome(layer: Measured) -> object:
    return layer.column if layer.paramcd is None else layer.paramcd
