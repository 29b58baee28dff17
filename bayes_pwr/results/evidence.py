"""What estimates and intervals of any level derive from: draws, replicates, or a covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, logit
from typing_extensions import override

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.statistics import RATIOS, Tally, finite_sd, log, overall
from bayes_pwr.results.intervals import ExternalQuantities, Quantity, median_and_limits, normal_limits

Statistics = Callable[[Floats, Floats], dict[str, Floats]]
Transform = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Evidence(ABC):
    """The arrays behind an estimate. Each kind of interval has a subclass."""

    draws: Tally | None
    log_win_ratio: Floats  # of each draw
    effects: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)  # (draws, or 1, effects): log ratios
    subgroup_logs: Floats = field(default_factory=lambda: np.empty(0), kw_only=True)  # (subgroups, draws); NaN pads

    def __post_init__(self) -> None:
        tallies = [part for part in vars(self).values() if isinstance(part, Tally)]
        for array in (*self.arrays().values(), *(array for tally in tallies for array in vars(tally).values())):
            array.flags.writeable = False

    @abstractmethod
    def limits(self, statistics: Statistics, stratum: int | None, level: float) -> dict[str, Floats]:
        """Each statistic's (estimate, lower, upper), stacked, in one stratum or the whole trial."""

    @property
    def log_sd(self) -> float:
        """The SD of the log win ratio."""
        return finite_sd(self.log_win_ratio)

    def further(self, win_ratio: Quantity, level: float) -> dict[str, Any]:
        """The fields of `Intervals` that only this kind of evidence has."""
        return {}

    def ratios_of_effects(self, level: float) -> tuple[Quantity, ...]:
        """Each of the working models' ratios, with an interval if it has several draws."""
        shown = np.array([1, 1, 1] if len(self.effects) > 1 else [1, np.nan, np.nan])
        return tuple(Quantity.of(np.exp(median_and_limits(logs, level)) * shown) for logs in self.effects.T)

    def arrays(self) -> dict[str, Floats]:
        """What is saved beside the JSON."""
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray) and part.size}
        return arrays if self.draws is None else {"win": self.draws.win, "loss": self.draws.loss} | arrays


@dataclass(frozen=True, eq=False)
class Draws(Evidence):
    """Posterior draws of equal weight, chain after chain."""

    draws: Tally
    step_one: Floats  # the plug-in's log win ratio at draws of the parameters
    flat_log_win_ratio: Floats  # every draw under a flat prior, and its weight under the actual one
    flat_weight: Floats
    parameters: Floats = field(default_factory=lambda: np.empty(0))  # (draws, all working models' parameters)
    induced_prior: Floats = field(default_factory=lambda: np.empty(0))
    external_logs: Floats = field(default_factory=lambda: np.empty(0))  # (2, draws), as in `ExternalQuantities`
    default_prior_logs: Floats = field(default_factory=lambda: np.empty(0))  # without any of the plan's priors

    @override
    def limits(self, statistics: Statistics, stratum: int | None, level: float) -> dict[str, Floats]:
        return {name: median_and_limits(values, level) for name, values in statistics(*self.draws.of(stratum)).items()}

    @override
    def further(self, win_ratio: Quantity, level: float) -> dict[str, Any]:
        found: dict[str, Any] = {
            "working_model_uncertainty": Quantity.of_logs(self.step_one, level),
            "prior": {"flat_win_ratio": Quantity.of_logs(self.flat_log_win_ratio, level)},
            "induced_prior": Quantity.of_logs(self.induced_prior, level) if self.induced_prior.size else None,
        }
        if self.default_prior_logs.size:
            found["without_priors"] = Quantity.of_logs(self.default_prior_logs, level)
        if self.external_logs.size:
            ratios = (Quantity.of_logs(logs, level) for logs in self.external_logs)
            found["external_comparison"] = dict(zip(ExternalQuantities.model_fields, ratios, strict=True))
        return found


@dataclass(frozen=True, eq=False)
class Replicates(Evidence):
    """A point with its bootstrap replicates, if any. The win ratio need not be that of the tally."""

    point: Tally
    log_point: float

    @override
    def limits(self, statistics: Statistics, stratum: int | None, level: float) -> dict[str, Floats]:
        points = statistics(*self.point.of(stratum))
        replicates = {} if self.draws is None else statistics(*self.draws.of(stratum))
        if statistics is overall and stratum is None:
            points["win_ratio"] = np.exp(self.log_point)
            replicates["win_ratio"] = np.exp(self.log_win_ratio)
        stacked = {name: np.full((3, *np.shape(point)), np.nan) for name, point in points.items()}
        for name, point in points.items():
            stacked[name][0] = point
            if self.draws is not None:
                stacked[name][1:] = median_and_limits(replicates[name], level)[1:]
        return stacked

    @override
    def further(self, win_ratio: Quantity, level: float) -> dict[str, Any]:
        lower, upper = np.exp(self.log_point + np.array(normal_limits(level)) * win_ratio.log_sd)
        percentile = {"lower": win_ratio.lower, "upper": win_ratio.upper}
        return {"bootstrap": {"percentile": percentile, "normal": {"lower": lower, "upper": upper}}}


@dataclass(frozen=True, eq=False)
class Covariance(Evidence):
    """A point with each stratum's covariance of its layers' wins, then losses. Limits come by the delta method."""

    point: Tally
    covariance: Floats
    pooled: Floats = field(default_factory=lambda: np.empty(0))  # the whole trial's, if the strata are not independent
    freedom: Floats = field(default_factory=lambda: np.empty(0))  # the degrees of freedom, if the limits are Student's

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the t interval; infinity for a normal one."""
        return float(self.freedom[0]) if self.freedom.size else np.inf

    @override
    def limits(self, statistics: Statistics, stratum: int | None, level: float) -> dict[str, Floats]:
        centre = np.concatenate(self.point.of(stratum))
        # Steps along the covariance's own axes never leave the possible values.
        variances, axes = np.linalg.eigh(self._pooled() if stratum is None else self.covariance[stratum])
        steps = 1e-4 * (axes * np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, 0))).T * (centre > 0)
        here, up, down = (statistics(*np.split(at, 2, axis=-1)) for at in (centre, centre + steps, centre - steps))
        reach = normal_limits(level, self.degrees_of_freedom)
        with np.errstate(all="ignore"):
            errors = {name: np.sqrt((((up[name] - down[name]) / 2e-4) ** 2).sum(axis=0)) for name in here}
            return {name: _wald(name, here[name], errors[name], reach) for name in here}

    @property
    @override
    def log_sd(self) -> float:
        win, loss = self.point.of()
        if not (win.sum() and loss.sum()):
            return np.nan
        gradient = np.repeat([1 / win.sum(), -1 / loss.sum()], len(win))
        return float(np.sqrt(max(gradient @ self._pooled() @ gradient, 0)))

    def _pooled(self) -> Floats:
        if self.pooled.size:
            return self.pooled
        return np.einsum("s,sij->ij", self.point.pooling**2, self.covariance)


def wald_scale(name: str) -> tuple[Transform, Transform, Transform]:
    """The scale on which a statistic is taken to be normal, the way back, and one over that scale's slope."""
    if name in RATIOS:
        return log, np.exp, lambda value: value
    if name == "net_benefit":
        return np.arctanh, np.tanh, lambda value: 1 - value**2
    return logit, expit, lambda value: value * (1 - value)


def _wald(name: str, estimate: Floats, error: Floats, reach: tuple[float, float]) -> Floats:
    to_scale, back, unit = wald_scale(name)
    limits = back(to_scale(estimate) + np.multiply.outer(reach, error) / unit(estimate))
    if to_scale is logit:
        limits = np.where(error < 1e-10, estimate, limits)
    return np.concatenate([np.asarray(estimate)[None], limits])
