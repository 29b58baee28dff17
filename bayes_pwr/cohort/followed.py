"""What was seen of every subject's events and scores up to the horizon, all layers on one clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import EventTime, FirstEvent, Measurement, RecurrentEvents
from bayes_pwr.errors import InputError


def processes(cohort: Cohort) -> list[int]:
    """The endpoints that have events of their own. A first event is read from its count's."""
    return [e for e, history in enumerate(cohort.histories) if not isinstance(history, Measurement | FirstEvent)]


def require_room_for_events(cohort: Cohort) -> None:
    """Under `history` every subject has room for as many dates as the largest count."""
    for history in (one for one in cohort.histories if isinstance(one, RecurrentEvents)):
        largest = int(np.nan_to_num(history.value).max())
        if largest > limits.QUICK_COUNT and largest * len(cohort) > limits.DATED_EVENTS:
            problem = f"Layer '{history.name}' has a count of {largest:,}, and `history` follows events one by one"
            remedy = "List it under `missing` if it is a code. Otherwise make the layer continuous, or drop `history`."
            raise InputError(f"{problem}. {remedy}")


class Visit(NamedTuple):
    """Visits are walked in their sorted order. Those past the horizon are walked at it."""

    time: float
    endpoint: int
    number: int

    def recorded(self, cohort: Cohort) -> Floats:
        return measurement(cohort, self.endpoint).series[:, self.number]


def measurement(cohort: Cohort, endpoint: int) -> Measurement:
    history = cohort.histories[endpoint]
    assert isinstance(history, Measurement)
    return history


class Followed(NamedTuple):
    """Arrays are (subjects, processes) unless noted."""

    times: Floats  # (subjects, processes, most): sorted, then NaN for events without a date, then infinity
    total: Ints
    until: Floats  # the end of the layer's own follow-up; 0 if it is missing
    unseen_from: Floats  # from when further events may have happened; infinity if they cannot
    unsure_from: Floats  # the same, but counting events without a date
    found_by: Floats  # the end of the window in which a time layer's undated event lies; otherwise infinity
    alive: Floats  # (subjects,): the last time that anything was recorded
    end: Floats  # (subjects,): an observed terminal event, or the horizon
    conditioned: Bools  # (subjects,): something was seen after something that was not
    scores: Floats  # (subjects, visits); NaN where not recorded
    informs: Bools  # the same shape: recorded after something that was not

    @classmethod
    def of(cls, cohort: Cohort, visits: Sequence[Visit] = (), with_events: bool = True) -> "Followed":
        """Without events, everybody is taken to live through every visit."""
        endpoints, n = processes(cohort) if with_events else [], len(cohort)
        end = cohort.end if with_events else np.full(n, np.inf)
        total, until = np.zeros((n, len(endpoints)), dtype=np.int64), np.zeros((n, len(endpoints)))
        dated, is_open = [], np.zeros(until.shape, dtype=bool)
        opens, found_by = np.zeros(until.shape), np.full(until.shape, np.inf)
        for p, e in enumerate(endpoints):
            history, status = cohort.histories[e], cohort.whole_status[e]
            until[:, p], is_open[status.coarsened, p] = np.clip(status.seen_until, 0, cohort.end), True
            total[:, p] = np.isfinite(status.known) if isinstance(history, EventTime) else np.nan_to_num(history.value)
            dated.append(_dates(cohort, e))
            if isinstance(history, EventTime):
                undated = history.undated & status.censored
                total[undated, p], is_open[undated, p] = 1, False
                opens[undated, p], found_by[undated, p] = history.window_start[undated], history.value[undated]
                until[undated, p] = np.minimum(history.value, cohort.end)[undated]
        times = np.full((*total.shape, total.max(initial=1)), np.nan)
        for p, dates in enumerate(dated):
            times[:, p, : dates.shape[1]] = dates[:, : times.shape[2]]
        times[np.arange(times.shape[2]) >= total[..., None]] = np.inf

        alive = _actually_until(cohort, endpoints, until).max(axis=1, initial=0)
        for history in cohort.histories if with_events else ():
            if isinstance(history, Measurement):
                alive = np.maximum(alive, np.minimum(history.last_measured(np.inf), end))
        terminal = np.array([e in cohort.terminal for e in endpoints], dtype=bool)
        known_until = np.where(terminal, alive[:, None], until)
        unseen_from = np.where(is_open & (known_until < end[:, None]), known_until, np.inf)
        last_date = np.where(np.isfinite(times), times, 0).max(axis=2)
        last_date = np.maximum(last_date, opens)
        unsure_from = np.where(np.isnan(times).any(axis=2), last_date, unseen_from)
        conditioned = np.isfinite(found_by).any(axis=1)
        for p in np.flatnonzero(~terminal).tolist():
            conditioned |= unsure_from[:, p] < np.delete(known_until, p, axis=1).max(axis=1, initial=0)

        when = np.minimum([visit.time for visit in visits], cohort.horizon)
        scores = np.column_stack([np.empty((n, 0)), *(visit.recorded(cohort) for visit in visits)])
        scores[when > end[:, None]] = np.nan
        unseen, first_unsure = np.isnan(scores), unsure_from.min(axis=1, initial=np.inf)
        informs = ~unseen & ((np.cumsum(unseen, axis=1) > 0) | (first_unsure[:, None] < when))
        conditioned |= informs.any(axis=1) | (unseen & (when < alive[:, None])).any(axis=1)
        return cls(times, total, until, unseen_from, unsure_from, found_by, alive, end, conditioned, scores, informs)

    def take(self, rows: Ints) -> "Followed":
        return Followed(**{name: getattr(self, name)[rows] for name in Followed.__annotations__})


def _actually_until(cohort: Cohort, endpoints: Sequence[int], until: Floats) -> Floats:
    """A visit that came early proves life at its own day, and not at the scheduled one."""
    until = until.copy()
    for p, e in enumerate(endpoints):
        history = cohort.histories[e]
        if isinstance(history, EventTime) and history.actual is not None:
            until[:, p] = np.fmin(until[:, p], history.actual)
    return until


def _dates(cohort: Cohort, e: int) -> Floats:
    """(subjects, any number): the dates of the first events. Totals have none, unless a layer gives the first."""
    history = cohort.histories[e]
    if not isinstance(history, RecurrentEvents):
        return cohort.whole_status[e].known[:, None]
    if history.times is not None:
        return history.times
    return np.empty((len(cohort), 0)) if history.partner is None else _dates(cohort, history.partner)
