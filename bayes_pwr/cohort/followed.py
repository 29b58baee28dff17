"""What was seen of every subject's events up to the horizon, all layers on one clock."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import EventTime, FirstEvent, Measurement, RecurrentEvents


def processes(cohort: Cohort) -> list[int]:
    """The endpoints that have events of their own. A first event is read from its count's."""
    return [e for e, history in enumerate(cohort.histories) if not isinstance(history, Measurement | FirstEvent)]


class Followed(NamedTuple):
    """Arrays are (subjects, processes) unless noted."""

    times: Floats  # (subjects, processes, most): sorted, then NaN for events without a date, then infinity
    total: Ints
    until: Floats  # the end of the layer's own follow-up; 0 if it is missing
    unseen_from: Floats  # from when further events may have happened; infinity if they cannot
    unsure_from: Floats  # the same, but counting events without a date
    alive: Floats  # (subjects,): the last time that anything was recorded
    end: Floats  # (subjects,): an observed terminal event, or the horizon
    conditioned: Bools  # (subjects,): something was seen after an event that was not

    @classmethod
    def of(cls, cohort: Cohort) -> "Followed":
        endpoints, n = processes(cohort), len(cohort)
        total, until = np.zeros((n, len(endpoints)), dtype=np.int64), np.zeros((n, len(endpoints)))
        dated, is_open = [], np.zeros(until.shape, dtype=bool)
        for p, e in enumerate(endpoints):
            history, status = cohort.histories[e], cohort.status[e]
            until[:, p], is_open[status.coarsened, p] = np.clip(status.seen_until, 0, cohort.end), True
            total[:, p] = np.isfinite(status.known) if isinstance(history, EventTime) else np.nan_to_num(history.value)
            dated.append(_dates(cohort, e))
        times = np.full((*total.shape, max(total.max(), 1)), np.nan)
        for p, dates in enumerate(dated):
            times[:, p, : dates.shape[1]] = dates[:, : times.shape[2]]
        times[np.arange(times.shape[2]) >= total[..., None]] = np.inf

        alive = until.max(axis=1)
        for history in cohort.histories:
            if isinstance(history, Measurement):
                alive = np.where(np.isnan(history.value), alive, cohort.end)
        terminal = np.array([e in cohort.terminal for e in endpoints])
        known_until = np.where(terminal, alive[:, None], until)
        unseen_from = np.where(is_open & (known_until < cohort.end[:, None]), known_until, np.inf)
        last_date = np.where(np.isfinite(times), times, 0).max(axis=2)
        unsure_from = np.where(np.isnan(times).any(axis=2), last_date, unseen_from)
        conditioned = np.zeros(n, dtype=bool)
        for p in np.flatnonzero(~terminal).tolist():
            conditioned |= unsure_from[:, p] < np.delete(known_until, p, axis=1).max(axis=1, initial=0)
        return cls(times, total, until, unseen_from, unsure_from, alive, cohort.end, conditioned)

    def take(self, rows: Ints) -> "Followed":
        return Followed(**{name: getattr(self, name)[rows] for name in Followed.__annotations__})


def _dates(cohort: Cohort, e: int) -> Floats:
    """(subjects, any number): the dates of the first events. Totals have none, unless a layer gives the first."""
    history = cohort.histories[e]
    if not isinstance(history, RecurrentEvents):
        return cohort.status[e].known[:, None]
    if history.times is not None:
        return history.times
    return np.empty((len(cohort), 0)) if history.partner is None else _dates(cohort, history.partner)
