"""A user's own model of a time: any survival function. Under `history`, other layers multiply its hazard."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EventTime, Gap
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.curves import SurvivalCurves
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.custom.base import Custom, CustomFit, Draws
from bayes_pwr.working_models.custom.time_graph import TimeGraph
from bayes_pwr.working_models.intensity import Intensity
from bayes_pwr.working_models.layer_data import LayerData
from bayes_pwr.working_models.training import Training

_RELATIVE_STEP = 1e-4
_JUST_AFTER_ZERO = 1e-100
_LEAST_RATE = 1e-300
# A cumulative hazard beyond this is a certain event.
_MOST_HAZARD = 1e6
# In horizons. A path takes the hazard as constant between these, which are closest where a hazard changes fastest.
_EDGES = np.r_[np.linspace(0, 1, 49) ** 2, 1.1, 1.25, 1.5, 2, 3, 5]


@dataclass(frozen=True, kw_only=True)
class _OfATime(Custom):
    """All that follows from a survival function."""

    effect: ClassVar[str] = "cumulative_hazard_ratio"
    has_curves: ClassVar[bool] = True
    predicts_by: ClassVar[str] = "log_survival"

    def log_survival_of(self, fit: CustomFit, data: LayerData, time: Floats) -> Floats:
        """The user's `log_survival` at times that are in horizons, as (draws, subjects)."""
        shape = (fit.n_draws, len(data))
        subjects = data if self.gets_layer_data else data.x
        given = self.call("log_survival", fit.parameters, subjects, np.broadcast_to(time, shape))
        return self.checked("log_survival", given, "draws, subjects", shape)

    def log_hazard_of(self, fit: CustomFit, data: LayerData, time: Floats) -> Floats:
        """The log of minus the slope of log S, per horizon, by a central difference."""
        before = self.log_survival_of(fit, data, time * (1 - _RELATIVE_STEP))
        after = self.log_survival_of(fit, data, time * (1 + _RELATIVE_STEP))
        return np.log(np.fmax(before - after, _LEAST_RATE) / (2 * _RELATIVE_STEP * time))

    @property
    @override
    def measure_of_history(self) -> str:
        return "hazard ratio"

    @override
    def graph(self, training: Training[EventTime]) -> TimeGraph:
        return TimeGraph(self, training)

    @override
    def curves(self, fit: Fit, gap: Gap) -> SurvivalCurves:
        assert isinstance(fit, CustomFit)
        return SurvivalCurves(gap.start, gap.end, gap.x, gap.shift, partial(self._in_own_time, fit), fit.n_draws)

    def _in_own_time(self, fit: CustomFit, x: Floats, time: Floats) -> Floats:
        return self.log_survival_of(fit, fit.data(x), time / fit.training.horizon)

    @override
    def intensity(self, fit: Fit) -> Intensity:
        assert isinstance(fit, CustomFit)
        return _OwnHazard(np.empty(0), np.zeros((fit.n_draws, 2, 1)), np.ones(fit.n_draws), model=self, fit=fit)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        return fit.episode_log_likelihood(rows)

    @override
    def log_likelihood_of(self, fit: CustomFit, data: LayerData) -> Floats:
        return data.event * self.log_hazard_of(fit, data, data.time) + self.log_survival_of(fit, data, data.time)

    @override
    def log_ratio_of_arms(self, fit: CustomFit, x: Floats) -> Floats:
        by_the_horizon = np.maximum(-self.log_survival_of(fit, fit.data(x), np.ones(2)), _LEAST_RATE)
        return np.log(by_the_horizon[:, 0] / by_the_horizon[:, 1])

    @override
    def require_valid(self, fit: CustomFit, x: Floats) -> None:
        times = np.r_[_JUST_AFTER_ZERO, np.linspace(0, 1, 21)[1:]]
        curves = np.stack([self.log_survival_of(fit, fit.data(x), time) for time in times])
        rises = (curves[1:] > curves[:-1] + 1e-9).any(axis=(1, 2))
        if rises.any() or (curves > 1e-9).any():
            fault = f"rises by {times[1:][rises][0]:g} horizons" if rises.any() else f"reaches {curves.max():.3g}"
            problem = f"{self.place('log_survival')} must be at most 0 and fall with time, but it {fault}"
            raise InputError(f"{problem}. Return the logarithm of the survival function.")

    @override
    def tabulation_error(self, fit: CustomFit) -> float:
        if fit.training.split is None:
            return 0.0
        x = fit.training.x[:: len(fit.training.x) // 50 + 1]
        edges = _EDGES[_EDGES <= 1]
        at_edges = _cumulative_hazards(self, fit, x, edges)
        exact = _cumulative_hazards(self, fit, x, (edges[:-1] + edges[1:]) / 2)
        tabulated = (at_edges[..., :-1] + at_edges[..., 1:]) / 2
        return float(np.abs(np.exp(-tabulated) - np.exp(-exact)).max())


@dataclass(frozen=True, kw_only=True)
class CustomTime(_OfATime):
    """A model of your own for a time. Subclass it, set `name`, and write `build` and `log_survival`."""

    def build(self, data: LayerData) -> Any:
        """The `pymc.Model` of `data.time`, which is positive, and `data.event`, which is 0 or 1."""
        raise InputError(f"The custom model '{self.name}' needs a `build` method.")

    def log_survival(self, draws: Draws, data: LayerData, time: Floats) -> Floats:
        """The log of each subject's survival function in NumPy, as (draws, subjects), for `time` of that shape.

        `draws` holds the model's variables by name, with the draw as the first axis.
        """
        raise InputError(f"The custom model '{self.name}' needs a `log_survival` method.")


@dataclass(frozen=True, kw_only=True)
class CustomModel(_OfATime):
    """A `CustomTime` whose methods get plain arrays, with no names and no groups.

    Times are in units of the horizon. The first column of `x` is the arm, +1/2 for treatment and -1/2
    for control; the others are centred and scaled covariates.
    """

    gets_layer_data: ClassVar[bool] = False

    def build(self, x: Floats, time: Floats, event: Floats) -> Any:
        """A `pymc.Model` for x (subjects, columns), positive times, and 0/1 events."""
        raise InputError(f"The custom model '{self.name}' needs a `build` method.")

    def log_survival(self, draws: Draws, x: Floats, time: Floats) -> Floats:
        """The log of S(time | x) in NumPy, as (draws, subjects), for `time` of that shape.

        `draws` holds the model's variables by name, with the draw as the first axis.
        """
        raise InputError(f"The custom model '{self.name}' needs a `log_survival` method.")

    @override
    def arguments_of_build(self, data: LayerData) -> tuple[Any, ...]:
        return data.x.copy(), data.time.copy(), data.event.copy()


@dataclass(frozen=True, kw_only=True)
class _OwnHazard(Intensity):
    """A baseline hazard for each subject, from their covariates."""

    model: _OfATime
    fit: CustomFit

    @override
    def log_baseline(self, time: Floats, x: Floats) -> Floats:
        return self.model.log_hazard_of(self.fit, self.fit.data(x), time)

    @override
    def baseline_between(self, entry: Floats, exit_: Floats, x: Floats) -> Floats:
        up_to = partial(_cumulative_hazard, self.model, self.fit, self.fit.data(x))
        return up_to(exit_) - up_to(entry)

    @override
    def tabulated(self, x: Floats) -> tuple[Intensity, Ints]:
        distinct, place = np.unique(x, axis=0, return_inverse=True)
        rates = np.diff(_cumulative_hazards(self.model, self.fit, distinct, _EDGES), axis=2) / np.diff(_EDGES)
        return Intensity(_EDGES[1:-1], np.log(np.maximum(rates, _LEAST_RATE)), self.shape), place.ravel()


def _cumulative_hazard(model: _OfATime, fit: CustomFit, data: LayerData, time: Floats) -> Floats:
    """(draws, subjects), by times that are in horizons and may be 0."""
    log_survival = model.log_survival_of(fit, data, np.maximum(time, _JUST_AFTER_ZERO))
    return np.minimum(-log_survival, _MOST_HAZARD)


def _cumulative_hazards(model: _OfATime, fit: CustomFit, x: Floats, times: Floats) -> Floats:
    """(draws, subjects, times), for times that all subjects share."""
    data = fit.data(x)
    return np.stack([_cumulative_hazard(model, fit, data, time) for time in times], axis=-1)
