"""Recurrent events at a constant rate with a gamma frailty, so that counts are negative binomial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.histories import Gap, RecurrentEvents
from bayes_pwr.pairs.curves import CountCurves
from bayes_pwr.working import newton
from bayes_pwr.working.base import Fit, Parameters, WorkingModel
from bayes_pwr.working.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal, pad, padded_size
from bayes_pwr.working.prior import Prior
from bayes_pwr.working.training import Training

_LOG_FRAILTY = (-0.5, 1.25)
# A frailty variance this small is Poisson for every purpose.
_LEAST_LOG_FRAILTY = -18.0


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(WorkingModel):
    """Negative binomial regression. A subject's events so far inform the rate of their remaining ones."""

    name: ClassVar[str] = "negative_binomial"
    kinds: ClassVar[tuple[str, ...]] = ("count",)
    effect: ClassVar[str] = "rate_ratio"

    rate_ratio: Prior | None = None

    def maximise(self, training: Training[RecurrentEvents]) -> Fit:
        design, count = training.x_with_intercept, training.history.value
        offset, crude, steps, beyond = _tabulated(training)

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            log_mean, frailty = design @ point[:-1] + offset, np.exp(point[-1])
            mean = np.exp(log_mean)
            inflation, log_inflation = 1 + frailty * mean, np.log1p(frailty * mean)
            residual, rising = (count - mean) / inflation, steps * frailty / (1 + steps * frailty)
            value = beyond @ np.log1p(steps * frailty) + count @ log_mean - (count + 1 / frailty) @ log_inflation
            curvature = mean * (1 + frailty * count) / inflation**2
            rest = log_inflation / frailty - mean / inflation
            share = frailty * mean / inflation
            slope = beyond @ rising + (rest - count * share).sum()
            corner = -beyond @ (rising * (1 - rising)) + (rest + share * residual).sum()
            block, edge = newton.weighted_square(design, curvature), (share * residual) @ design
            return value, np.r_[residual @ design, slope], newton.bordered(block, edge, corner)

        point, limiting = np.r_[crude if count.any() else -np.inf, np.zeros(design.shape[1])], True
        if count.any():
            point, limiting = newton.maximise(objective, point)
        frailty = np.exp(np.maximum(point[-1:], _LEAST_LOG_FRAILTY))
        parameters = {"intercept": point[:1], "beta": point[None, 1:-1], "frailty": frailty}
        return Fit(self, training, parameters, limiting=limiting)

    def curves(self, fit: Fit, gap: Gap) -> CountCurves:
        log_rate = fit.parameters["intercept"][:, None] + fit.linear(gap.x)
        rate, frailty = np.exp(np.minimum(log_rate, 30)) / fit.training.horizon, fit.parameters["frailty"][:, None]
        seen = np.maximum(gap.start, 0)
        updated = rate * (1 + frailty * gap.events) / (1 + frailty * rate * seen)
        mean = updated * np.exp(gap.shift) * np.maximum(gap.end - seen, 0)
        return CountCurves(gap.events, np.broadcast_to(1 / frailty + gap.events, mean.shape), mean)

    def graph(self, training: Training[RecurrentEvents]) -> Regression:
        offset, crude, steps, beyond = _tabulated(training)
        subjects = {"count": training.history.value, "offset": offset + crude}
        fixed = {"beyond": pad(beyond, padded_size(len(steps), 128)), "level_mean": -crude}
        priors = {"mean count at the horizon": f"Normal(0, {DEFAULT_SD}) on the log"}
        priors["frailty variance"] = "Normal({:g}, {:g}) on the log".format(*_LOG_FRAILTY)

        def parameters(draws: Parameters) -> Parameters:
            return {"intercept": crude + draws["level"], "beta": draws["beta"], "frailty": np.exp(draws["log_frailty"])}

        return Regression(self, training, _declare, subjects, fixed, priors, parameters)

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        count, size = fit.training.history.value[rows], 1 / fit.parameters["frailty"][:, None]
        offset = np.log(fit.training.history.exposure[rows] / fit.training.horizon)
        odds = np.exp(fit.parameters["intercept"][:, None] + fit.linear(fit.training.x[rows]) + offset) / size
        choose = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return choose + count * np.log(odds) - (count + size) * np.log1p(odds)

    def reported(self, fit: Fit) -> Parameters:
        log_mean, frailty = fit.parameters["intercept"], fit.parameters["frailty"]
        return fit.coefficients() | {"log mean count at the horizon": log_mean, "frailty variance": frailty}


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    _, linear = coefficients(pm, data, shapes)
    log_mean = normal(pm, "level", data["level_mean"], DEFAULT_SD) + linear + data["offset"]
    log_frailty = normal(pm, "log_frailty", *_LOG_FRAILTY)
    frailty = pm.math.exp(log_frailty)
    each = data["count"] * log_mean - (data["count"] + 1 / frailty) * pm.math.log1pexp(log_mean + log_frailty)
    return (data["beyond"] * pm.math.log(1 + np.arange(shapes["beyond"][0]) * frailty)).sum() + each.sum()


def _tabulated(training: Training[RecurrentEvents]) -> tuple[Floats, float, Floats, Floats]:
    """Log exposure in horizons, the crude log mean, and for j = 0, 1, ... how many counts exceed j.

    The table turns the likelihood's gamma functions into a short sum that is stable near the Poisson limit.
    """
    exposure = training.history.exposure / training.horizon
    beyond = (len(exposure) - np.cumsum(np.bincount(training.history.value.astype(int)))).astype(float)
    crude = float(np.log((training.history.value.sum() + 0.5) / exposure.sum()))
    return np.log(exposure), crude, np.arange(len(beyond), dtype=float), beyond
