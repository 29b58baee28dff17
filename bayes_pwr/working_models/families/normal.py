"""Linear regression for a score, with normal or Student-t noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammaln
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Gap, Measurement
from bayes_pwr.errors import InputError, require_number
from bayes_pwr.pairs.curves import ScoreCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal
from bayes_pwr.working_models.latent import NORMAL, Latent
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training


@dataclass(frozen=True, kw_only=True)
class Normal(WorkingModel):
    """Linear regression for a score.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    df : float, optional
        With this, the noise is Student-t with so many degrees of freedom.
    mean_difference : Prior, optional
        On the treatment's mean less the control's.
    """

    name: ClassVar[str] = "normal"
    kinds: ClassVar[tuple[str, ...]] = ("continuous",)
    effect: ClassVar[str] = "mean_difference"
    on_ranks: ClassVar[bool] = False

    df: float | None = None
    mean_difference: Prior | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None:
            require_number("The Student-t's df", self.df, above=2)

    @property
    @override
    def label(self) -> str:
        return self.name if self.df is None else f"student_t, {self.df:g} df"

    @override
    def outcome_scale(self, training: Training[Measurement]) -> float:
        return float(training.endpoint_data.value.std())

    @override
    def maximise(self, training: Training[Measurement]) -> Fit:
        y = _standardised(training)
        design = training.x_with_intercept
        weight = training.weights
        beta = np.linalg.lstsq(design * np.sqrt(weight)[:, None], y * np.sqrt(weight), rcond=None)[0]
        variance = np.average((y - design @ beta) ** 2, weights=weight)
        point = np.r_[beta, np.log(variance) / 2]
        limiting = False
        df = self.df

        def student(point: Floats) -> tuple[float, Floats, Floats]:
            assert df is not None
            scale = np.exp(point[-1])
            z = (y - design @ point[:-1]) / scale
            pull = weight * (df + 1) * z / (df + z**2)
            slope = weight * (df + 1) * (df - z**2) / (df + z**2) ** 2
            edge = (slope * z + pull) @ design / scale
            block = newton.weighted_square(design, slope) / scale**2
            corner = (slope * z + pull) @ z
            gradient = np.r_[pull @ design / scale, pull @ z - weight.sum()]
            return weight @ (self._log_density(z) - point[-1]), gradient, newton.bordered(block, edge, corner)

        if df is not None:
            point, limiting = newton.maximise(student, point)
        draws = {"level": point[:1], "beta": point[None, 1:-1], "log_scale": np.maximum(point[-1:], -15)}
        return Fit(self, training, _in_own_units(training, draws), limiting=limiting)

    @override
    def curves(self, fit: Fit, gap: Gap) -> ScoreCurves:
        location = fit.parameters["intercept"][:, None] + fit.linear(gap.x) + gap.shift
        return ScoreCurves(location, fit.parameters["scale"][:, None], self.df)

    @override
    def latent(self, fit: Fit) -> Latent:
        return Latent(fit.parameters["intercept"], fit.parameters["scale"], self.df or NORMAL)

    @override
    def graph(self, training: Training[Measurement]) -> Regression:
        subjects = {"y": _standardised(training)}
        fixed = {"df": self.df} if self.df else {}
        subjects |= {"share": training.weights} if training.is_weighted else {}
        priors = {"mean": f"Normal(observed mean, {DEFAULT_SD} outcome SDs)"}
        priors["scale"] = "Normal(log of the outcome SD, 1) on the log"
        return Regression(self, training, _declare, subjects, fixed, priors, partial(_in_own_units, training))

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        location = fit.parameters["intercept"][:, None] + fit.linear(fit.training.x[rows])
        scale = fit.parameters["scale"][:, None]
        return self._log_density((fit.training.endpoint_data.value[rows] - location) / scale) - np.log(scale)

    @override
    def reported(self, fit: Fit) -> Parameters:
        return fit.coefficients() | {"mean": fit.parameters["intercept"], "scale": fit.parameters["scale"]}

    def _log_density(self, z: Floats) -> Floats:
        if self.df is None:
            return -(z**2 + np.log(2 * np.pi)) / 2
        half = (self.df + 1) / 2
        return gammaln(half) - gammaln(self.df / 2) - np.log(self.df * np.pi) / 2 - half * np.log1p(z**2 / self.df)


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    _, linear = coefficients(pm, data, shapes)
    level = normal(pm, "level", 0, DEFAULT_SD)
    log_scale = normal(pm, "log_scale", 0, 1)
    square = ((data["y"] - level - linear) * pm.math.exp(-log_scale)) ** 2
    penalty = square if "df" not in data else (data["df"] + 1) * pm.math.log(1 + square / data["df"])
    each = penalty / 2 + log_scale
    return -(data["share"] * each if "share" in data else each).sum()


def _in_own_units(training: Training[Measurement], draws: Parameters) -> Parameters:
    centre = training.endpoint_data.value.mean()
    unit = float(training.endpoint_data.value.std())
    scale = unit * np.exp(draws["log_scale"])
    return {"intercept": centre + unit * draws["level"], "beta": unit * draws["beta"], "scale": scale}


def _standardised(training: Training[Measurement]) -> Floats:
    centred = training.endpoint_data.value - training.endpoint_data.value.mean()
    residual = centred - training.x_with_intercept @ np.linalg.lstsq(training.x_with_intercept, centred, rcond=None)[0]
    if residual.std() <= 1e-9 * np.abs(training.endpoint_data.value).max():
        raise InputError(
            f"Layer '{training.endpoint_data.name}': the arm and covariates fit the {len(centred)} observed values "
            "exactly, so their spread cannot be estimated. Use fewer covariates, or an ordinal layer."
        )
    return centred / centred.std()
