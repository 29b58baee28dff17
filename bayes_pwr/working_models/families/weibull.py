"""Weibull proportional hazards: H(t) = exp(intercept + x·beta) (t / unit)^shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EventTime, Gap
from bayes_pwr.pairs.curves import Baseline, HazardCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal
from bayes_pwr.working_models.intensity import Intensity
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training
from bayes_pwr.working_models.windows import Windows, WindowTerm, window_log_likelihood, with_window_rows

# The default prior's centre for the log of the cumulative hazard at the horizon.
DEFAULT_LOG_HAZARD = -1.0
_LOG_SHAPE_SD = 0.75
# With very few events the likelihood can grow without bound in the shape; the curves are steps by here.
_STEEPEST = 25.0


@dataclass(frozen=True, kw_only=True)
class Weibull(WorkingModel):
    """Weibull proportional hazards.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    hazard_ratio : Prior, optional
        On the treatment's hazard over the control's.
    median_survival : Prior, optional
        On the control arm's median time, at average covariates.
    shape : Prior, optional
        On the Weibull shape. Above 1 the hazard rises.
    """

    name: ClassVar[str] = "weibull"

    hazard_ratio: Prior | None = None
    median_survival: Prior | None = None
    shape: Prior | None = None

    @override
    def curves(self, fit: Fit, gap: Gap) -> HazardCurves:
        log_rate = fit.parameters["intercept"][:, None] + fit.linear(gap.x) + gap.shift
        return HazardCurves(gap.start, gap.end, log_rate, _Power(fit.parameters["shape"][:, None], fit.support[0]))

    @override
    def for_history(self) -> WorkingModel:
        return self

    @override
    def intensity(self, fit: Fit) -> Intensity:
        shape = fit.parameters["shape"]
        at_horizon = fit.parameters["intercept"] + shape * np.log(fit.training.horizon / fit.support[0])
        return Intensity(np.empty(0), np.tile(at_horizon[:, None, None], (1, 2, 1)), shape)

    @override
    def maximise(self, training: Training[EventTime]) -> Fit:
        unit, crude, rows = _scaled(training)
        design = np.column_stack([np.ones(len(rows["x"])), rows["x"], rows["log_time"]])
        events = rows["event"].sum()
        event_sum = rows["event"] @ design
        windows = training.episodes.windows
        in_windows = None if windows is None else _WindowEnds.of(windows, unit)

        def objective(point: Floats) -> tuple[float, Floats, Floats]:
            hazard = rows["weight"] * np.exp(design @ point)
            shape = point[-1]
            excess = max(shape - _STEEPEST, 0.0)
            gradient = event_sum - hazard @ design
            information = newton.weighted_square(design, hazard)
            gradient[-1] += events / shape - excess
            information[-1, -1] += events / shape**2 + (excess > 0)
            value = event_sum @ point + events * np.log(shape) - hazard.sum() - excess**2 / 2
            if in_windows is None:
                return value, gradient, information
            added = in_windows.log_likelihood(point)
            return value + added[0], gradient + added[1], information + added[2]

        has_events = training.endpoint_data.event.any()
        point = np.r_[crude if has_events else -np.inf, np.zeros(training.x.shape[1]), 1.0]
        limiting = True
        if has_events:
            point, limiting = newton.maximise(objective, point)
        parameters = {"intercept": point[:1], "beta": point[None, 1:-1], "shape": point[-1:]}
        return Fit(self, training, parameters, np.array([unit]), limiting or bool(point[-1] > _STEEPEST))

    @override
    def graph(self, training: Training[EventTime]) -> Regression:
        unit, crude, rows = _scaled(training)
        if (windows := training.episodes.windows) is not None:
            ends = _WindowEnds.of(windows, unit)
            of_ends = {"x": ends.x, "log_time": ends.log_time, "in_window": ends.sign}
            rows = with_window_rows(rows, of_ends, ends.window, windows.weight)
        elif training.split is None and not training.is_weighted:
            del rows["weight"]
        # The prior is on the hazard at the horizon, or on the control arm's median; the level's follows from it.
        mean = DEFAULT_LOG_HAZARD - crude
        per_shape = -np.log(training.horizon / unit)
        per_effect = 0.0
        sd = DEFAULT_SD
        sd_per_shape = 0.0
        if self.median_survival is not None:
            log_median, sd_per_shape = self.median_survival.normal(on_log=True)
            mean = np.log(np.log(2)) - crude
            per_shape = np.log(unit) - log_median
            per_effect = 0.5
            sd = 0.0
        shape_mean, shape_sd = self.shape.normal(on_log=True) if self.shape else (0, _LOG_SHAPE_SD)
        fixed = {
            "crude": crude, "mean": mean, "per_shape": per_shape, "per_effect": per_effect, "sd": sd,
            "sd_per_shape": sd_per_shape, "shape_mean": shape_mean, "shape_sd": shape_sd,
        }  # fmt: skip
        shape = self.shape.describe(on_log=True) if self.shape else f"Normal(0, {_LOG_SHAPE_SD}) on the log"
        priors = describe_level(self.median_survival, "cumulative hazard at the horizon") | {"shape": shape}

        def parameters(draws: Parameters) -> Parameters:
            return {"intercept": crude + draws["level"], "beta": draws["beta"], "shape": np.exp(draws["log_shape"])}

        return Regression(self, training, _declare, rows, fixed, priors, parameters, np.array([unit]))

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        if fit.training.split is not None or fit.training.episodes.windows is not None:
            return fit.episode_log_likelihood(rows)
        time = fit.training.positive_time[rows]
        shape = fit.parameters["shape"][:, None]
        log_rate = fit.parameters["intercept"][:, None] + fit.linear(fit.training.x[rows])
        log_hazard = log_rate + shape * np.log(time / fit.support[0])
        return fit.training.endpoint_data.event[rows] * (log_hazard + np.log(shape / time)) - np.exp(log_hazard)

    @override
    def reported(self, fit: Fit) -> Parameters:
        at_horizon = fit.intensity.log_rates[:, 0, 0]
        shape = fit.parameters["shape"]
        return fit.coefficients() | {"log cumulative hazard at the horizon": at_horizon, "shape": shape}


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    beta, linear = coefficients(pm, data, shapes)
    log_shape = normal(pm, "log_shape", data["shape_mean"], data["shape_sd"])
    shape = pm.math.exp(log_shape)
    mean = data["mean"] + data["per_shape"] * shape + data["per_effect"] * beta[0]
    level = normal(pm, "level", mean, data["sd"] + data["sd_per_shape"] * shape)
    log_hazard = data["crude"] + level + linear + shape * data["log_time"]
    hazard = data["weight"] * pm.math.exp(log_hazard) if "weight" in data else pm.math.exp(log_hazard)
    log_likelihood = (data["event"] * (log_hazard + log_shape) - hazard).sum()
    if "window" in data:
        return log_likelihood + window_log_likelihood(pm, data, pm.math.exp(log_hazard))
    return log_likelihood


class _WindowEnds(NamedTuple):
    """As for an episode, a window's hazard is that up to each row's exit, less that up to its entry."""

    x: Floats
    log_time: Floats
    sign: Floats
    window: Ints
    weight: Floats  # (windows,)

    @classmethod
    def of(cls, windows: Windows, unit: float) -> "_WindowEnds":
        late = windows.entry > 0
        return cls(
            x=np.vstack([windows.x, windows.x[late]]),
            log_time=np.log(np.r_[windows.exit, windows.entry[late]] / unit),
            sign=np.r_[np.ones(len(late)), -np.ones(late.sum())],
            window=np.r_[windows.window, windows.window[late]],
            weight=windows.weight,
        )

    def log_likelihood(self, point: Floats) -> tuple[float, Floats, Floats]:
        """With its gradient and minus its Hessian, at the intercept, the coefficients and the shape."""
        design = np.column_stack([np.ones(len(self.x)), self.x, self.log_time])
        hazard = self.sign * np.exp(design @ point)
        term = WindowTerm.of(self.window, self.weight, hazard, hazard[:, None] * design)
        pulled = term.pull * hazard
        return term.value, pulled @ design, term.information - newton.weighted_square(design, pulled)


@dataclass(frozen=True)
class _Power(Baseline):
    shape: Floats  # (draws, 1)
    unit: float

    def cumulative(self, time: Floats) -> Floats:
        return (np.maximum(time, 0) / self.unit) ** self.shape

    def inverse(self, hazard: Floats) -> Floats:
        return self.unit * hazard ** (1 / self.shape)


def describe_level(median_survival: Prior | None, by_default: str) -> dict[str, str]:
    """The prior on the level of a hazard in words, by the name of its parameter."""
    if median_survival is not None:
        return {"median survival, control": median_survival.describe(on_log=True)}
    return {by_default: f"Normal({DEFAULT_LOG_HAZARD:g}, {DEFAULT_SD}) on the log"}


def _scaled(training: Training[EventTime]) -> tuple[float, float, dict[str, Floats]]:
    """A time unit that leaves level and shape nearly uncorrelated, the crude log rate, and the likelihood's rows.

    An episode's hazard is that up to its exit, less that up to its entry: a second row, of negative weight.
    """
    time = training.positive_time
    episodes = training.episodes
    log_unit = time @ np.log(time) / time.sum()
    unit = float(np.exp(log_unit))
    late = episodes.entry > 0
    weight = episodes.weight
    rows = {
        "x": episodes.x[np.r_[episodes.stay, episodes.stay[late]]],
        "log_time": np.log(np.r_[episodes.exit, episodes.entry[late]]) - log_unit,
        "event": np.r_[weight * episodes.events, np.zeros(late.sum())],
        "weight": np.r_[weight, -weight[late]],
    }
    return unit, float(np.log((training.endpoint_data.event.sum() + 0.5) * unit / time.sum())), rows
