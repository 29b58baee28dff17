"""One arm's events over time, and their rate."""

from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.coarse import LEAST_STEP, curve_points, round_numbers, three_digits
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, RecurrentEvents
from bayes_pwr.cohort.kaplan_meier import KaplanMeier
from bayes_pwr.records import Number, Record

_POINTS = 100
_MOST_TICKS = 7


class Rate(Record):
    """One arm's events in a layer, per unit of time at risk."""

    layer: str
    arm: str
    subjects: int
    subjects_with_events: int
    events: int
    time_at_risk: Number  # to three digits
    rate: Number


class Curve(Record):
    """One arm's events in a layer over time, with the numbers at risk."""

    layer: str
    arm: str
    measure: str  # "incidence" or "mean count"
    times: tuple[float, ...]
    values: tuple[float, ...]
    at_risk_times: tuple[float, ...]
    at_risk: tuple[int, ...]


class Events(NamedTuple):
    """Of the subjects who have a record in one layer, up to its horizon."""

    layer: str
    arm: str
    recurrent: bool
    followed: Floats
    counts: Floats
    times: Floats | None  # of all events; None if only totals were recorded
    ended: Bools  # by an event after which no other can come

    @classmethod
    def of(cls, cohort: Cohort, e: int, arm: str, horizon: float) -> Self:
        """One arm's events in endpoint e."""
        endpoint = cohort.endpoint_data[e].up_to(horizon)
        rows = np.flatnonzero((cohort.treated == (arm == "treatment")) & ~np.isnan(endpoint.value))
        endpoint = endpoint.take(rows)
        stop = cohort.stop[rows]
        if isinstance(endpoint, RecurrentEvents):
            times = None if endpoint.times is None else endpoint.times.time
            return cls(endpoint.name, arm, True, endpoint.exposure, endpoint.value, times, stop <= endpoint.exposure)
        assert isinstance(endpoint, EventTime)
        event = endpoint.event & (endpoint.value <= horizon)
        followed = np.minimum(endpoint.value, horizon)
        return cls(
            endpoint.name, arm, False, followed, event.astype(float), followed[event], event | (stop <= followed)
        )

    def rate(self) -> Rate:
        """The number of events over the time at risk. With too few subjects the time is not given."""
        time = self.followed.sum() if len(self.followed) >= LEAST_STEP and 0 < self.followed.sum() < np.inf else np.nan
        events = int(self.counts.sum())
        return Rate(
            layer=self.layer, arm=self.arm, subjects=len(self.followed), events=events,
            subjects_with_events=int((self.counts > 0).sum()),
            time_at_risk=three_digits(time), rate=three_digits(events / time),
        )  # fmt: skip

    def curve(self, end: float) -> Curve:
        """With terminal events as competing risks: the Aalen-Johansen incidence, or Ghosh and Lin's mean count."""
        assert self.times is not None
        points = curve_points(np.linspace(0, end, _POINTS + 1)[1:], self.followed, self.times)
        times = np.sort(self.times)
        ticks = round_numbers(0, end, _MOST_TICKS)
        steps = KaplanMeier.fit(self.followed, self.ended).before(times) / self._at_risk(times)
        values = np.r_[0, np.cumsum(steps)][np.searchsorted(times, points, side="right")]
        return Curve(
            layer=self.layer, arm=self.arm, measure="mean count" if self.recurrent else "incidence",
            times=tuple(points), values=tuple(values.round(4)),
            at_risk_times=tuple(ticks), at_risk=tuple(self._at_risk(ticks).tolist()),
        )  # fmt: skip

    def _at_risk(self, times: Floats) -> np.ndarray:
        return len(self.followed) - np.searchsorted(np.sort(self.followed), times)


def curves_of(arms: list[Events], horizon: float) -> list[Curve]:
    """Both arms' on one axis, or none. Without a horizon it ends at a round time to which some are still followed."""
    if any(arm.times is None or len(arm.followed) < LEAST_STEP for arm in arms):
        return []
    followed = np.sort(np.concatenate([arm.followed for arm in arms]))
    ends = [horizon] if np.isfinite(horizon) else round_numbers(0, np.nan_to_num(followed[-LEAST_STEP], posinf=0), 20)
    return [arm.curve(ends[-1]) for arm in arms] if len(ends) else []
