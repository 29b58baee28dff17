"""What was seen of every subject's events and scores up to the horizon, all layers on one clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, FirstEvent, Measurement, RecurrentEvents

# As history for another layer, more events than this, or than anybody had, count as that many.
MOST_EVENTS = 16
# Of a larger count than this, only the first MOST_EVENTS are listed. The others are its further events.
_MOST_LISTED = 100
# So many dates stand in for further events that have none.
STAND_INS = 16


def processes(cohort: Cohort) -> list[int]:
    """The endpoints that have events of their own. A first event is read from its count's."""
    return [e for e, endpoint in enumerate(cohort.endpoint_data) if not isinstance(endpoint, Measurement | FirstEvent)]


class Visit(NamedTuple):
    """A path meets visits in their sorted order, and those past the horizon at the horizon."""

    time: float
    endpoint: int
    number: int

    def recorded(self, cohort: Cohort) -> Floats:
        """Every subject's value at this visit; NaN where there is none."""
        return measurement(cohort, self.endpoint).series[:, self.number]


def measurement(cohort: Cohort, endpoint: int) -> Measurement:
    """The data of an endpoint that is known to be a score or a grade."""
    endpoint_data = cohort.endpoint_data[endpoint]
    assert isinstance(endpoint_data, Measurement)
    return endpoint_data


class Followed(NamedTuple):
    """Arrays are (subjects, processes) unless noted."""

    times: Floats  # (subjects, processes, most): sorted, then NaN for events without a date, then infinity
    total: Ints
    listed: Ints  # how many of the total are in `times`. If further ones have no dates, stand-ins follow them there
    first_date: Ints  # where a count's events begin in `all_dates`; -1 if it has only a total
    until: Floats  # the end of the layer's own follow-up; 0 if it is missing
    unseen_from: Floats  # from when further events may have happened; infinity if they cannot
    unsure_from: Floats  # the same, but counting events without a date
    found_by: Floats  # the end of the window in which a time layer's undated event lies; otherwise infinity
    alive: Floats  # (subjects,): the last time that anything was recorded
    end: Floats  # (subjects,): an observed terminal event, or the horizon
    conditioned: Bools  # (subjects,): something was seen after something that was not
    scores: Floats  # (subjects, visits); NaN where not recorded
    informs: Bools  # the same shape: recorded after something that was not
    all_dates: Floats  # of every dated count's events, laid end to end

    @classmethod
    def of(cls, cohort: Cohort, visits: Sequence[Visit] = (), with_events: bool = True) -> "Followed":
        """Without events, everybody is taken to live through every visit."""
        endpoints = processes(cohort) if with_events else []
        n = len(cohort)
        end = cohort.end if with_events else np.full(n, np.inf)
        total = np.zeros((n, len(endpoints)), dtype=np.int64)
        until = np.zeros((n, len(endpoints)))
        is_open = np.zeros(until.shape, dtype=bool)
        opens = np.zeros(until.shape)
        found_by = np.full(until.shape, np.inf)
        for p, e in enumerate(endpoints):
            endpoint = cohort.endpoint_data[e]
            status = cohort.whole_status[e]
            until[:, p] = np.clip(status.seen_until, 0, cohort.end)
            is_open[status.coarsened, p] = True
            total[:, p] = (
                np.isfinite(status.known) if isinstance(endpoint, EventTime) else np.nan_to_num(endpoint.value)
            )
            if isinstance(endpoint, EventTime):
                undated = endpoint.undated & status.censored
                total[undated, p] = 1
                is_open[undated, p] = False
                opens[undated, p] = endpoint.window_start[undated]
                found_by[undated, p] = endpoint.value[undated]
                until[undated, p] = np.minimum(endpoint.value, cohort.end)[undated]
        first_date, all_dates = _all_dates(cohort, endpoints)
        listed = np.where(total > _MOST_LISTED, MOST_EVENTS, total)
        slots = listed + STAND_INS * ((listed < total) & (first_date < 0))
        times = np.full((*total.shape, slots.max(initial=1)), np.nan)
        for p, e in enumerate(endpoints):
            dates = _first_dates(cohort, e, times.shape[2])
            times[:, p, : dates.shape[1]] = dates
        times[np.arange(times.shape[2]) >= slots[..., None]] = np.inf

        alive = _actually_until(cohort, endpoints, until).max(axis=1, initial=0)
        for endpoint in cohort.endpoint_data if with_events else ():
            if isinstance(endpoint, Measurement):
                alive = np.maximum(alive, np.minimum(endpoint.last_measured(np.inf), end))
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
        unseen = np.isnan(scores)
        first_unsure = unsure_from.min(axis=1, initial=np.inf)
        informs = ~unseen & ((np.cumsum(unseen, axis=1) > 0) | (first_unsure[:, None] < when))
        conditioned |= informs.any(axis=1) | (unseen & (when < alive[:, None])).any(axis=1)
        return cls(
            times, total, listed, first_date, until, unseen_from, unsure_from, found_by, alive, end, conditioned,
            scores, informs, all_dates,
        )  # fmt: skip

    def take(self, rows: Ints) -> "Followed":
        """What was seen of these subjects."""
        by_subject = {name: values[rows] for name, values in self._asdict().items() if name != "all_dates"}
        return self._replace(**by_subject)

    @property
    def worth(self) -> Floats:
        """How many events each of the `times` stands for: one, a stand-in's share of the further ones, or none."""
        is_listed = np.arange(self.times.shape[2]) < self.listed[..., None]
        of_a_stand_in = (self.total - self.listed)[..., None] / STAND_INS
        return np.where(is_listed, 1.0, np.isnan(self.times) * of_a_stand_in)


def _actually_until(cohort: Cohort, endpoints: Sequence[int], until: Floats) -> Floats:
    """A visit that came early proves life at its own day, and not at the scheduled one."""
    until = until.copy()
    for p, e in enumerate(endpoints):
        endpoint = cohort.endpoint_data[e]
        if isinstance(endpoint, EventTime) and endpoint.actual is not None:
            until[:, p] = np.fmin(until[:, p], endpoint.actual)
    return until


def _all_dates(cohort: Cohort, endpoints: Sequence[int]) -> tuple[Ints, Floats]:
    """`Followed.first_date` and `Followed.all_dates`."""
    first_date = np.full((len(cohort), len(endpoints)), -1)
    all_dates = np.empty(0)
    for p, e in enumerate(endpoints):
        endpoint = cohort.endpoint_data[e]
        if isinstance(endpoint, RecurrentEvents) and endpoint.times is not None:
            first_date[:, p] = len(all_dates) + endpoint.times.starts
            all_dates = np.r_[all_dates, endpoint.times.time]
    return first_date, all_dates


def _first_dates(cohort: Cohort, e: int, most: int) -> Floats:
    """(subjects, up to `most`): the dates of the first events. Totals have none, unless a layer gives the first."""
    endpoint = cohort.endpoint_data[e]
    if not isinstance(endpoint, RecurrentEvents):
        return cohort.whole_status[e].known[:, None]
    if endpoint.times is not None:
        return endpoint.times.leading(most)
    return np.empty((len(cohort), 0)) if endpoint.partner is None else _first_dates(cohort, endpoint.partner, most)
