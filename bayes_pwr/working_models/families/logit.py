"""Cumulative logit: P(grade <= l) = expit(threshold[l] - x·beta). Logistic regression has two levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, log_expit, logit
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Gap, Measurement
from bayes_pwr.pairs.curves import GradeCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal, pad, padded_size
from bayes_pwr.working_models.latent import LOGISTIC, Latent
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training


@dataclass(frozen=True, kw_only=True)
class CumulativeLogit(WorkingModel):
    """Proportional odds for a grade, over the levels that occur.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    odds_ratio : Prior, optional
        On the treatment's odds ratio for a higher level.
    """

    name: ClassVar[str] = "cumulative_logit"
    kinds: ClassVar[tuple[str, ...]] = ("ordinal", "binary")
    effect: ClassVar[str] = "odds_ratio"

    odds_ratio: Prior | None = None

    @override
    def maximise(self, training: Training[Measurement]) -> Fit:
        levels, grade = np.unique(training.endpoint_data.value, return_inverse=True)
        weight = training.weights
        p = training.x.shape[1]
        chosen = np.eye(len(levels))[grade]
        upper, lower = np.hstack([-training.x, chosen[:, :-1]]), np.hstack([-training.x, chosen[:, 1:]])
        no_upper, no_lower = np.where(chosen[:, -1], np.inf, 0), np.where(chosen[:, 0], -np.inf, 0)

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            high = upper @ point + no_upper
            low = lower @ point + no_lower
            above = expit(-high)
            below = expit(low)
            gap = 1 / np.expm1(high - low)
            information = newton.weighted_square(upper, weight * above * (1 - above))
            information += newton.weighted_square(lower, weight * below * (1 - below))
            information += newton.weighted_square(upper - lower, weight * gap * (1 + gap))
            gradient = (weight * (above + gap)) @ upper - (weight * (below + gap)) @ lower
            return (weight * _log_probability(high, low)).sum(), gradient, information

        point = np.r_[np.zeros(p), logit(np.cumsum(weight @ chosen)[:-1] / weight.sum())]
        limiting = True
        if len(levels) > 1:
            point, limiting = newton.maximise(objective, point)
        return Fit(self, training, {"beta": point[None, :p], "thresholds": point[None, p:]}, levels, limiting)

    @override
    def curves(self, fit: Fit, gap: Gap) -> GradeCurves:
        linear = fit.linear(gap.x) + gap.shift
        return GradeCurves(fit.support, expit(fit.parameters["thresholds"][:, None] - linear[..., None]))

    @override
    def latent(self, fit: Fit) -> Latent:
        return Latent(np.zeros(fit.n_draws), np.ones(fit.n_draws), LOGISTIC, fit.parameters["thresholds"], fit.support)

    @override
    def graph(self, training: Training[Measurement]) -> Regression:
        levels = _levels(training)
        grade = np.searchsorted(levels, training.endpoint_data.value)
        size = padded_size(len(levels) - 1)
        gaps = np.tril(np.ones((len(levels) - 1, len(levels) - 2)), -1)
        chosen = np.eye(len(levels))[grade]
        typical_gap = 5 / len(levels)
        weight = training.weights
        subjects = {"upper": pad(chosen[:, :-1], size), "lower": pad(chosen[:, 1:], size)}
        subjects |= {"has_upper": weight * (1 - chosen[:, -1]), "has_lower": weight * (1 - chosen[:, 0])}
        between = (weight @ chosen)[1:-1]
        offsets = pad(gaps - gaps.mean(axis=0), size, both_axes=True)
        fixed = {"between": pad(between, size), "offsets": offsets, "typical_gap": typical_gap}
        priors = {"mean threshold, log odds": f"Normal(0, {DEFAULT_SD})"}
        if len(levels) > 2:
            priors["gaps between thresholds"] = f"Normal(log {typical_gap:.2g}, 1) on the log"

        def parameters(draws: Parameters) -> Parameters:
            return {"beta": draws["beta"], "thresholds": draws["thresholds"][:, : len(levels) - 1]}

        return Regression(self, training, _declare, subjects, fixed, priors, parameters, levels)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        edges = np.pad(fit.parameters["thresholds"], ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        grade = np.searchsorted(fit.support, fit.training.endpoint_data.value[rows])
        linear = fit.linear(fit.training.x[rows])
        return _log_probability(edges[:, grade + 1] - linear, edges[:, grade] - linear)

    @override
    def reported(self, fit: Fit) -> Parameters:
        thresholds = fit.parameters["thresholds"].T
        return fit.coefficients() | {f"threshold {k + 1}": values for k, values in enumerate(thresholds)}


@dataclass(frozen=True, kw_only=True)
class Logistic(CumulativeLogit):
    """Logistic regression for a binary layer.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    odds_ratio : Prior, optional
        On the treatment's odds ratio for the higher level.
    """

    name: ClassVar[str] = "logistic"
    kinds: ClassVar[tuple[str, ...]] = ("binary",)


@dataclass(frozen=True, kw_only=True)
class FlexibleGrade(CumulativeLogit):
    """What `Flexible` is for a grade: each arm has its own thresholds and coefficients."""

    name: ClassVar[str] = "flexible"
    by_arm: ClassVar[bool] = True

    @property
    @override
    def priors(self) -> dict[str, Prior | None]:
        return {}


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    _, linear = coefficients(pm, data, shapes)
    gaps = data["typical_gap"] * pm.math.exp(normal(pm, "log_gaps", 0, 1, shapes["offsets"][0]))
    level = normal(pm, "level", 0, DEFAULT_SD)
    thresholds = pm.Deterministic("thresholds", level + data["offsets"] @ gaps)
    tails = data["has_upper"] * pm.math.log1pexp(linear - thresholds @ data["upper"])
    tails += data["has_lower"] * pm.math.log1pexp(thresholds @ data["lower"] - linear)
    return (data["between"] * pm.math.log(1 - pm.math.exp(-gaps))).sum() - tails.sum()


def _log_probability(high: Floats, low: Floats) -> Floats:
    """log(expit(high) - expit(low)), without cancellation."""
    return log_expit(high) + log_expit(-low) + np.log(-np.expm1(low - high))


def _levels(training: Training[Measurement]) -> Floats:
    """Those that occur; if just one does, the declared ones, so that the prior allows another."""
    seen = np.unique(training.endpoint_data.value)
    if len(seen) > 1:
        return seen
    return np.array(training.endpoint_data.levels) if len(training.endpoint_data.levels) > 1 else np.r_[seen, seen + 1]
