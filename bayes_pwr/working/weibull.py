"""Weibull proportional hazards: H(t) = exp(intercept + x·beta) (t / unit)^shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.pairs.curves import HazardCurves
from bayes_pwr.working import base, newton
from bayes_pwr.working.base import Fit, Gap, Parameters, WorkingModel
from bayes_pwr.working.graph import GraphData, coefficients, normal
from bayes_pwr.working.prior import Prior
from bayes_pwr.working.sample import Sample

_LOG_SHAPE_SD = 0.75
# With very few events the likelihood can grow without bound in the shape; the curves are steps by here.
_STEEPEST = 25.0


@dataclass(frozen=True)
class _Power:
    shape: Floats  # (draws, 1)
    unit: float
    stepwise: ClassVar[bool] = False
    breaks: ClassVar[Floats] = np.empty(0)

    def cumulative(self, time: Floats) -> Floats:
        return (np.maximum(time, 0) / self.unit) ** self.shape

    def inverse(self, hazard: Floats) -> Floats:
        return self.unit * hazard ** (1 / self.shape)


@dataclass(frozen=True, kw_only=True)
class Weibull(WorkingModel):
    """Weibull proportional hazards. `median_survival` is the control arm's, at average covariates."""

    name: ClassVar[str] = "weibull"

    hazard_ratio: Prior | None = None
    median_survival: Prior | None = None
    shape: Prior | None = None

    def maximise(self, sample: Sample) -> Fit:
        unit, log_time, crude = _scaled(sample)
        design = np.column_stack([sample.x_with_intercept, log_time])
        events, event_sum = sample.event.sum(), sample.event @ design

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            hazard, shape = np.exp(design @ point), point[-1]
            excess = max(shape - _STEEPEST, 0.0)
            gradient, information = event_sum - hazard @ design, newton.weighted_square(design, hazard)
            gradient[-1] += events / shape - excess
            information[-1, -1] += events / shape**2 + (excess > 0)
            return (
                event_sum @ point + events * np.log(shape) - hazard.sum() - excess**2 / 2,
                gradient,
                information,
            )

        point, limiting = np.zeros(design.shape[1]), True
        point[0], point[-1] = crude if events else -np.inf, 1.0
        if events:
            point, limiting = newton.maximise(objective, point)
        parameters = {"intercept": point[:1], "beta": point[None, 1:-1], "shape": point[-1:]}
        return Fit(self, sample, parameters, np.array([unit]), limiting or bool(point[-1] > _STEEPEST))

    def curves(self, fit: Fit, gap: Gap) -> HazardCurves:
        log_rate = fit.parameters["intercept"][:, None] + fit.predictor(gap.x) + gap.shift
        return HazardCurves(gap.start, gap.end, log_rate, _Power(fit.parameters["shape"][:, None], fit.support[0]))

    def graph_data(self, sample: Sample) -> GraphData:
        unit, log_time, crude = _scaled(sample)
        # The level's prior mean is [0] + [1] shape + [2] treatment effect, and its SD is [3] + [4] shape.
        level = [base.DEFAULT_LOG_HAZARD - crude, -np.log(sample.horizon / unit), 0, base.DEFAULT_SD, 0]
        if self.median_survival is not None:
            mean, sd = self.median_survival.normal(on_log=True)
            level = [np.log(np.log(2)) - crude, np.log(unit) - mean, 0.5, 0, sd]
        shape = self.shape.normal(on_log=True) if self.shape else (0, _LOG_SHAPE_SD)
        subjects = {"log_time": log_time, "event": sample.event}
        fixed = {"crude": crude, "level_prior": level, "shape_prior": shape}
        return self.with_coefficients(sample, subjects, fixed, -float(sample.event @ np.log(sample.positive_time)))

    def graph(self, pm: Any, data: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Any:
        beta, predictor = coefficients(pm, data, shapes)
        log_shape = normal(pm, "log_shape", data["shape_prior"][0], data["shape_prior"][1])
        shape, prior = pm.math.exp(log_shape), data["level_prior"]
        level = normal(pm, "level", prior[0] + prior[1] * shape + prior[2] * beta[0], prior[3] + prior[4] * shape)
        log_hazard = data["crude"] + level + predictor + shape * data["log_time"]
        return (data["event"] * (log_hazard + log_shape) - pm.math.exp(log_hazard)).sum()

    def from_draws(self, sample: Sample, draws: Parameters) -> Fit:
        unit, _, crude = _scaled(sample)
        beta = draws["beta"][:, : sample.x.shape[1]]
        parameters = {"intercept": crude + draws["level"], "beta": beta, "shape": np.exp(draws["log_shape"])}
        return Fit(self, sample, parameters, np.array([unit]))

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        time, shape = fit.sample.positive_time[rows], fit.parameters["shape"][:, None]
        log_rate = fit.parameters["intercept"][:, None] + fit.predictor(fit.sample.x[rows])
        log_hazard = log_rate + shape * np.log(time / fit.support[0])
        return fit.sample.event[rows] * (log_hazard + np.log(shape / time)) - np.exp(log_hazard)

    def own_parameters(self, fit: Fit) -> Parameters:
        shape = fit.parameters["shape"]
        at_horizon = fit.parameters["intercept"] + shape * np.log(fit.sample.horizon / fit.support[0])
        return {"log cumulative hazard at the horizon": at_horizon, "shape": shape}

    def own_priors(self, sample: Sample) -> dict[str, str]:
        shape = self.shape.describe(on_log=True) if self.shape else f"Normal(0, {_LOG_SHAPE_SD}) on the log"
        return describe_level(self.median_survival) | {"shape": shape}


def describe_level(median_survival: Prior | None) -> dict[str, str]:
    if median_survival is not None:
        return {"median survival, control": median_survival.describe(on_log=True)}
    return {"cumulative hazard at the horizon": f"Normal({base.DEFAULT_LOG_HAZARD:g}, {base.DEFAULT_SD}) on the log"}


def _scaled(sample: Sample) -> tuple[float, Floats, float]:
    """A time unit that leaves level and shape nearly uncorrelated, log times in it, and the crude log rate."""
    time = sample.positive_time
    log_time = np.log(time)
    log_unit = time @ log_time / time.sum()
    unit = float(np.exp(log_unit))
    return unit, log_time - log_unit, float(np.log((sample.event.sum() + 0.5) * unit / time.sum()))
