"""A layer's outcomes as recorded, before the horizon applies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.event_dates import EventDates
from bayes_pwr.cohort.schedule import Schedule


class Series(NamedTuple):
    """A score or a grade with visits or a baseline."""

    values: Floats  # (subjects, visits)
    times: tuple[float, ...]
    baseline: Floats | None
    where: Callable[[Bools], str]  # locates some of the values in the data
    relative: bool = False  # the change is a ratio to the baseline
    # If the file says when values were measured: the time of each, and each subject's latest, at a visit or not.
    actual: Floats | None = None
    last_seen: Floats | None = None
    averaged: bool = False  # over its visits

    @property
    def measured_at(self) -> Floats:
        """(subjects, visits): each value's actual time, or else its visit's."""
        scheduled = np.broadcast_to(self.times, self.values.shape)
        if self.actual is None:
            return scheduled
        return np.where(np.isnan(self.actual), scheduled, self.actual)

    @property
    def last_visit(self) -> Floats:
        """The time of each subject's last value; 0 if they have none."""
        absent_or_untimed = np.isnan(self.values) | np.isinf(self.times)
        at_a_visit = np.where(absent_or_untimed, 0, self.measured_at).max(axis=1)
        if self.last_seen is None:
            return at_a_visit
        return np.maximum(at_a_visit, self.last_seen)


@dataclass(frozen=True)
class Recorded:
    """One layer's outcomes, with an entry for each subject in the data's order.

    A time has `event`, a count has `exposure`, and a score or a grade has neither.
    """

    source: tuple[object, ...]  # two layers with one source compare one endpoint
    value: Floats
    event: Bools | None = None
    exposure: Floats | None = None
    dates: EventDates | None = None
    levels: tuple[float, ...] = ()
    level_names: tuple[str, ...] = ()
    series: Series | None = None
    responder: float | None = None  # the layer's, on the scale of the values
    applies: Bools | None = None  # as in `EndpointData`
    # As in `EventTime`.
    schedule: Schedule | None = None
    last_free: Floats | None = None
    actual: Floats | None = None

    @property
    def event_time(self) -> Floats:
        """The time of each subject's event in a time layer; infinity if there is none."""
        assert self.event is not None
        return np.where(self.event, self.value, np.inf)

    @property
    def followed(self) -> Floats | None:
        """How long each subject was followed: a time layer's time, or a count's exposure. A score has none."""
        return self.exposure if self.event is None else self.value

    def times_in(self, field: str) -> Floats:
        """The times that a field holds, which for `dates` are every event's."""
        held = getattr(self, field)
        return held.time if isinstance(held, EventDates) else held

    def with_times_in(self, field: str, times: Floats) -> Self:
        """A copy with other values for `times_in(field)`, in the same order."""
        held = getattr(self, field)
        changes: dict[str, Any] = {field: times}
        if isinstance(held, EventDates):
            changes[field] = replace(held, time=times)
        return replace(self, **changes)


def clearly_after(time: Floats, other: Floats | float) -> Bools:
    """Which recorded times come after the others by more than round-off."""
    return (time > other) & ~np.isclose(time, other, rtol=1e-10, atol=0)
