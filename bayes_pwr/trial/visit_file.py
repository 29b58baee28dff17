"""Scores in a file with a row per subject, parameter and visit, such as a CDISC BDS data set."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.errors import InputError, counted, quoted, suggestion
from bayes_pwr.trial.cells import Column, as_code, as_codes, as_text, column_of, find_name, is_number
from bayes_pwr.trial.frames import own_copy
from bayes_pwr.trial.layers import Measured
from bayes_pwr.trial.subjects import Subjects
from bayes_pwr.trial.where import Where, checked_where, in_words, matching

_BEFORE_TREATMENT = re.compile(r"0|-[\d.]+|base(line)?|screen(ing)?|randomi[sz]ation|(day|week|month) ?0", re.I)
_SUMMARIES = ("", "AVERAGE", "MEAN", "MEDIAN", "MINIMUM", "MAXIMUM")


@dataclass(frozen=True, eq=False)
class Visits:
    """A table with a row per subject, parameter and visit, joined to the trial on its `id`.

    `visit` is AVISIT by default, or AVISITN for a layer whose visits are all numbers. `where` keeps the rows that have
    a given value, or one of a list, in each of its columns; "" is an empty cell.
    """

    frame: pd.DataFrame
    _: KW_ONLY
    parameter: str = "PARAMCD"
    visit: str | None = None
    value: str = "AVAL"
    where: Where | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", own_copy(self.frame))
        object.__setattr__(self, "where", checked_where(self.where))

    def __repr__(self) -> str:
        return f"<Visits: {counted(len(self.frame), 'row')}>"


class VisitRows(NamedTuple):
    """One layer's rows that have a value at a visit of the plan."""

    values: Column
    owner: Ints
    visit: Ints


class VisitFile:
    def __init__(self, visits: Visits, subjects: Subjects) -> None:
        if not isinstance(visits, Visits):
            raise InputError(f"`visits` must be a Visits(frame, ...), not a {type(visits).__name__}.")
        if subjects.id is None:
            raise InputError("The visits file is joined to the data by subject. Name that column with `id`.")
        self.visits, self.subjects = visits, subjects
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
        parameter, value = self._column(self.visits.parameter), self._column(self.visits.value)
        if layer.change_from is not None and value.name.upper() in ("CHG", "PCHG"):
            problem = f"Column '{value.name}' is already a change, and layer '{layer.name}' has `change_from`"
            raise InputError(f'{problem}. Set value = "AVAL".')
        parameter.reject(parameter.empty() & ~value.empty(), "is empty", "Every value needs its parameter.")
        mine = parameter.matches(layer.paramcd, "paramcd") & (self.owner >= 0)
        for words in parameter.likely_typos(layer.paramcd).values():
            self.subjects.warn("likely_typo", f"{words} but is left out. Check it.")
        if not mine.any():
            hint = suggestion(layer.paramcd, sorted(set(parameter.codes()) - {""}))
            raise InputError(f"Column '{parameter.name}' of the visits file has no '{layer.paramcd}'. {hint}")
        rows, owner = self.rows[mine & ~value.empty()], self.owner[mine & ~value.empty()]
        visit = self._numbers(layer, rows)
        rows, owner, visit = rows[visit >= 0], owner[visit >= 0], visit[visit >= 0]
        column_of(rows, self.subjects.id or "").reject(
            pd.DataFrame({"owner": owner, "visit": visit}).duplicated(keep=False).to_numpy(),
            f"has a visit twice for '{layer.paramcd}'",
            'Keep one row per subject and visit, as with where = { ANL01FL = "Y" }.',
            show=True,
        )
        self._question_derived_rows(layer, rows)
        return VisitRows(column_of(rows, value.name), owner, visit)

    def baseline(self, layer: Measured) -> Column | None:
        """A column with one cell a subject, if this file has `change_from`; as BASE, it differs by parameter."""
        if layer.change_from is None or find_name(layer.change_from, self.rows.columns) is None:
            return None
        mine = self._column(self.visits.parameter).matches(layer.paramcd, "paramcd") & (self.owner >= 0)
        return self.subjects.once_each(column_of(self.rows[mine], layer.change_from), self.owner[mine])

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

    def _numbers(self, layer: Measured, rows: pd.DataFrame) -> Ints:
        """Each row's place in the layer's visits, or -1."""
        labels = list(layer.visits or {})
        numbered = all(is_number(as_code(label)) for label in labels) and "AVISITN" in map(str.upper, map(str, rows))
        column = column_of(rows, self._column(self.visits.visit or ("AVISITN" if numbered else "AVISIT")).name)
        number, codes = np.full(len(rows), -1), column.codes()
        for k, label in enumerate(labels):
            if as_code(label) not in codes:
                problem = f"Column '{column.name}' has no value of '{layer.paramcd}' at the visit '{as_text(label)}'"
                raise InputError(f"{problem} of layer '{layer.name}'. {suggestion(label, sorted(set(codes) - {''}))}")
            number[column.matches(label, "visit")] = k
        before = pd.Series(codes).str.fullmatch(_BEFORE_TREATMENT).to_numpy(dtype=bool)
        if find_name("ABLFL", rows.columns) is not None:
            before = before | (column_of(rows, "ABLFL").codes() == "Y")
        if early := int(((number < 0) & before).sum()):
            self.subjects.notes.append(f"Layer '{layer.name}' does not use {counted(early, 'row')} at baseline.")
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

    def _question_derived_rows(self, layer: Measured, rows: pd.DataFrame) -> None:
        if find_name("DTYPE", rows.columns) is None:
            return
        column = column_of(rows, "DTYPE")
        if (imputed := ~np.isin([text.upper() for text in column.texts()], _SUMMARIES)).any():
            self.subjects.warn(
                "imputed_values",
                f"Layer '{layer.name}' takes values with {column.name} {quoted(pd.unique(column.texts()[imputed]))} as "
                f"measured, in {column.where(imputed)}. If they were imputed, drop them with "
                f'where = {{ {column.name} = "" }}.',
            )
