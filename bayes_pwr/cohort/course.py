"""What completed paths show: the time in favour, the events while alive, and the tally at each earlier time.

Pseudo-subjects have outcomes at the horizon only. Here a pseudo-subject's count comes at even steps, and their score is
the same at every visit. If a count's first event is an endpoint too, the count begins at that time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.completion import Completion
from bayes_pwr.cohort.course_plan import CoursePlan
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement, RecurrentEvents
from bayes_pwr.cohort.leading_layers import passed_on
from bayes_pwr.cohort.paths import CountPath, DrawnEvents
from bayes_pwr.cohort.pseudo_subjects import PseudoSubjects
from bayes_pwr.cohort.sampling_design import sums_within
from bayes_pwr.pairs.time_in_favour import Events, net_time_free_of_events

# A pseudo-subject with more events than this has them in so many steps.
_MOST_STEPS = 20


class Course(NamedTuple):
    """Each array's first axis is the draw. One that was not asked for has no entries."""

    in_favour: Floats  # (draws, layers): the net time in favour of treatment
    while_alive: Floats  # (draws, counts, arms, 2): the mean number of events, and the mean time alive
    over_time: Floats  # (draws, 2, times, layers): the wins and the losses

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The draws of several."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def mean(self) -> "Course":
        """The mean over the draws, as one draw."""
        return Course(*(values.mean(axis=0, keepdims=True) for values in self))


@dataclass(frozen=True)
class CompletedCourse:
    """Some draws of a trial with its paths, and weights (draws, subjects and then pseudo-subjects)."""

    completed: Completion
    pseudo_subjects: PseudoSubjects
    weights: Floats

    def select(self, draws: Bools) -> "CompletedCourse":
        """Only these draws."""
        return CompletedCourse(self.completed.select(draws), self.pseudo_subjects, self.weights[draws])

    def read(self, plan: CoursePlan) -> Course:
        """All that the plan asks for."""
        return Course(self.in_favour(plan), self.while_alive(plan), self.over_time(plan))

    def in_favour(self, plan: CoursePlan) -> Floats:
        """`Course.in_favour`. Where several layers compare one endpoint, the first has all of its part."""
        cohort = self.completed.cohort
        joined = self._joined.cohort
        rules = cohort.layers[: plan.n_in_favour]
        if not rules:
            return np.empty((len(self.weights), 0))
        first_layers = {rule.endpoint: k for k, rule in reversed(list(enumerate(rules)))}
        by_layer = {k: self._events(e) for e, k in first_layers.items()}
        steps = DrawnEvents.joined(list(by_layer.values()))
        layer = np.repeat(list(by_layer), [events.owner.shape[1] for events in by_layer.values()])
        events = Events(steps.owner, steps.time, steps.size, layer)
        net_time = net_time_free_of_events(
            events, joined.arm, joined.stratum, self._passed_on, joined.n_strata, len(rules), cohort.horizon
        )

        # A later time is a higher outcome, but a further event of a count is a higher one too.
        is_a_time = np.array([isinstance(cohort.endpoint_data[rule.endpoint], EventTime) for rule in rules])
        event_is_bad = is_a_time == np.array([rule.higher_wins for rule in rules])
        return np.where(event_is_bad, 1, -1) * np.einsum("dsk,s->dk", net_time, joined.pooling)

    def while_alive(self, plan: CoursePlan) -> Floats:
        """`Course.while_alive`. Their quotient is the while-alive rate of the R packages WA and mets."""
        means = np.empty((len(self.weights), len(plan.rates), 2, 2))
        if not plan.rates:
            return means
        cohort = self.completed.cohort
        joined = self._joined.cohort
        outcomes = self._joined.outcomes
        stop = np.min([np.full(self.weights.shape, np.inf), *(outcomes[e] for e in cohort.terminal)], axis=0)

        # A subject counts for all their pairs. In a matched set, the set's own weight is with the treated.
        in_own_arm = sums_within(joined.cell, self._passed_on)
        opponents = sums_within(joined.stratum, self._passed_on) - in_own_arm
        share = self._passed_on * opponents * joined.pooling[joined.stratum]
        for number, e in enumerate(plan.rates):
            endpoint = cohort.endpoint_data[e]
            assert isinstance(endpoint, RecurrentEvents)
            alive = np.minimum(stop, cohort.horizon_of(e))
            # One who died at once has no rate.
            count = np.nan_to_num(outcomes[e]) * (alive if endpoint.as_rate else 1.0)
            for arm, members in enumerate(joined.arms):
                means[:, number, arm, 0] = (share * count)[:, members].sum(axis=1)
                means[:, number, arm, 1] = (share * alive)[:, members].sum(axis=1)
        return means

    def over_time(self, plan: CoursePlan) -> Floats:
        """`Course.over_time`: the tally that the same draws would have had with each time as the horizon."""
        cohort = self.completed.cohort
        tallies = np.empty((len(self.weights), 2, len(plan.times), plan.n_over_time))
        covered = {rule.endpoint for rule in cohort.layers[: plan.n_over_time]}
        for number, time in enumerate(plan.times):
            rules = [
                replace(rule, horizon=time) if time < rule.horizon < np.inf else rule
                for rule in cohort.layers[: plan.n_over_time]
            ]
            outcomes = [
                self._outcome_by(e, time) if e in covered and time < cohort.horizon_of(e) else outcome
                for e, outcome in enumerate(self._joined.outcomes)
            ]
            by_then = Completion(replace(self._joined.cohort, layers=tuple(rules)), outcomes)
            tallies[:, :, number] = np.stack(by_then.tally(self.weights).of(), axis=1)
        return tallies

    @cached_property
    def _joined(self) -> Completion:
        return self.pseudo_subjects.join(self.completed)

    @cached_property
    def _passed_on(self) -> Floats:
        return passed_on(self._joined.cohort, self._joined.outcomes, self.weights)

    def _outcome_by(self, e: int, time: float) -> Floats:
        """(draws, subjects and pseudo-subjects): an endpoint's outcomes at a time before its horizon."""
        cohort = self.completed.cohort
        endpoint = cohort.endpoint_data[e]
        if isinstance(endpoint, Measurement) and time < endpoint.visits[0]:
            return np.full(self.weights.shape, np.nan)

        pseudo = self.pseudo_subjects.outcomes[e]
        if isinstance(endpoint, EventTime):
            pseudo = np.where(pseudo > time, np.inf, pseudo)
        elif isinstance(endpoint, RecurrentEvents) and not endpoint.as_rate:
            pseudo = np.floor(pseudo * time / cohort.horizon_of(e))
            if endpoint.partner is not None:
                has_begun = self.pseudo_subjects.outcomes[endpoint.partner] <= time
                pseudo = np.where(has_begun, np.maximum(pseudo, 1), 0.0)
        return np.hstack([self.completed.outcome_by(e, time), np.tile(pseudo, (len(self.weights), 1))])

    def _events(self, e: int) -> DrawnEvents:
        """All the events of a time or a count: seen, drawn, and of the pseudo-subjects."""
        cohort = self.completed.cohort
        n_draws, n_rows = self.weights.shape
        if isinstance(cohort.endpoint_data[e], EventTime):
            time = self._joined.outcomes[e][..., None]
            return DrawnEvents.of_subjects(np.arange(n_rows), time, np.ones(time.shape))

        assert self.completed.paths is not None
        path = self.completed.paths[e]
        assert isinstance(path, CountPath) and path.seen.times is not None
        dates = path.seen.times
        seen_times = np.tile(dates.time, (n_draws, 1))[..., None]
        seen = DrawnEvents.of_subjects(dates.owner, seen_times, np.ones(seen_times.shape))

        steps = [np.tile(values, (n_draws, 1, 1)) for values in self._steps_of_pseudo_subjects(e)]
        of_pseudo_subjects = DrawnEvents.of_subjects(np.arange(len(cohort), n_rows), *steps)
        return DrawnEvents.joined([seen, path.drawn, of_pseudo_subjects])

    def _steps_of_pseudo_subjects(self, e: int) -> tuple[Floats, Floats]:
        """The times at which their counts rise, and by how much, each (pseudo-subjects, steps)."""
        cohort = self.completed.cohort
        endpoint = cohort.endpoint_data[e]
        assert isinstance(endpoint, RecurrentEvents)
        total = np.round(self.pseudo_subjects.outcomes[e] * (cohort.horizon if endpoint.as_rate else 1.0))[:, None]
        reached = np.floor(total * np.arange(1, _MOST_STEPS + 1) / _MOST_STEPS)
        time = cohort.horizon * reached / np.maximum(total, 1)
        if endpoint.partner is not None:
            first = np.minimum(self.pseudo_subjects.outcomes[endpoint.partner], cohort.horizon)[:, None]
            has_events = np.isfinite(self.pseudo_subjects.outcomes[endpoint.partner])[:, None]
            reached = np.hstack([has_events, np.maximum(reached, has_events)])
            time = np.hstack([first, np.maximum(time, first)])
        return time, np.diff(reached, axis=1, prepend=0)
