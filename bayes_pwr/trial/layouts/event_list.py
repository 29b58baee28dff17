"""The event-list layout: a row per event. A subject's last time ends their follow-up, unless `follow_up` does."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.columns.cells import Column, as_codes, as_event_code, column_of, find_name
from bayes_pwr.columns.status_words import SURELY_THE_END, ends_follow_up
from bayes_pwr.errors import InputError, counted, quoted
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.layouts.events import events_in, from_events, require_times, warn_of_absent_subjects
from bayes_pwr.trial.layouts.gap_times import question_gap_times
from bayes_pwr.trial.layouts.wide import Wide
from bayes_pwr.trial.specification.layers import Count, Layer, TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects


class EventList(Wide):
    """Reads a list of events. Layers that name columns of their own are read as in the wide layout."""

    def __init__(self, subjects: Subjects, layers: Sequence[Layer], time: str | None, status: str | None) -> None:
        if time is None or (status is None and subjects.follow_up is None):
            raise InputError(
                "An event list needs `id`, `time` and `status` columns. Name all three; or, if its events are all "
                "of one kind, give `follow_up` in place of `status`."
            )
        super().__init__(subjects)
        self.times = times = column_of(subjects.rows, time)
        self.time = subjects.times(times, subjects.owner)
        timed = [layer for layer in layers if isinstance(layer, TimeToEvent | Count)]
        listed = [layer for layer in timed if _reads_the_list(layer)]
        self.status = _of_one_kind(times, listed) if status is None else column_of(subjects.rows, status)
        question_gap_times(subjects.rows, times, subjects.owner, self.status.codes(), subjects)
        self.events = {layer.name: events_in(self.status, layer, subjects) for layer in listed}
        self.used = {code for layer in listed for code in as_codes(1 if layer.event is None else layer.event)}
        self.event_rows = self._rows_of(listed)
        require_times(times, self.status, self.event_rows, subjects)
        self.last = self._latest(np.ones(len(self.time), dtype=bool))
        if subjects.follow_up is None:
            unknown = np.isnan(self.time) & ~np.isnan(self.last[subjects.owner])
            times.reject(unknown, "is empty for a subject who has other rows", "Fill it in or delete the row.")
        fatal = self._rows_of([layer for layer in listed if getattr(layer, "terminal", False)])
        self.dead, self.followed = subjects.among(subjects.owner[fatal]), self._followed(self.event_rows & ~fatal)
        self.flagged = {layer.name for layer in timed if isinstance(layer, TimeToEvent) and self._is_by_row(layer)}
        self.needs_follow_up = np.zeros(len(subjects), dtype=bool)  # some layer is still open at their last row

    def read(self, layer: TimeToEvent | Count) -> Recorded:
        """A layer's time or count, from the rows that have its `event`."""
        if isinstance(layer, TimeToEvent) and layer.name in self.flagged:
            return self._flagged_rows(layer)
        if layer.name not in self.events:
            return super().read(layer)
        rows = np.flatnonzero(self.events[layer.name])
        owner = self.subjects.owner[rows]
        status = self.status.take(rows)
        if isinstance(layer, TimeToEvent) and layer.terminal:
            _require_once(layer, status, owner, "Keep one row.")
        self.needs_follow_up |= isinstance(layer, Count) | ~self.subjects.among(owner)
        source = ("events", as_event_code(layer.event))
        return from_events(layer, source, owner, self.time[rows], self.followed, status, self.subjects)

    def _is_by_row(self, layer: TimeToEvent) -> bool:
        """Whether the layer has a status column of its own, which speaks of each row and not of the subject."""
        subjects = self.subjects
        if layer.status is None or layer.paramcd is not None:
            return False
        names = [layer.status] if layer.time is None else [layer.status, layer.time]
        if any(subjects.in_baseline(name) or find_name(name, subjects.rows.columns) is None for name in names):
            return False
        return layer.time is None or any(column_of(subjects.rows, name).varies_within(subjects.owner) for name in names)

    def _flagged_rows(self, layer: TimeToEvent) -> Recorded:
        """As in start/stop rows with a column of deaths beside that of the recurrent events."""
        subjects = self.subjects
        owner = self.subjects.owner
        status = column_of(subjects.rows, str(layer.status))
        times = self.times if layer.time is None else column_of(subjects.rows, layer.time)
        time = subjects.times(times, owner)
        event = events_in(status, layer, subjects)
        require_times(times, status, event, subjects)
        remedy = "Mark only the row in which the event happens, or give the layer a `time` with one value a subject."
        if not status.varies_within(owner):
            several_rows = np.bincount(owner)[owner] > 1
            status.reject(event & several_rows, f"marks every row of a subject as the event '{layer.name}'", remedy)
        rows = np.flatnonzero(event)
        had_event = subjects.among(owner[rows])
        if layer.terminal:
            _require_once(layer, status.take(rows), owner[rows], remedy)
            self.dead = self.dead | had_event

        if times.name == self.times.name:
            followed = self.followed
            self.needs_follow_up |= ~had_event
        else:
            followed = self._latest(~np.isnan(time), time)
            if subjects.follow_up is not None:
                followed = np.where(np.isnan(followed), subjects.follow_up.end, followed)
        source = ("rows", times.name, status.name, as_event_code(layer.event))
        return from_events(layer, source, owner[rows], time[rows], followed, status.take(rows), subjects)

    def _own_rows(self, layer: TimeToEvent) -> Bools | None:
        return self.events.get(layer.name)

    def check_follow_up(self, horizon: float) -> None:
        """A list of events alone would censor each subject at their last event, and lose those with none."""
        self._note_unused_codes()
        if not self.events:
            return
        if self.subjects.follow_up is not None:
            if not (self._ending_rows().any() or np.isnan(self.time).any()):
                warn_of_absent_subjects(self.subjects)
            return
        rowless = np.isnan(self.last)
        closed = np.zeros(len(self.last), dtype=bool)
        closed[self.subjects.owner[self._closing_rows()]] = True
        cut_off = self.needs_follow_up & ~self.dead & (self.last < horizon)
        unclosed = cut_off & ~closed
        remedy = (
            f"Add a row for each subject at the end of their follow-up, with a '{self.status.name}' that is no "
            "event, such as 0 or 'end'; or give the data's `follow_up`."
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
                f"{remedy} Times must count from the start, and not from the previous event.",
            )
        elif not closed.any() and self.subjects.baseline is None:
            self.subjects.warn(
                "no_closing_rows",
                f"Every subject in the event list has an event. Any who had none are left out. {remedy}",
            )

    def _closing_rows(self) -> Bools:
        """Rows at a subject's last time, with a code that says so or that hardly ever comes earlier."""
        codes = pd.Series(self.status.codes())
        at_end = self.time == self.last[self.subjects.owner]
        named = codes.map({code: ends_follow_up(code) for code in set(codes)})
        always_last = pd.Series(at_end).groupby(codes).transform("mean") >= 0.95
        return at_end & ~self.event_rows & (named | always_last).to_numpy(dtype=bool)

    def _ending_rows(self) -> Bools:
        """Rows that can only mean the end of follow-up."""
        named = pd.Series(self.status.codes()).str.fullmatch(SURELY_THE_END, case=False).to_numpy(dtype=bool)
        return named & ~self.event_rows & ~np.isnan(self.time)

    def _followed(self, non_fatal: Bools) -> Floats:
        """A subject's own closing row comes before one `follow_up` for all, and a column of it before both."""
        subjects = self.subjects
        follow_up = self.subjects.follow_up
        if follow_up is None:
            return self.last
        closing = self._latest(self._ending_rows())
        differs = ~np.isnan(closing) & ~(self._latest(non_fatal) > closing) & ~np.isclose(closing, follow_up.end)
        if (clash := differs & follow_up.own).any():
            problem = f"A closing row and '{follow_up.name}' end follow-up at different times"
            subjects.warn("records_disagree", f"{problem} for {subjects.where(clash)}. The column is used.")
            subjects.disagree(clash, problem)
        if (by_row := differs & ~follow_up.own).any():
            subjects.notes.append(f"A closing row ends the follow-up of {counted(int(by_row.sum()), 'subject')}.")
        subjects.follow_up = follow_up._replace(end=np.where(by_row, closing, follow_up.end))
        return subjects.follow_up.end

    def _note_unused_codes(self) -> None:
        unused = sorted(set(self.status.codes()) - self.used - {""})
        values = f"The values {quoted(unused)} of '{self.status.name}' belong to no layer"
        if self.subjects.follow_up is not None and unused:
            self.subjects.notes.append(f"{values}.")
        elif len(unused) > 1:
            self.subjects.notes.append(f"{values} and only mark follow-up.")

    def _rows_of(self, layers: Sequence[Layer]) -> Bools:
        return np.any([np.zeros(len(self.time), dtype=bool), *(self.events[layer.name] for layer in layers)], axis=0)

    def _latest(self, rows: Bools, time: Floats | None = None) -> Floats:
        """Each subject's last time in these rows, by default of the list's own; NaN if they have none."""
        latest = np.full(len(self.subjects), np.nan)
        np.fmax.at(latest, self.subjects.owner[rows], (self.time if time is None else time)[rows])
        return latest


def _of_one_kind(times: Column, layers: Sequence[TimeToEvent | Count]) -> Column:
    """The status of a list that has none: a row with a time is an event."""
    for layer in layers:
        if layer.event is not None:
            raise InputError(f"Layer '{layer.name}' has an `event`, which needs the data's `status` column.")
    return Column("event", pd.Series(np.where(times.empty(), np.nan, 1.0), index=times.cells.index))


def _require_once(layer: TimeToEvent, status: Column, owner: Ints, remedy: str) -> None:
    twice = pd.DataFrame({"owner": owner, "code": status.codes()}).duplicated(keep=False).to_numpy()
    status.reject(twice, f"repeats a subject's terminal event '{layer.name}'", remedy)


def _reads_the_list(layer: TimeToEvent | Count) -> bool:
    return not any(getattr(layer, key, None) for key in ("time", "status", "column", "times", "exposure", "paramcd"))
