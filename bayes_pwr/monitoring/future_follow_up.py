"""What the final analysis will see: who is still followed, how fast others are lost, and for how long all go on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.cutting import UNRECORDED
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement


@dataclass(frozen=True)
class Schedule:
    """Moments are on the calendar of `entry`. With neither of the last two, everybody can reach the horizon."""

    entry: Floats
    now: float
    accrual: float  # subjects in a unit of time, from now on
    min_follow_up: float | None = None
    final_cutoff: float | None = None

    def end(self, newcomers: int, horizon: float) -> float:
        """When the final analysis is made."""
        if self.final_cutoff is not None:
            return self.final_cutoff
        last = self.now + newcomers / self.accrual if newcomers else self.entry.max()
        return max(last + (horizon if self.min_follow_up is None else self.min_follow_up), self.now)

    def room(self, newcomers: int, horizon: float) -> Floats:
        """The time on study by then: of those enrolled, and then of each newcomer."""
        if self.final_cutoff is None and self.min_follow_up is None:
            return np.full(len(self.entry) + newcomers, np.inf)
        entry = np.r_[self.entry, self.now + np.arange(1, newcomers + 1) / self.accrual]
        return self.end(newcomers, horizon) - entry


@dataclass(frozen=True)
class FutureFollowUp:
    """Arrays are (subjects, endpoints) unless noted."""

    cohort: Cohort
    schedule: Schedule | None
    withdrawn: Bools  # (subjects,)
    lost_after: float  # a record that is this far behind has stopped
    dropout: float | None = None  # the share lost by the horizon, in place of the rate so far

    @cached_property
    def unseen(self) -> Bools:
        """An event that was found, though not dated, counts as seen: no more will be learnt of it."""
        unseen = np.column_stack([status.censored | status.missing for status in self.cohort.status])
        for e, endpoint in enumerate(self.cohort.endpoint_data):
            if isinstance(endpoint, EventTime):
                unseen[:, e] &= ~endpoint.undated
        return unseen

    @cached_property
    def on_study(self) -> Floats:
        """(subjects,). Without entry dates, the longest follow-up in any layer."""
        known = self._seen.max(axis=1) if self.schedule is None else self.schedule.now - self.schedule.entry
        return np.where(self.cohort.randomised, known, np.inf)

    @cached_property
    def lost(self) -> Bools:
        """What is unseen and will stay so."""
        timed = self._timed
        lost = np.zeros(self.unseen.shape, dtype=bool)
        censored = np.column_stack([status.censored for status in self.cohort.status])
        # Vital status may still be traced after a withdrawal, which shows in its being followed for longer.
        left_at = np.where(censored, self._seen, np.inf).min(axis=1, keepdims=True)
        overdue = self._next_record < self._checked_until[:, None]
        lost[:, timed] = (self.unseen & (overdue | (self.withdrawn[:, None] & (self._seen <= left_at))))[:, timed]
        gone_at = np.where(lost & censored, self._seen, np.inf).min(axis=1)
        for e, due in self._due.items():
            lost[:, e] = self.unseen[:, e] & (self._is_past(due) | self.withdrawn | (gone_at < due))
        return lost | (self.unseen & ~self.cohort.randomised[:, None])

    @cached_property
    def hazards(self) -> Floats:
        """(endpoints,): of being lost, in a unit of time; for a score, of missing it though followed, in all."""
        cohort = self.cohort
        hazards = np.zeros(len(self.cohort.endpoint_data))
        gone = np.zeros(len(cohort), dtype=bool)
        for e in self._timed:
            lost = self.lost[:, e] & cohort.status[e].censored
            followed = np.minimum(self._seen[:, e], cohort.horizon_of(e))
            # A withdrawal is known at once. Other recent losses are not, so for them recent follow-up does not count.
            checked = np.clip(self._checked_until, 0, followed)
            for whom, at_risk in ((self.withdrawn, followed), (~self.withdrawn, checked)):
                if exposure := at_risk[cohort.randomised].sum():
                    hazards[e] += (lost & whom & cohort.randomised).sum() / exposure
            gone |= lost
            if self.dropout is not None:
                hazards[e] = -np.log1p(-self.dropout) / cohort.horizon
        for e, due in self._due.items():
            exists = self.unseen[:, e] | ~np.isnan(cohort.status[e].known)
            settled = self._is_past(due) if self.schedule or self._timed else ~self.unseen[:, e] | self.lost[:, e]
            counted = cohort.randomised & exists & settled & ~gone
            share = self.lost[counted, e].mean() if counted.any() else 0.0
            if self.dropout is not None and not self._timed:
                share = self.dropout
            hazards[e] = -np.log1p(-min(share, 1 - 1e-9))
        return hazards

    def shares_lost(self) -> Floats:
        """(endpoints,): what the `hazards` come to."""
        spans = [self.cohort.horizon_of(e) if e in self._timed else 1.0 for e in range(len(self.hazards))]
        return -np.expm1(-self.hazards * spans)

    def room(self, newcomers: int) -> Floats:
        """The time on study by the final analysis: of those enrolled, and then of each newcomer."""
        if self.schedule is None:
            return np.full(len(self.cohort) + newcomers, np.inf)
        return self.schedule.room(newcomers, self.cohort.horizon)

    def is_finished(self, newcomers: int) -> bool:
        """Whether the final analysis will see just what is seen now."""
        over = self.schedule is not None and bool((self.room(0) <= self.on_study).all())
        return not newcomers and (over or not (self.unseen & ~self.lost).any())

    def sees_all(self, newcomers: int) -> bool:
        """Whether the final analysis will see every outcome, with nobody lost or cut short."""
        cut_short = (self.room(newcomers) < self.cohort.horizon).any()
        return not (self.lost.any() or self.hazards.any() or cut_short)

    def follow_up(self, donors: Ints, rng: np.random.Generator) -> Floats:
        """One draw of the time up to which each endpoint is seen in the end, of those enrolled and then of newcomers.

        A newcomer lacks a whole layer of events if their donor does.
        """
        n = len(self.cohort)
        timed = self._timed
        rows = np.r_[: len(self.cohort), donors]
        is_new = (np.arange(len(rows)) >= n)[:, None]
        room = self.room(len(donors))
        seen = self._seen[rows] * ~is_new
        is_open = self.unseen[rows] | is_new
        lost = self.lost[rows] & ~is_new
        # One wait a subject, so that they are lost in all layers together.
        with np.errstate(divide="ignore"):
            leaves = seen + rng.standard_exponential((len(rows), 1)) / self.hazards
        until = np.where(lost, seen, np.where(is_open, np.maximum(seen, np.minimum(leaves, room[:, None])), np.inf))
        absent = (self.lost & np.column_stack([status.missing for status in self.cohort.status]))[rows]
        followed = np.minimum(np.where(absent, np.inf, until)[:, timed].min(axis=1, initial=np.inf), room)
        until[absent] = UNRECORDED
        for e, due in self._due.items():
            missed = rng.standard_exponential(len(rows)) < self.hazards[e]
            just_before = np.nan_to_num(due) * (1 - 1e-6)
            own = np.maximum(np.where(missed, np.minimum(followed, just_before), followed), seen[:, e])
            until[:, e] = np.where(lost[:, e], just_before, np.where(is_open[:, e], own, np.inf))
        return until

    @cached_property
    def _timed(self) -> list[int]:
        return [e for e in range(len(self.cohort.endpoint_data)) if e not in self._due]

    @cached_property
    def _due(self) -> dict[int, float]:
        """When each score is compared."""
        scores = ((e, one) for e, one in enumerate(self.cohort.endpoint_data) if isinstance(one, Measurement))
        return {e: float(one.times(self.cohort.horizon)[one.compared]) for e, one in scores}

    @cached_property
    def _seen(self) -> Floats:
        """The time of the last record; 0 if there is none."""
        seen = np.column_stack([np.maximum(status.seen_until, 0) for status in self.cohort.whole_status])
        for e, endpoint in enumerate(self.cohort.endpoint_data):
            if isinstance(endpoint, Measurement):
                times = np.nan_to_num(endpoint.times(self.cohort.horizon), posinf=0)
                seen[:, e] = np.r_[times, 0][endpoint.last_recorded]
        return seen

    @cached_property
    def _next_record(self) -> Floats:
        """The soonest that a record can be brought up to date: at once, or at the layer's next assessment."""
        soonest = self._seen.copy()
        for e, endpoint in enumerate(self.cohort.endpoint_data):
            if isinstance(endpoint, EventTime) and endpoint.schedule:
                next_assessment = endpoint.schedule.next_from(np.nextafter(soonest[:, e], np.inf))
                soonest[:, e] = np.minimum(next_assessment, self.cohort.horizon)
        return soonest

    @cached_property
    def _checked_until(self) -> Floats:
        """(subjects,): the time on study up to which a record is expected by now."""
        return self.on_study * (1 - 1e-9) - self.lost_after

    def _is_past(self, due: float) -> Bools:
        return self._checked_until >= due if self.schedule else self.on_study >= due
