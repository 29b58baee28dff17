"""The long layout: a row per subject and parameter, or per recurrent event."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.columns.cells import Column, as_code, as_event_code, column_of
from bayes_pwr.errors import InputError, counted, suggestion
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.layouts.derived_values import question_imputed, question_text_values
from bayes_pwr.trial.layouts.events import (
    events_in,
    from_events,
    question_absent_status,
    require_times,
    warn_of_absent_subjects,
)
from bayes_pwr.trial.layouts.gap_times import question_gap_times
from bayes_pwr.trial.layouts.status_checks import question_times_without_event
from bayes_pwr.trial.layouts.wide import Wide
from bayes_pwr.trial.specification.layers import Count, Layer, Measured, TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects


class Long(Wide):
    """Reads a table in which a parameter's code says which layer each row belongs to."""

    def __init__(
        self, subjects: Subjects, layers: Sequence[Layer], parameter: str | None, time: str | None, status: str | None,
        value: str | None = None,
    ) -> None:  # fmt: skip
        if parameter is None or time is None or (status is None and subjects.follow_up is None):
            raise InputError(
                "The long layout needs `id`, `parameter`, `time` and `status` columns. Name all four; or, if an empty "
                "time means no event, give `follow_up` in place of `status`."
            )
        super().__init__(subjects)
        self.parameters = column_of(subjects.rows, parameter)
        self.time = time
        self.status = status
        self.value = value
        self.recurrent = {as_code(one.paramcd) for one in layers if isinstance(one, Count) and one.paramcd is not None}
        self.listed = {as_code(code) for one in layers if (code := getattr(one, "paramcd", None)) is not None}
        self.all_events: list[bool] = []  # of the rows of each parameter read
        if (unnamed := self.parameters.empty()).any():
            words = f"Column '{self.parameters.name}' is empty in {self.parameters.where(unnamed)}"
            subjects.warn("unlisted_outcomes", f"{words}, which no layer then reads. Fill it in, or delete those rows.")

    def read(self, layer: TimeToEvent | Count) -> Recorded:
        """A layer's time or count, from the rows of its `paramcd`."""
        keys = ("time", "status") if isinstance(layer, TimeToEvent) else ("column", "times", "exposure")
        has_columns = any(getattr(layer, key) for key in keys)
        if layer.paramcd is None and has_columns:
            return super().read(layer)
        if layer.paramcd is None or has_columns:
            raise InputError(f"In this layout, layer '{layer.name}' takes a `paramcd`, and no {' or '.join(keys)}.")
        rows, owner = self._rows(layer, self._may_recur(layer))
        if as_code(layer.paramcd) not in self.recurrent and np.bincount(owner).max() > 1:
            self.recurrent.add(as_code(layer.paramcd))
            self.subjects.notes.append(f"Some subjects have several rows of '{layer.paramcd}'. The first event counts.")
        column = column_of(rows, self.time)
        event, stated = self._events(layer, rows, owner)
        self.all_events.append(bool(event.all()))
        time = self.subjects.times(column, owner)
        question_gap_times(rows, column, owner, event, self.subjects)
        if self.status is not None and as_code(layer.paramcd) not in self.recurrent:
            question_times_without_event(column, time, column_of(rows, self.status), event, owner, self.subjects)
        followed = self._followed(layer, column, owner, time, event, stated)
        source = ("long", as_code(layer.paramcd), as_event_code(layer.event))
        at = np.flatnonzero(event)
        record = from_events(layer, source, owner[at], time[at], followed, column.take(at), self.subjects)
        if self.status is None and isinstance(layer, TimeToEvent):
            question_absent_status(layer, column, record, self.subjects)
        return record

    def scores(self, layer: Measured) -> Column:
        """Each subject's value in the rows of the layer's `paramcd`."""
        if self.value is None:
            raise InputError(f"Layer '{layer.name}' has a `paramcd`, which needs `visits`, or the data's `value`.")
        rows, owner = self._rows(layer, recurs=False)
        value = column_of(rows, self.value)
        question_imputed(layer.name, rows, value, self.subjects, droppable=True)
        question_text_values(layer.name, rows, value, self.subjects)
        return self.subjects.once_each(value, owner)

    def check_follow_up(self, horizon: float) -> None:
        """Warn if the file has events alone, and so may lack the subjects who had none."""
        if self.subjects.follow_up is not None and self.all_events and all(self.all_events):
            warn_of_absent_subjects(self.subjects)

    def _own_rows(self, layer: TimeToEvent) -> Bools | None:
        return None if layer.paramcd is None else self.parameters.matches(layer.paramcd, "paramcd")

    def _may_recur(self, layer: TimeToEvent | Count) -> bool:
        return not getattr(layer, "terminal", False)

    def _rows(self, layer: TimeToEvent | Count | Measured, recurs: bool) -> tuple[pd.DataFrame, Ints]:
        mine = self.parameters.matches(layer.paramcd, "paramcd")
        if not mine.any():
            hint = suggestion(layer.paramcd, sorted(set(self.parameters.codes()) - {""}))
            raise InputError(f"Column '{self.parameters.name}' has no '{layer.paramcd}' in these arms. {hint}")
        for code, words in self.parameters.likely_typos(layer.paramcd).items():
            if code not in self.listed:
                self.subjects.warn("likely_typo", f"{words} but is left out. Check it.")
        rows = self.subjects.rows[mine]
        owner = self.subjects.owner[mine]
        assert self.subjects.id is not None
        column_of(rows, self.subjects.id).reject(
            (np.bincount(owner)[owner] > 1) & (not recurs),
            f"has duplicate rows for parameter '{layer.paramcd}'",
            "Keep one row per subject and parameter.",
            show=True,
        )
        return rows, owner

    def _events(self, layer: TimeToEvent | Count, rows: pd.DataFrame, owner: Ints) -> tuple[Bools, Bools]:
        """The rows that are events, and those that say anything."""
        time = column_of(rows, self.time)
        if self.status is None:
            if layer.event is not None:
                raise InputError(f"Layer '{layer.name}' has an `event`, which needs the data's `status` column.")
            return ~time.empty(), np.ones(len(rows), dtype=bool)
        status = column_of(rows, self.status)
        event = events_in(status, layer, self.subjects)
        require_times(time, status, event, self.subjects)
        return event, ~status.empty()

    def _followed(
        self, layer: TimeToEvent | Count, rows: Column, owner: Ints, time: Floats, event: Bools, stated: Bools
    ) -> Floats:
        """When each subject's follow-up of this parameter ends. NaN if it is missing, or their one row is an event."""
        subjects = self.subjects
        follow_up = self.subjects.follow_up
        closing = stated & ~event
        followed = np.full(len(subjects), np.nan)
        absent = ~subjects.among(owner)
        if follow_up is not None:
            # Where only events have rows, no row is no event.
            known = subjects.among(owner[stated]) | (absent & (self.status is None or not closing.any()))
            followed[known] = follow_up.end[known]
        elif absent.any() and not closing.any():
            subjects.warn(
                "no_closing_rows",
                f"Every row of '{layer.paramcd}' is an event, and the {counted(int(absent.sum()), 'subject')} with no "
                "row count as missing. If they had no event, give the data's `follow_up`.",
            )
        closing &= ~np.isnan(time)
        followed[owner[closing]] = time[closing]
        if as_code(layer.paramcd) in self.recurrent:
            ends = np.bincount(owner[closing], minlength=len(subjects))[owner]
            unended = event & ~(time <= followed[owner]) & ((ends > 0) | (follow_up is None))
            rows.reject(
                (ends > 1) | unended,
                f"does not end the follow-up of '{layer.paramcd}' once, after the last event,",
                "Give each subject a row for each event, and one censored row at their last contact or death.",
            )
        return followed
