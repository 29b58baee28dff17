"""The event-list layout: a row per event; a subject's last time ends their follow-up."""

import re

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools
from bayes_pwr.errors import InputError, counted, quoted
from bayes_pwr.trial.cells import Column, as_code, as_event_code, column_of
from bayes_pwr.trial.layers import Count, Layer, TimeToEvent
from bayes_pwr.trial.recorded import Recorded, event_times, events_in, read_columns, require_both
from bayes_pwr.trial.subjects import Subjects

_END_OF_FOLLOW_UP = re.compile(r"0|no?|end|eo[fs]|.*(cens|alive|lost|withdr|contact|visit|follow|complet).*", re.I)


def ends_follow_up(code: str) -> bool:
    return _END_OF_FOLLOW_UP.fullmatch(code) is not None


class EventList:
    def __init__(self, subjects: Subjects, time: str | None, status: str | None) -> None:
        if time is None or status is None:
            raise InputError("An event list needs `id`, `time` and `status` columns. Name all three.")
        self.subjects = subjects
        self.status, times = column_of(subjects.rows, status), column_of(subjects.rows, time)
        self.time = subjects.times(times, subjects.owner)
        require_both(times, self.status)
        self.last = np.full(len(subjects), np.nan)
        np.fmax.at(self.last, subjects.owner, self.time)
        times.reject(
            np.isnan(self.time) & ~np.isnan(self.last[subjects.owner]),
            "is empty for a subject who has other rows",
            "Fill it in or delete the row.",
        )
        self.used: set[str] = set()
        self.event_rows = np.zeros(len(self.time), dtype=bool)
        self.needs_follow_up = np.zeros(len(subjects), dtype=bool)  # some layer is still open at their last row
        self.dead = np.zeros(len(subjects), dtype=bool)

    def read(self, layer: Layer) -> Recorded:
        if isinstance(layer, TimeToEvent) and not (layer.time or layer.status or layer.paramcd):
            return self._first_events(layer)
        if isinstance(layer, Count) and not (layer.column or layer.exposure or layer.paramcd):
            return self._all_events(layer)
        return read_columns(layer, self.subjects)

    def note_unused_codes(self) -> None:
        unused = sorted(set(self.status.codes()) - self.used - {""})
        if len(unused) > 1:
            self.subjects.notes.append(
                f"The values {quoted(unused)} of '{self.status.name}' belong to no layer and only mark follow-up."
            )

    def check_follow_up(self, horizon: float) -> None:
        """A list of events alone would censor each subject at their last event, and lose those with none."""
        if not self.used:
            return
        rowless, closed = np.isnan(self.last), np.zeros(len(self.last), dtype=bool)
        closed[self.subjects.owner[self._closing_rows()]] = True
        cut_off = self.needs_follow_up & ~self.dead & (self.last < horizon)
        unclosed = cut_off & ~closed
        remedy = (
            f"Add a row for each subject at the end of their follow-up, with a '{self.status.name}' that is no "
            "event, such as 0 or 'end'."
        )
        if rowless.any() and (not closed.any() or unclosed.sum() > cut_off.sum() / 2):
            raise InputError(
                "The event list holds events only, and does not say when follow-up ended: there is no row for "
                f"{self.subjects.where(rowless)}. {remedy}"
            )
        if rowless.any():
            self.subjects.warn(
                "no_closing_rows",
                f"The event list has no follow-up for {counted(int(rowless.sum()), 'subject')}, who count as "
                f"missing, not as event-free. {remedy}",
            )
        if unclosed.any():
            self.subjects.warn(
                "no_closing_rows",
                f"The last row of {counted(int(unclosed.sum()), 'subject')} is a non-terminal event before the "
                "horizon, so their follow-up ends there. If they were followed further, the result is biased. "
                + remedy,
            )
        elif not closed.any() and self.subjects.baseline is None:
            self.subjects.warn(
                "no_closing_rows",
                f"Every subject in the event list has an event. Any who had none are left out. {remedy}",
            )

    def _closing_rows(self) -> Bools:
        """Rows at a subject's last time, with a code that says so or that hardly ever comes earlier."""
        codes, at_end = pd.Series(self.status.codes()), self.time == self.last[self.subjects.owner]
        named = codes.map({code: ends_follow_up(code) for code in set(codes)})
        always_last = pd.Series(at_end).groupby(codes).transform("mean") >= 0.95
        return at_end & ~self.event_rows & (named | always_last).to_numpy(dtype=bool)

    def _events(self, layer: TimeToEvent | Count) -> tuple[str, Bools]:
        self.used.add(as_code(1 if layer.event is None else layer.event))
        rows = events_in(self.status, layer, self.subjects)
        self.event_rows |= rows
        return as_event_code(layer.event), rows

    def _first_events(self, layer: TimeToEvent) -> Recorded:
        code, rows = self._events(layer)
        owner = self.subjects.owner
        if layer.terminal:
            twice = rows & (np.bincount(owner[rows], minlength=len(self.last)) > 1)[owner]
            self.status.reject(twice, f"repeats a subject's terminal event '{layer.name}'", "Keep one row.")
        first = np.full(len(self.last), np.inf)
        np.minimum.at(first, owner[rows], self.time[rows])
        self.needs_follow_up |= np.isinf(first)
        self.dead |= np.isfinite(first) & layer.terminal
        return Recorded(("time", "events", code), np.minimum(first, self.last), np.isfinite(first))

    def _all_events(self, layer: Count) -> Recorded:
        code, rows = self._events(layer)
        self.needs_follow_up[:] = True
        status = Column(self.status.name, self.status.cells[rows])
        history = event_times(layer, self.subjects.owner[rows], self.time[rows], status, self.subjects)
        total = np.where(np.isnan(self.last), np.nan, np.isfinite(history).sum(axis=1))
        return Recorded(("count", "events", code), total, exposure=self.last, history=history)
