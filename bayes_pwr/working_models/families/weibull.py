"""Weibull proportional hazards: H(t) = exp(intercept + x·beta) (t / unit)^shape.

The hazard is H(t) × shape / t, so a subject who was followed to t has the log-likelihood

    event × (log H(t) + log(shape / t)) - H(t).

See Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, 2nd edition, chapters 2 and 3. The
log shape has a normal prior, and so has either log H at the horizon or the log of the control arm's median.

A fit has `intercept` (draws,), `beta` (draws, columns) and `shape` (draws,). Its `support` holds the unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EventTime, Gap
from bayes_pwr.pairs.curves import Baseline, HazardCurves
from bayes_pwr.working_models import group_effects, newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.graph import DEFAULT_SD, DeclaredRate, Regression, coefficients
from bayes_pwr.working_models.intensity import Intensity
from bayes_pwr.working_models.padding import Shapes, normal, pad, room_for
from bayes_pwr.working_models.prior import Prior, PriorOnLog
from bayes_pwr.working_models.training import Training
from bayes_pwr.working_models.windows import Windows, WindowTerm, window_log_likelihood, with_window_rows

# The default prior's centre for the log of the cumulative hazard at the horizon.
DEFAULT_LOG_HAZARD = -1.0
DEFAULT_LOG_SHAPE = (0.0, 0.75)  # a mean and an SD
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
        baseline = _Power(fit.parameters["shape"][:, None], unit=fit.support[0])
        return HazardCurves(gap.start, gap.end, log_rate, baseline)

    @override
    def for_history(self) -> WorkingModel:
        return self

    @override
    def intensity(self, fit: Fit) -> Intensity:
        shape = fit.parameters["shape"]
        unit = fit.support[0]
        at_horizon = fit.parameters["intercept"] + shape * np.log(fit.training.horizon / unit)
        in_both_arms = np.tile(at_horizon[:, None, None], (1, 2, 1))
        return Intensity(cuts=np.empty(0), log_rates=in_both_arms, shape=shape)

    @override
    def maximise(self, training: Training[EventTime]) -> Fit:
        scaled = _scaled(training)
        no_effects = np.zeros(training.x.shape[1])
        if training.endpoint_data.event.any():
            exponential = np.r_[scaled.crude_log_rate, no_effects, 1.0]
            objective = _objective(scaled, training.episodes.windows)
            point, limiting = group_effects.maximise(objective, exponential, training.groupings_from(1))
        else:
            point = np.r_[-np.inf, no_effects, 1.0]
            limiting = True
        too_steep = bool(point[-1] > _STEEPEST)
        parameters = {"intercept": point[:1], "beta": point[None, 1:-1], "shape": point[-1:]}
        return Fit(self, training, parameters, np.array([scaled.unit]), limiting or too_steep)

    @override
    def graph(self, training: Training[EventTime]) -> Regression:
        unit, crude_log_rate, rows = _scaled(training)
        windows = training.episodes.windows
        if windows is not None:
            ends = _WindowEnds.of(windows, unit)
            window_rows = {"x": ends.x, "log_time": ends.log_time, "in_window": ends.sign}
            rows = with_window_rows(rows, window_rows, ends.window, windows.weight)
        elif training.split is None and not training.is_weighted:
            # Every weight is 1.
            del rows["weight"]

        log_shape = PriorOnLog.of(self.shape, DEFAULT_LOG_SHAPE)
        fixed = {
            "crude": crude_log_rate,
            **self._level_prior(training.horizon, unit, crude_log_rate),
            "shape_mean": log_shape.mean,
            "shape_sd": log_shape.sd,
        }
        priors = describe_level(self.median_survival, "cumulative hazard at the horizon")
        priors["shape"] = log_shape.words

        def parameters(draws: Parameters) -> Parameters:
            intercept = crude_log_rate + draws["level"]
            return {"intercept": intercept, "beta": draws["beta"], "shape": np.exp(draws["log_shape"])}

        def rows_up_to(x: Floats, time: Floats) -> dict[str, Floats]:
            return {"x": pad(x, room_for(training, x.shape[1])), "log_time": np.log(time / unit)}

        support = np.array([unit])
        return Regression(self, training, _declare, rows, fixed, priors, parameters, support, rows_up_to=rows_up_to)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        if fit.training.needs_episodes:
            return fit.episode_log_likelihood(rows)
        time = fit.training.positive_time[rows]
        event = fit.training.endpoint_data.event[rows]
        unit = fit.support[0]
        shape = fit.parameters["shape"][:, None]
        log_rate = fit.parameters["intercept"][:, None] + fit.linear(fit.training.x[rows])
        log_cumulative = log_rate + shape * np.log(time / unit)
        return event * (log_cumulative + np.log(shape / time)) - np.exp(log_cumulative)

    @override
    def reported(self, fit: Fit) -> Parameters:
        at_horizon = fit.intensity.log_rates[:, 0, 0]
        shape = fit.parameters["shape"]
        return fit.coefficients() | {"log cumulative hazard at the horizon": at_horizon, "shape": shape}

    def _level_prior(self, horizon: float, unit: float, crude_log_rate: float) -> dict[str, float]:
        """The prior on the level, which is the intercept less the crude log rate, given the shape and the effect.

        It is Normal(mean + per_shape × shape + per_effect × the treatment's beta, sd + sd_per_shape × shape).
        """
        if self.median_survival is None:
            # The prior is on log H(horizon), which is the intercept + shape × log(horizon / unit).
            return {
                "mean": DEFAULT_LOG_HAZARD - crude_log_rate,
                "per_shape": -np.log(horizon / unit),
                "per_effect": 0.0,
                "sd": DEFAULT_SD,
                "sd_per_shape": 0.0,
            }
        # H is log 2 at the control arm's median, so intercept = log log 2 + effect / 2 - shape × log(median / unit).
        log_median, log_median_sd = self.median_survival.normal(on_log=True)
        return {
            "mean": np.log(np.log(2)) - crude_log_rate,
            "per_shape": np.log(unit) - log_median,
            "per_effect": 0.5,
            "sd": 0.0,
            "sd_per_shape": log_median_sd,
        }


class _Scaled(NamedTuple):
    """A training set in a unit of time that leaves the level and the shape nearly uncorrelated."""

    unit: float
    crude_log_rate: float  # per unit
    rows: dict[str, Floats]  # `x` is (rows, columns), and `log_time`, `event` and `weight` are (rows,)


def _scaled(training: Training[EventTime]) -> _Scaled:
    """The likelihood's rows, with their unit and crude rate.

    An episode's hazard is that up to its exit, less that up to its entry: a second row, of negative weight.
    """
    time = training.positive_time
    log_unit = time @ np.log(time) / time.sum()
    unit = float(np.exp(log_unit))
    # Half an event keeps the crude rate above 0.
    crude_log_rate = float(np.log((training.endpoint_data.event.sum() + 0.5) * unit / time.sum()))

    episodes = training.episodes
    enters_late = episodes.entry > 0
    weight = episodes.weight
    rows = {
        "x": episodes.x[np.r_[episodes.stay, episodes.stay[enters_late]]],
        "log_time": np.log(np.r_[episodes.exit, episodes.entry[enters_late]]) - log_unit,
        "event": np.r_[weight * episodes.events, np.zeros(enters_late.sum())],
        "weight": np.r_[weight, -weight[enters_late]],
    }
    return _Scaled(unit, crude_log_rate, rows)


def _design(x: Floats, log_time: Floats) -> Floats:
    """The matrix, (rows, columns + 2), whose product with (intercept, beta, shape) is each row's log H."""
    return np.column_stack([np.ones(len(x)), x, log_time])


def _objective(scaled: _Scaled, windows: Windows | None) -> newton.Objective:
    """The log-likelihood as a function of (intercept, beta, shape), with a penalty on shapes past the steepest."""
    rows = scaled.rows
    design = _design(rows["x"], rows["log_time"])
    n_events = rows["event"].sum()
    design_at_events = rows["event"] @ design
    window_ends = None if windows is None else _WindowEnds.of(windows, scaled.unit)

    def objective(point: Floats) -> newton.Evaluation:
        hazard = rows["weight"] * np.exp(design @ point)  # (rows,): cumulative
        shape = point[-1]
        excess = max(shape - _STEEPEST, 0.0)
        value = design_at_events @ point + n_events * np.log(shape) - hazard.sum() - excess**2 / 2
        gradient = design_at_events - hazard @ design
        gradient[-1] += n_events / shape - excess
        information = newton.weighted_square(design, hazard)
        information[-1, -1] += n_events / shape**2 + float(excess > 0)
        if window_ends is None:
            return value, gradient, information
        window_value, window_gradient, window_information = window_ends.log_likelihood(point)
        return value + window_value, gradient + window_gradient, information + window_information

    return objective


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    return declare_rate(pm, data, shapes).log_likelihood


def declare_rate(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> DeclaredRate:
    """Declare the priors. The log-likelihood is without its constant, -Σ_events log t."""
    beta, _ = coefficients(pm, data, shapes)
    log_shape = normal(pm, "log_shape", data["shape_mean"], data["shape_sd"])
    shape = pm.math.exp(log_shape)
    level_mean = data["mean"] + data["per_shape"] * shape + data["per_effect"] * beta[0]
    level_sd = data["sd"] + data["sd_per_shape"] * shape
    level = normal(pm, "level", level_mean, level_sd)

    def log_cumulative_of(rows: Mapping[str, Any]) -> Any:
        return data["crude"] + level + beta @ rows["x"] + shape * rows["log_time"]

    log_cumulative = log_cumulative_of(data)  # (rows,)
    cumulative = pm.math.exp(log_cumulative)
    if "weight" in data:
        cumulative = data["weight"] * cumulative
    log_likelihood = (data["event"] * (log_cumulative + log_shape) - cumulative).sum()
    if "window" in data:
        log_likelihood += window_log_likelihood(pm, data, pm.math.exp(log_cumulative))
    return DeclaredRate(log_likelihood, lambda rows: pm.math.exp(log_cumulative_of(rows)))


class _WindowEnds(NamedTuple):
    """The rows of windows. As for an episode, a row's hazard is that up to its exit, less that up to its entry."""

    x: Floats  # (ends, columns)
    log_time: Floats  # (ends,), like the next two
    sign: Floats  # 1 for an exit, and -1 for an entry
    window: Ints
    weight: Floats  # (windows,)

    @classmethod
    def of(cls, windows: Windows, unit: float) -> "_WindowEnds":
        enters_late = windows.entry > 0
        return cls(
            x=np.vstack([windows.x, windows.x[enters_late]]),
            log_time=np.log(np.r_[windows.exit, windows.entry[enters_late]] / unit),
            sign=np.r_[np.ones(len(windows.exit)), -np.ones(enters_late.sum())],
            window=np.r_[windows.window, windows.window[enters_late]],
            weight=windows.weight,
        )

    def log_likelihood(self, point: Floats) -> newton.Evaluation:
        """What the windows add to the log-likelihood and its derivatives, at (intercept, beta, shape)."""
        design = _design(self.x, self.log_time)
        hazard = self.sign * np.exp(design @ point)
        term = WindowTerm.of(self.window, self.weight, hazard, slopes=hazard[:, None] * design)
        slope_in_log_hazard = term.pull * hazard
        gradient = slope_in_log_hazard @ design
        information = term.information - newton.weighted_square(design, slope_in_log_hazard)
        return term.value, gradient, information


@dataclass(frozen=True)
class _Power(Baseline):
    """The baseline cumulative hazard (t / unit)^shape."""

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
