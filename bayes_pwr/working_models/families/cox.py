"""Cox proportional hazards, with Efron's ties and the matching baseline hazard.

Efron's rule: the k-th of d tied events (k = 0, ..., d - 1) faces the risk set less k/d of each tied subject's risk.
It is the default of R's `coxph`; Efron (1977), JASA 72, 557-565.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EventTime, Gap
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.pairs.curves import Baseline, HazardCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Around, Fit, WorkingModel
from bayes_pwr.working_models.training import Training

_STRETCHES = 8


@dataclass(frozen=True)
class _Steps(Baseline):
    breaks: Floats = field()
    heights: Floats  # 0, then the cumulative hazard after each jump
    stepwise: ClassVar[bool] = True

    def cumulative(self, time: Floats) -> Floats:
        return np.atleast_2d(self.heights[np.searchsorted(self.breaks, time, side="right")])

    def inverse(self, hazard: Floats) -> Floats:
        return np.r_[self.breaks, np.inf][np.searchsorted(self.heights[1:], hazard)]


@dataclass(frozen=True, kw_only=True)
class Cox(WorkingModel):
    """Cox proportional hazards, for the plug-in only.

    Parameters
    ----------
    covariate_effects : dict
        Not used, since the plug-in takes no priors.
    """

    name: ClassVar[str] = "cox"

    @override
    def maximise(self, training: Training[EventTime]) -> Fit:
        if training.endpoint_data.undated.any():
            cause = f"the events of layer '{training.endpoint_data.name}' that lie in an interval have no order"
            raise UnsupportedError(f"The cox model cannot be fitted, as {cause}. The flexible model can.")
        # Latest first, and at one time the censored before the events, so that a risk set is a prefix.
        order = np.lexsort([training.endpoint_data.event, -training.endpoint_data.value])
        ones_and_x, events = training.x_with_intercept[order], np.flatnonzero(training.endpoint_data.event[order])
        x, start = ones_and_x[:, 1:], np.zeros(training.x.shape[1])
        if not len(events):
            return Fit(self, training, {"beta": start[None], "heights": np.zeros((1, 1))}, limiting=True)
        # A tie is the events at one time. `first_event` and `tie_size` are (ties,), and `tie` is (events,).
        negated_times, first_event, tie, tie_size = np.unique(
            -training.endpoint_data.value[order][events], return_index=True, return_inverse=True, return_counts=True
        )
        last_at_risk = events[first_event + tie_size - 1]  # (ties,)
        fraction_gone = (np.arange(len(events)) - first_event[tie]) / tie_size[tie]  # (events,): k/d
        latest_tie_faced = np.searchsorted(last_at_risk, np.arange(len(x)))  # (subjects,)
        event_sum = x[events].sum(axis=0)

        def risk_sets(beta: Floats) -> tuple[Floats, Floats, Floats]:
            """Each subject's risk; and for each event, its jump in the baseline hazard and its risk set's mean x."""
            risk = np.exp(x @ beta)
            weighted = ones_and_x * risk[:, None]
            at_risk = np.cumsum(weighted, axis=0)[last_at_risk]
            tied = np.add.reduceat(weighted[events], first_event)
            sums = at_risk[tie] - fraction_gone[:, None] * tied[tie]
            jumps = 1 / sums[:, 0]
            return risk, jumps, sums[:, 1:] * jumps[:, None]

        def partial_likelihood(beta: Floats) -> tuple[float, Floats, Floats]:
            risk, jumps, means = risk_sets(beta)
            # A subject's cumulative baseline hazard sums the jumps faced, less their own tie's share that was gone.
            by_tie = np.cumsum(jumps[::-1])[::-1][first_event]
            hazard = np.append(by_tie, 0.0)[latest_tie_faced]
            hazard[events] -= np.add.reduceat(fraction_gone * jumps, first_event)[tie]
            information = newton.weighted_square(x, risk * hazard) - means.T @ means
            return event_sum @ beta + np.log(jumps).sum(), event_sum - means.sum(axis=0), information

        beta, limiting = newton.maximise(newton.within_range(partial_likelihood, training.x), start)
        jumps = np.add.reduceat(risk_sets(beta)[1], first_event)[::-1]
        parameters = {"beta": beta[None], "heights": np.append(0.0, np.cumsum(jumps))[None]}
        return Fit(self, training, parameters, -negated_times[::-1], limiting)

    def around(self, fit: Fit) -> Around:
        """The coefficients, and a factor on the jumps in each of some stretches of time.

        The win ratio depends smoothly on when a jump comes, so these few stand for all the jumps.
        """
        beta = fit.parameters["beta"]
        times = fit.support
        by_events = times[np.arange(1, _STRETCHES) * len(times) // _STRETCHES] if len(times) else times
        cuts = np.r_[by_events, np.linspace(0, fit.training.horizon, _STRETCHES + 1)]
        stretches, stretch = np.unique(np.searchsorted(np.sort(cuts), times), return_inverse=True)

        def moved(steps: Floats) -> Fit:
            jumps = np.diff(fit.parameters["heights"]) * np.exp(steps[:, beta.size :])[:, stretch]
            heights = np.pad(np.cumsum(jumps, axis=1), ((0, 0), (1, 0)))
            return replace(fit, parameters={"beta": beta + steps[:, : beta.size], "heights": heights})

        size = beta.size + len(stretches)
        return Around(size, moved, range(beta.size, size))

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        """Breslow's, in which the baseline's jumps are parameters."""
        endpoint = fit.training.endpoint_data
        heights = fit.parameters["heights"]
        linear = fit.linear(fit.training.x[rows])
        passed = np.searchsorted(fit.support, endpoint.value[rows], side="right")
        events = np.flatnonzero(endpoint.event[rows])
        logs = np.exp(linear)
        logs *= (-heights).take(passed, axis=1)
        log_jumps = np.log(np.maximum(np.diff(heights), 1e-300))
        logs[:, events] += log_jumps.take(passed[events] - 1, axis=1) + linear.take(events, axis=1)
        return logs

    @override
    def curves(self, fit: Fit, gap: Gap) -> HazardCurves:
        baseline = _Steps(fit.support, fit.parameters["heights"][0])
        return HazardCurves(gap.start, gap.end, fit.linear(gap.x) + gap.shift, baseline)
