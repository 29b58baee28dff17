"""Recurrent events at a constant rate with a gamma frailty, so that counts are negative binomial."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Gap, RecurrentEvents
from bayes_pwr.pairs.curves import CountCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.families.flexible import FlexibleRate
from bayes_pwr.working_models.families.frailty import (
    FRAILTY_IN_WORDS,
    LEAST_LOG_FRAILTY,
    LOG_FRAILTY_PRIOR,
    mixture,
    remaining_events,
    rising_factorials,
    table_of_counts,
)
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal
from bayes_pwr.working_models.intensity import Intensity
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(WorkingModel):
    """Negative binomial regression for a count.

    A subject's events so far inform the rate of their remaining ones.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    rate_ratio : Prior, optional
        On the treatment's event rate over the control's.
    """

    name: ClassVar[str] = "negative_binomial"
    kinds: ClassVar[tuple[str, ...]] = ("count",)
    effect: ClassVar[str] = "rate_ratio"

    rate_ratio: Prior | None = None

    @override
    def maximise(self, training: Training[RecurrentEvents]) -> Fit:
        design = training.x_with_intercept
        count = training.endpoint_data.value
        weight = training.weights
        offset, crude = _offset(training)

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            log_mean = design @ point[:-1] + offset
            frailty = np.exp(point[-1])
            mean = np.exp(log_mean)
            inflation = 1 + frailty * mean
            mixed = mixture(count, mean, frailty, weight)
            residual = weight * (count - mean) / inflation
            curvature = weight * mean * (1 + frailty * count) / inflation**2
            block = newton.weighted_square(design, curvature)
            edge = (frailty * mean / inflation * residual) @ design
            information = newton.bordered(block, edge, mixed.curvature)
            return float((weight * count) @ log_mean) + mixed.value, np.r_[residual @ design, mixed.slope], information

        point = np.r_[crude if count.any() else -np.inf, np.zeros(design.shape[1])]
        limiting = True
        if count.any():
            point, limiting = newton.maximise(objective, point)
        frailty = np.exp(np.maximum(point[-1:], LEAST_LOG_FRAILTY))
        parameters = {"intercept": point[:1], "beta": point[None, 1:-1], "frailty": frailty}
        return Fit(self, training, parameters, limiting=limiting)

    @override
    def curves(self, fit: Fit, gap: Gap) -> CountCurves:
        log_rate = fit.parameters["intercept"][:, None] + fit.linear(gap.x)
        rate = np.exp(np.minimum(log_rate, 30)) / fit.training.horizon
        return remaining_events(gap, rate, fit.parameters["frailty"][:, None])

    @override
    def for_history(self) -> WorkingModel:
        return _ConstantRate(cuts=(), rate_ratio=self.rate_ratio, covariate_effects=self.covariate_effects)

    @override
    def intensity(self, fit: Fit) -> Intensity:
        log_rates = np.tile(fit.parameters["intercept"][:, None, None], (1, 2, 1))
        return Intensity(np.empty(0), log_rates, np.ones(fit.n_draws), fit.parameters["frailty"])

    @override
    def graph(self, training: Training[RecurrentEvents]) -> Regression:
        offset, crude = _offset(training)
        subjects = {"count": training.endpoint_data.value, "offset": offset + crude}
        subjects |= {"share": training.weights} if training.is_weighted else {}
        fixed = table_of_counts(training.endpoint_data.value, training.weights) | {"level_mean": -crude}
        priors = {"mean count at the horizon": f"Normal(0, {DEFAULT_SD}) on the log"} | FRAILTY_IN_WORDS

        def parameters(draws: Parameters) -> Parameters:
            return {"intercept": crude + draws["level"], "beta": draws["beta"], "frailty": np.exp(draws["log_frailty"])}

        return Regression(self, training, _declare, subjects, fixed, priors, parameters)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        count = fit.training.endpoint_data.value[rows]
        size = 1 / fit.parameters["frailty"][:, None]
        offset = np.log(fit.training.endpoint_data.exposure[rows] / fit.training.horizon)
        odds = np.exp(fit.parameters["intercept"][:, None] + fit.linear(fit.training.x[rows]) + offset) / size
        choose = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return choose + count * np.log(odds) - (count + size) * np.log1p(odds)

    @override
    def reported(self, fit: Fit) -> Parameters:
        log_mean = fit.parameters["intercept"]
        frailty = fit.parameters["frailty"]
        return fit.coefficients() | {"log mean count at the horizon": log_mean, "frailty variance": frailty}


class _ConstantRate(FlexibleRate):
    """The same model, fitted on episodes."""

    name: ClassVar[str] = NegativeBinomial.name

    @property
    def label(self) -> str:
        return self.name


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    _, linear = coefficients(pm, data, shapes)
    log_mean = normal(pm, "level", data["level_mean"], DEFAULT_SD) + linear + data["offset"]
    log_frailty = normal(pm, "log_frailty", *LOG_FRAILTY_PRIOR)
    frailty = pm.math.exp(log_frailty)
    each = data["count"] * log_mean - (data["count"] + 1 / frailty) * pm.math.log1pexp(log_mean + log_frailty)
    each = data["share"] * each if "share" in data else each
    return rising_factorials(pm, data, shapes, frailty) + each.sum()


def _offset(training: Training[RecurrentEvents]) -> tuple[Floats, float]:
    """Log exposure in horizons, and the crude log mean."""
    exposure = training.endpoint_data.exposure / training.horizon
    return np.log(exposure), float(np.log((training.endpoint_data.value.sum() + 0.5) / exposure.sum()))
