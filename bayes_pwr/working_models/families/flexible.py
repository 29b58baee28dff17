"""A piecewise hazard or event rate whose log baseline and whose treatment effect each follow a random walk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints, single_precision
from bayes_pwr.cohort.endpoint_data import EventTime, Gap, RecurrentEvents
from bayes_pwr.errors import listing
from bayes_pwr.pairs.curves import Curves, HazardCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Around, Fit, Parameters, WorkingModel
from bayes_pwr.working_models.families.arm_rates import ArmRates, RatesOfTotals
from bayes_pwr.working_models.families.frailty import (
    FRAILTY_IN_WORDS,
    LEAST_LOG_FRAILTY,
    LOG_FRAILTY_PRIOR,
    remaining_events,
    rising_factorials,
    table_of_counts,
)
from bayes_pwr.working_models.families.logit import FlexibleGrade
from bayes_pwr.working_models.families.normal_scores import FlexibleScore
from bayes_pwr.working_models.families.piecewise import checked_cuts, with_cuts
from bayes_pwr.working_models.families.weibull import DEFAULT_LOG_HAZARD, describe_level
from bayes_pwr.working_models.graph import DEFAULT_SD, Packed, Shapes, coefficient_priors, normal, pad, padded_size
from bayes_pwr.working_models.intensity import ON_THE_CUT, Intensity, time_in_pieces
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training
from bayes_pwr.working_models.windows import window_log_likelihood, with_window_rows

# In horizons: short early, and none wide. Event quantiles would leave one wide piece where most is unseen.
_CUTS = np.array([1, 2, 4, 8, 12, 16, 20, 24, 28, 32, 48]) / 32
# Shorter steps shrink the effect toward a constant, and bring back the bias of proportional hazards.
_STEP_SD = 1.0
_LOG_OF_NOTHING = -300.0
_SEPARATED = 10.0  # a log hazard ratio beyond this is on its way to infinity


class _Prior(NamedTuple):
    """A point of `ArmRates` is origin + axes @ u, for independent standard normal u.

    Those are the level, the mean effect, the baseline's steps, the effect's steps, the other coefficients and the log
    frailty.
    """

    origin: Floats
    axes: Floats
    words: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Flexible(WorkingModel):
    """A hazard, or a count's rate, whose level and treatment effect may both change over time.

    The plug-in has a free rate for each arm and piece of time. For a score or a grade, each arm has its own regression,
    which draws only values that occur and takes no priors.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    cuts : list of float, optional
        The times at which the rates may change. By default they divide the time to the horizon into ten pieces.
    hazard_ratio, rate_ratio : Prior, optional
        On the geometric mean of the treatment's effect over the time to the horizon.
    median_survival : Prior, optional
        As for `Piecewise`.
    effect_change, baseline_change : Prior, optional
        On the ratio of one piece's effect, or its rate, to the last piece's.
    """

    name: ClassVar[str] = "flexible"
    kinds: ClassVar[tuple[str, ...]] = ("time", "count", "continuous", "ordinal", "binary")
    _unused: ClassVar[tuple[str, ...]] = ("rate_ratio",)

    cuts: Sequence[float] | None = None
    hazard_ratio: Prior | None = None
    rate_ratio: Prior | None = None
    median_survival: Prior | None = None
    effect_change: Prior | None = None
    baseline_change: Prior | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "cuts", checked_cuts(self.cuts))

    @property
    @override
    def label(self) -> str:
        return with_cuts(self.name, self.cuts)

    @property
    @override
    def priors(self) -> dict[str, Prior | None]:
        return {name: prior for name, prior in super().priors.items() if name not in self._unused}

    @override
    def for_kind(self, kind: str) -> WorkingModel:
        if kind not in ("time", "count"):
            return FlexibleScore() if kind == "continuous" else FlexibleGrade()
        family = FlexibleRate if kind == "count" else Flexible
        return family(**{f.name: getattr(self, f.name) for f in fields(self) if f.name not in family._unused})

    @override
    def for_history(self) -> WorkingModel:
        return self

    @override
    def intensity(self, fit: Fit) -> Intensity:
        cuts = fit.support / fit.training.horizon
        parameters = fit.parameters
        return Intensity(cuts, parameters["log_rates"], np.ones(fit.n_draws), parameters.get("frailty"))

    @override
    def curves(self, fit: Fit, gap: Gap) -> Curves:
        baseline = self.intensity(fit).baseline(gap.x[:, 0] > 0, fit.training.horizon)
        if "frailty" not in fit.parameters:
            return HazardCurves(gap.start, gap.end, fit.linear(gap.x) + gap.shift, baseline)
        rate = np.exp(np.minimum(fit.linear(gap.x), 30))
        return remaining_events(gap, rate, fit.parameters["frailty"][:, None], baseline)

    @override
    def maximise(self, training: Training) -> Fit:
        cuts, rates = self._likelihood(training)
        # A cell with no events has the rate 0, as a Kaplan-Meier curve is flat there. That is no separation.
        live = rates.cell_events > 0
        origin = np.zeros(rates.size)
        cells = 2 * rates.pieces
        origin[:cells] = _LOG_OF_NOTHING
        origin[:cells][live] = np.log(rates.cell_events[live] / np.maximum(rates.cell_exposure[live], 1e-9))
        # An event at time 0 alone in its cell has no exposure to bound its rate.
        free = np.r_[live & (rates.cell_exposure > 0), np.ones(rates.size - cells, dtype=bool)]
        point = origin
        limiting = True
        if live.any() and free.any():
            axes = np.eye(rates.size)[:, free]
            u, limiting = newton.maximise(rates.along(origin, axes), np.zeros(free.sum()))
            point = origin + axes @ u
            # Nor is it where a window's event is best put in its other cells, or everybody at risk has an event.
            limiting &= rates.windows is None or bool(np.abs(point[cells:]).max(initial=0) > _SEPARATED)
        point[:cells] = point[_fitted_cell(rates)]
        parameters = _parameters(point[None], rates, np.zeros(rates.pieces))
        return Fit(self, training, parameters, cuts * training.horizon, limiting)

    def around(self, fit: Fit) -> Around:
        """The arm's coefficient stays 0, and a rate that continues another moves with it."""
        cell = _fitted_cell(self._likelihood(fit.training)[1])
        beta = fit.parameters["beta"]

        def moved(steps: Floats) -> Fit:
            log_rates = fit.parameters["log_rates"] + steps[:, cell.reshape(2, -1)]
            coefficients = beta + np.pad(steps[:, len(cell) :], ((0, 0), (1, 0)))
            return replace(fit, parameters={"beta": coefficients, "log_rates": log_rates})

        return Around(len(cell) + beta.size - 1, moved, range(len(cell)))

    @override
    def mode(self, training: Training) -> Fit:
        return self._at_the_mode(training, *self._likelihood(training))

    def mode_of_totals(self, training: Training[RecurrentEvents]) -> Fit:
        """The mode of a constant rate from each subject's total, without the dates that were drawn for its events."""
        no_cuts = np.empty(0)
        return self._at_the_mode(training, no_cuts, RatesOfTotals(training.episodes, no_cuts, training.horizon, True))

    def _at_the_mode(self, training: Training, cuts: Floats, rates: ArmRates) -> Fit:
        prior = self._prior(training, cuts, rates)
        point = prior.origin + prior.axes @ _mode(rates, prior)
        return Fit(self, training, _parameters(point[None], rates, _shares(cuts)), cuts * training.horizon)

    def change_in_effect(self, training: Training) -> tuple[float, int]:
        """Wald's statistic for a constant effect, and its degrees of freedom. The prior makes it conservative."""
        cuts, rates = self._likelihood(training)
        prior = self._prior(training, cuts, rates)
        mode = _mode(rates, prior)
        steps = slice(2 + len(cuts), 2 + 2 * len(cuts))
        covariance = np.linalg.inv(rates.along(prior.origin, prior.axes)(mode)[2] + np.eye(rates.size))
        return float(mode[steps] @ np.linalg.solve(covariance[steps, steps], mode[steps])), len(cuts)

    @override
    def graph(self, training: Training) -> Packed:
        cuts, rates = self._likelihood(training)
        prior = self._prior(training, cuts, rates)
        # NUTS moves z, which has the same prior in other coordinates: those in which the posterior is near N(0, I).
        mode = single_precision(_mode(rates, prior))
        information, rotation = np.linalg.eigh(single_precision(rates.along(prior.origin, prior.axes)(mode)[2]))
        sd = np.sqrt(1 + np.maximum(information, 0))
        origin, axes = single_precision(prior.origin + prior.axes @ mode), single_precision(prior.axes @ rotation / sd)

        pieces = padded_size(rates.pieces, 12)
        width = padded_size(rates.x.shape[1], 4)
        size = 2 * pieces + width + rates.recurrent
        places = np.r_[: rates.pieces, pieces : pieces + rates.pieces, 2 * pieces : 2 * pieces + rates.x.shape[1]]
        spread = np.eye(size)[:, np.r_[places, size - 1] if rates.recurrent else places]
        fixed = {
            "origin": spread @ origin, "axes": pad(spread @ axes, size),
            "sufficient": spread[:, : len(places)] @ rates.sufficient,
            "mean": pad(-sd * (mode @ rotation), size), "sd": np.r_[sd, np.ones(size - len(sd))],
        }  # fmt: skip
        stays: dict[str, Any] = {
            "x": pad(rates.x, width),
            "exposure": pad(rates.exposure, pieces),
            "treated": rates.treated,
        }
        if rates.recurrent:
            # What belongs to subjects fills the first rows.
            spare = (0, len(rates.subject) - len(rates.count))
            stays |= {"subject": rates.subject, "count": np.pad(rates.count, spare)}
            stays["importance"] = np.pad(rates.importance, spare)
            fixed |= table_of_counts(rates.count, rates.importance)
        else:
            stays["exposure"] *= rates.importance[rates.subject, None]
        if (windows := rates.windows) is not None:
            in_windows: dict[str, Any] = {
                "x": pad(windows.x[:, 1:], width),
                "exposure": pad(rates.window_exposure, pieces),
            }
            in_windows["treated"] = 1.0 * (windows.x[:, 0] > 0)
            stays = with_window_rows(_summed_by_covariates(stays), in_windows, windows.window, windows.weight)

        def parameters(draws: Parameters) -> Parameters:
            return _parameters(origin + draws["z"][:, : rates.size] @ axes.T, rates, _shares(cuts))

        return Packed(self, training, _declare, stays, fixed, prior.words, parameters, cuts * training.horizon)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        return fit.episode_log_likelihood(rows)

    @override
    def reported(self, fit: Fit) -> Parameters:
        named = fit.coefficients()
        effects = fit.effect_by_piece()
        control = fit.parameters["log_rates"][:, 1] - fit.parameters["beta"][:, :1] / 2 - np.log(fit.training.horizon)
        for k, start in enumerate((0, *fit.support)):
            named[f"log rate, control, piece {k + 1} (from {start:.4g})"] = control[:, k]
            if len(fit.support):
                named[f"log {self.effect_words}, piece {k + 1} (from {start:.4g})"] = effects[:, k]
        return named | ({"frailty variance": fit.parameters["frailty"]} if "frailty" in fit.parameters else {})

    def _likelihood(self, training: Training) -> tuple[Floats, ArmRates]:
        """With the cuts, in horizons. A piece that nobody enters is left out, and totals show no time course."""
        endpoint = training.endpoint_data
        episodes = training.episodes
        cuts = _default_cuts(training) if self.cuts is None else np.array(self.cuts, dtype=float) / training.horizon
        recurrent = isinstance(endpoint, RecurrentEvents)
        cuts = cuts[:0] if recurrent and endpoint.times is None else cuts
        cuts = cuts[cuts * ON_THE_CUT < episodes.exit.max() / training.horizon]
        return cuts, ArmRates(episodes, cuts, training.horizon, recurrent)

    def _prior(self, training: Training, cuts: Floats, rates: ArmRates) -> _Prior:
        beta_mean, beta_sd, words = coefficient_priors(self, training)
        level = (0.0 if rates.recurrent else DEFAULT_LOG_HAZARD, DEFAULT_SD)
        per_effect = 0.0
        if self.median_survival is not None:
            log_median, sd = self.median_survival.normal(on_log=True)
            level = (np.log(np.log(2) * training.horizon) - log_median, sd)
            per_effect = 0.5
        if rates.recurrent:
            words |= {"mean count at the horizon": f"Normal(0, {DEFAULT_SD}) on the log"} | FRAILTY_IN_WORDS
        else:
            words |= describe_level(self.median_survival, "horizon × geometric mean rate")
        steps = []
        for name, stated in (("rate", self.baseline_change), (self.effect_words, self.effect_change)):
            steps += [stated.normal(on_log=True) if stated else (0, _STEP_SD)] * len(cuts)
            if len(cuts):
                each = stated.describe(on_log=True) if stated else f"Normal(0, {_STEP_SD:g}) on the log"
                places = listing((f"{cut:.4g}" for cut in cuts * training.horizon), 12)
                words[f"change in the {name} at a cut"] = f"{each} (cuts: {places})"
        # Both walks average to 0 over the time to the horizon, so the level and the effect are averages.
        walk = np.tril(np.ones((rates.pieces, len(cuts))), -1)
        walk -= _shares(cuts) @ walk
        ones = np.ones((rates.pieces, 1))
        arms = [np.hstack([ones, (side + per_effect) * ones, walk, side * walk]) for side in (0.5, -0.5)]
        linear = np.eye(rates.size)
        linear[: 2 * rates.pieces, : 2 * rates.pieces] = np.vstack(arms)
        coefficients = list(zip(beta_mean, beta_sd, strict=True))
        frailty = [LOG_FRAILTY_PRIOR] if rates.recurrent else []
        mean, sd = np.array([level, coefficients[0], *steps, *coefficients[1:], *frailty]).T
        return _Prior(linear @ mean, linear * sd, words)


class FlexibleRate(Flexible):
    """What `Flexible` is for a count."""

    kinds: ClassVar[tuple[str, ...]] = ("count",)
    effect: ClassVar[str] = "rate_ratio"
    _unused: ClassVar[tuple[str, ...]] = ("hazard_ratio", "median_survival")


def _default_cuts(training: Training) -> Floats:
    """In horizons. A schedule shows nothing of the time within a stretch, so its cuts are at assessments."""
    endpoint = training.endpoint_data
    if not isinstance(endpoint, EventTime) or endpoint.schedule is None:
        return _CUTS
    assessments = np.array(endpoint.schedule.assessments) / training.horizon
    nearest = assessments[np.abs(assessments[:, None] - _CUTS).argmin(axis=0)]
    by_the_horizon = assessments[assessments <= 1]
    return np.union1d(nearest, by_the_horizon) if len(by_the_horizon) < len(_CUTS) else np.unique(nearest)


def _summed_by_covariates(stays: Mapping[str, Any]) -> dict[str, Any]:
    """Stays with one arm and the same covariates enter the likelihood by their total exposure alone."""
    terms = single_precision(np.column_stack([stays["treated"], stays["x"]]))
    _, first, kind = np.unique(terms, axis=0, return_index=True, return_inverse=True)
    exposure = np.zeros((len(first), stays["exposure"].shape[1]))
    np.add.at(exposure, kind.ravel(), stays["exposure"])
    return {"x": stays["x"][first], "exposure": exposure, "treated": stays["treated"][first]}


def _shares(cuts: Floats) -> Floats:
    """Each piece's share of the time to the horizon."""
    return time_in_pieces(np.array(1.0), cuts)


def _fitted_cell(rates: ArmRates) -> Ints:
    """Whose rate each cell has: its own or, where nobody in its arm gets so far, the last one's before it."""
    cells = np.arange(2 * rates.pieces)
    entered = (rates.cell_events > 0) | (rates.cell_exposure >= 1e-9) | (cells % rates.pieces == 0)
    return np.maximum.accumulate(np.where(entered, cells, 0))


def _mode(rates: ArmRates, prior: _Prior) -> Floats:
    likelihood, identity = rates.along(prior.origin, prior.axes), np.eye(rates.size)

    def posterior(u: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, information = likelihood(u)
        return value - float(u @ u) / 2, gradient - u, information + identity

    crude = np.log((rates.cell_events.sum() + 0.5) / rates.cell_exposure.sum())
    start = identity[0] * (crude - prior.origin[: 2 * rates.pieces].mean()) / prior.axes[0, 0]
    return newton.maximise(posterior, start)[0]


def _parameters(points: Floats, rates: ArmRates, shares: Floats) -> Parameters:
    """The arm's coefficient is its mean effect by `shares`; `log_rates`, per horizon, hold the rest."""
    cells = 2 * rates.pieces
    log_rates = points[:, :cells].reshape(-1, 2, rates.pieces)
    effect = (log_rates[:, 0] - log_rates[:, 1]) @ shares
    log_rates = np.clip(log_rates - effect[:, None, None] * np.array([[0.5], [-0.5]]), _LOG_OF_NOTHING, 100)
    parameters = {"beta": np.column_stack([effect, points[:, cells : len(rates.sufficient)]]), "log_rates": log_rates}
    return parameters | ({"frailty": np.exp(np.maximum(points[:, -1], LEAST_LOG_FRAILTY))} if rates.recurrent else {})


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    (pieces,) = shapes["exposure"]
    (width,) = shapes["x"]
    point = data["origin"] + data["axes"] @ normal(pm, "z", data["mean"], data["sd"], shapes["origin"][0])
    rates = pm.math.exp(point[: 2 * pieces])
    treatment = rates[:pieces] @ data["exposure"]
    control = rates[pieces:] @ data["exposure"]
    risk = pm.math.exp(point[2 * pieces : 2 * pieces + width] @ data["x"])
    mean = risk * (data["treated"] * treatment + (1 - data["treated"]) * control)
    at_events = (data["sufficient"] * point).sum()
    if "window" in data:
        return at_events - (data["ordinary"] * mean).sum() + window_log_likelihood(pm, data, mean)
    if "beyond" not in data:
        return at_events - mean.sum()
    total = pm.math.zeros_like(mean)[data["subject"].astype("int64")].inc(mean)
    frailty = pm.math.exp(point[-1])
    each = data["importance"] * (data["count"] + 1 / frailty) * pm.math.log(1 + frailty * total)
    return at_events + rising_factorials(pm, data, shapes, frailty) - each.sum()
