"""Cox proportional hazards, with Efron's ties and the matching baseline hazard."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.curves import HazardCurves
from bayes_pwr.working import newton
from bayes_pwr.working.base import Fit, Gap, WorkingModel
from bayes_pwr.working.sample import Sample


@dataclass(frozen=True)
class _Steps:
    breaks: Floats
    heights: Floats  # 0, then the cumulative hazard after each jump
    stepwise: ClassVar[bool] = True

    def cumulative(self, time: Floats) -> Floats:
        return np.atleast_2d(self.heights[np.searchsorted(self.breaks, time, side="right")])

    def inverse(self, hazard: Floats) -> Floats:
        return np.r_[self.breaks, np.inf][np.searchsorted(self.heights[1:], hazard)]


@dataclass(frozen=True, kw_only=True)
class Cox(WorkingModel):
    """Cox proportional hazards, for the plug-in only."""

    name: ClassVar[str] = "cox"

    def maximise(self, sample: Sample) -> Fit:
        # Latest first, and at one time the censored before the events, so that a risk set is a prefix.
        order = np.lexsort([sample.event, -sample.value])
        x, events = sample.x_with_intercept[order], np.flatnonzero(sample.event[order])
        if not len(events):
            parameters = {"beta": np.zeros((1, sample.x.shape[1])), "heights": np.zeros((1, 1))}
            return Fit(self, sample, parameters, limiting=True)
        negated, first, tie, size = np.unique(
            -sample.value[order][events], return_index=True, return_inverse=True, return_counts=True
        )
        last = events[first + size - 1]
        fraction = (np.arange(len(events)) - first[tie]) / size[tie]
        first_risk_set = np.searchsorted(last, np.arange(len(x)))
        event_sum = x[events, 1:].sum(axis=0)

        def denominators(beta: Floats) -> tuple[Floats, Floats]:
            risk = np.exp(x[:, 1:] @ beta)
            weighted = x * risk[:, None]
            tied = np.add.reduceat(weighted[events], first)
            return risk, np.cumsum(weighted, axis=0)[last][tie] - fraction[:, None] * tied[tie]

        def partial(beta: Floats) -> tuple[float, Floats, Floats]:
            risk, sums = denominators(beta)
            jumps = 1 / sums[:, 0]
            means = sums[:, 1:] * jumps[:, None]
            hazard = np.append(np.cumsum(jumps[::-1])[::-1][first], 0.0)[first_risk_set]
            hazard[events] -= np.add.reduceat(fraction * jumps, first)[tie]
            information = newton.weighted_square(x[:, 1:], risk * hazard) - means.T @ means
            return event_sum @ beta + np.log(jumps).sum(), event_sum - means.sum(axis=0), information

        beta, limiting = newton.maximise(newton.within_range(partial, sample.x), np.zeros(sample.x.shape[1]))
        jumps = np.add.reduceat(1 / denominators(beta)[1][:, 0], first)[::-1]
        parameters = {"beta": beta[None], "heights": np.append(0.0, np.cumsum(jumps))[None]}
        return Fit(self, sample, parameters, -negated[::-1], limiting)

    def curves(self, fit: Fit, gap: Gap) -> HazardCurves:
        baseline = _Steps(fit.support, fit.parameters["heights"][0])
        return HazardCurves(gap.start, gap.end, fit.predictor(gap.x) + gap.shift, baseline)
