"""One arm's regression on the normal scores of both arms' ranks: what `flexible` is for a score."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_ndtr
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal, pad, padded_size
from bayes_pwr.working_models.latent import NORMAL, Latent
from bayes_pwr.working_models.training import Training

# Stands for the open end of the first and the last interval.
_FAR = 12.0
# NUTS takes the density at the middle of a narrower interval for its probability, and so needs only their sums.
_NARROW = 0.1
_LOG_TWO_PI = np.log(2 * np.pi)


@dataclass(frozen=True, kw_only=True)
class FlexibleScore(WorkingModel):
    """A value says only in which interval the normal variable fell, so that ties keep their share."""

    name: ClassVar[str] = "flexible"
    kinds: ClassVar[tuple[str, ...]] = ("continuous",)
    effect: ClassVar[str] = "slope"
    by_arm: ClassVar[bool] = True

    @override
    def latent(self, fit: Fit) -> Latent:
        ranks = fit.training.ranks
        parameters = fit.parameters
        assert ranks is not None
        return Latent(parameters["level"], parameters["scale"], NORMAL, ranks.edges[None, 1:-1], ranks.values)

    @override
    def maximise(self, training: Training[Measurement]) -> Fit:
        zeros = np.zeros(training.x.shape[1] + 2)
        return self._newton(training, precision=zeros, start=zeros)

    @override
    def mode(self, training: Training[Measurement]) -> Fit:
        precision = np.r_[np.full(training.x.shape[1] + 1, DEFAULT_SD**-2), 1.0]
        return self._newton(training, precision, _least_squares(training, precision))

    @override
    def graph(self, training: Training[Measurement]) -> Regression:
        middle, half = _intervals(training)
        weight = training.weights
        width = padded_size(training.x.shape[1])
        narrow = half < _NARROW / 2
        # The intervals' own variance keeps the scale from 0.
        within = np.sqrt(weight[narrow] @ half[narrow] ** 2 / 3)
        rows = np.column_stack([middle, np.ones(len(middle)), pad(training.x, width)]) * np.sqrt(weight)[:, None]
        upper = np.asarray(np.linalg.qr(np.vstack([rows[narrow], within * np.eye(1, width + 2)]), mode="r"))
        root = pad(upper * np.where(np.diag(upper) < 0, -1, 1)[:, None], width + 2, both_axes=True)
        fixed = {"root_y": root[:, 0], "root_1": root[:, 1], "root_x": root[:, 2:], "narrow": weight[narrow].sum()}
        # A first row without weight stands in where none is wide.
        wide = np.r_[0, np.flatnonzero(~narrow)]
        subjects = {"x": training.x[wide], "middle": middle[wide], "half": np.r_[_FAR, half[wide[1:]]]}
        subjects["weight"] = np.r_[0.0, weight[wide[1:]]]
        priors = {"mean normal score": f"Normal(0, {DEFAULT_SD})", "scale": "Normal(0, 1) on the log"}
        return Regression(self, training, _declare, subjects, fixed, priors, _parameters)

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        """Of the value's interval, so it compares with no density."""
        middle, half = (part[rows] for part in _intervals(fit.training))
        location = fit.parameters["level"][:, None] + fit.linear(fit.training.x[rows])
        scale = fit.parameters["scale"]
        return log_normal_mass((middle - location) / scale[:, None], half / scale[:, None])

    @override
    def reported(self, fit: Fit) -> Parameters:
        return fit.coefficients() | {"mean normal score": fit.parameters["level"], "scale": fit.parameters["scale"]}

    def _newton(self, training: Training[Measurement], precision: Floats, start: Floats) -> Fit:
        """Under independent normal priors around 0 on the intercept, the coefficients and the log scale."""
        middle, half = _intervals(training)
        weight = training.weights
        design = training.x_with_intercept

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            scale = np.exp(point[-1])
            centre = (middle - design @ point[:-1]) / scale
            reach = half / scale
            log_mass = log_normal_mass(centre, reach)
            m0, m1, m2, m3 = _between_the_ends(centre - reach, centre + reach, log_mass)
            gradient = -np.r_[(weight * m0) @ design / scale, weight @ m1]
            block = newton.weighted_square(design, weight * (m1 + m0**2)) / scale**2
            edge = (weight * (m2 + m0 * m1 - m0)) @ design / scale
            corner = weight @ (m3 + m1**2 - m1)
            information = newton.bordered(block, edge, float(corner)) + np.diag(precision)
            return float(weight @ log_mass - precision @ point**2 / 2), gradient - precision * point, information

        point, limiting = newton.maximise(objective, start)
        draws = {"level": point[:1], "beta": point[None, 1:-1], "log_scale": np.maximum(point[-1:], -15)}
        return Fit(self, training, _parameters(draws), limiting=limiting)


def _least_squares(training: Training[Measurement], precision: Floats) -> Floats:
    """A point near the mode, from the regression of the normal scores. It halves the steps of each round of EM."""
    assert training.ranks is not None
    weight = training.weights
    design = training.x_with_intercept
    score = training.ranks.coded(training.endpoint_data.value)
    information = newton.weighted_square(design, weight) + np.diag(precision[:-1])
    beta = np.linalg.solve(information, (weight * score) @ design)
    # One more residual of 1, for the prior, keeps the scale from 0.
    variance = (1 + weight @ (score - design @ beta) ** 2) / (1 + weight.sum())
    return np.r_[beta, np.log(variance) / 2]


def _intervals(training: Training[Measurement]) -> tuple[Floats, Floats]:
    """The middle and the half-width of each value's."""
    assert training.ranks is not None
    place = training.ranks.place(training.endpoint_data.value)
    edges = np.clip(training.ranks.edges, -_FAR, _FAR)
    return (edges[place] + edges[place + 1]) / 2, (edges[place + 1] - edges[place]) / 2


def _between_the_ends(low: Floats, high: Floats, log_mass: Floats) -> list[Floats]:
    """For k = 0 to 3, the rise of z^k φ(z) from `low` to `high`, over the interval's probability."""
    at_low = np.exp(-(low**2 + _LOG_TWO_PI) / 2 - log_mass)
    at_high = np.exp(-(high**2 + _LOG_TWO_PI) / 2 - log_mass)
    rises = [at_high - at_low]
    for _ in range(3):
        at_low = at_low * low
        at_high = at_high * high
        rises.append(at_high - at_low)
    return rises


def log_normal_mass(centre: Floats, reach: Floats) -> Floats:
    """The log of a standard normal's mass within `reach` of `centre`. In the lower tail, nothing cancels."""
    high = log_ndtr(reach - np.abs(centre))
    low = log_ndtr(-reach - np.abs(centre))
    return high + np.log(-np.expm1(low - high))


def _parameters(draws: Parameters) -> Parameters:
    return {"beta": draws["beta"], "level": draws["level"], "scale": np.exp(draws["log_scale"])}


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    beta, linear = coefficients(pm, data, shapes)
    level = normal(pm, "level", 0, DEFAULT_SD)
    log_scale = normal(pm, "log_scale", 0, 1)
    unit = pm.math.exp(-log_scale) / np.sqrt(2)
    squares = (((data["root_y"] - level * data["root_1"] - data["root_x"] @ beta) * unit) ** 2).sum()
    distance = pm.math.abs(data["middle"] - level - linear)
    mass = pm.math.erfc((distance - data["half"]) * unit) - pm.math.erfc((distance + data["half"]) * unit)
    return (data["weight"] * pm.math.log(mass + 1e-300)).sum() - squares - data["narrow"] * log_scale
