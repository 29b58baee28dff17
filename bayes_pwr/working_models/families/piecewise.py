"""Piecewise-exponential proportional hazards, on pieces (a, b]."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EventTime, Gap
from bayes_pwr.errors import InputError, listing, require_number
from bayes_pwr.pairs.curves import HazardCurves
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.families.arm_rates import ArmRates
from bayes_pwr.working_models.families.weibull import DEFAULT_LOG_HAZARD, describe_level
from bayes_pwr.working_models.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal, pad, padded_size
from bayes_pwr.working_models.intensity import Intensity, Ramps, time_in_pieces
from bayes_pwr.working_models.prior import Prior
from bayes_pwr.working_models.training import Training
from bayes_pwr.working_models.windows import window_log_likelihood, with_window_rows

_EVENTS_PER_PIECE = 10
_MOST_DEFAULT_PIECES = 8
_STEP_SD = Prior(median=0.4, upper=1.6)


def _declare(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> Any:
    beta, linear = coefficients(pm, data, shapes)
    step_sd = pm.math.exp(normal(pm, "log_step_sd", *_STEP_SD.normal(on_log=True)))
    # Non-centred where the data say little, and centred by degrees where they say much: the same
    # prior, with no funnel at either end.
    spread = pm.math.sqrt(1 + step_sd**2 * data["information"])
    steps = normal(pm, "scaled_steps", 0, spread, shapes["basis"][0]) * step_sd / spread
    mean = data["mean"] + data["per_effect"] * beta[0] - (data["average"] * steps).sum()
    level = normal(pm, "level", mean, data["sd"])
    log_rates = pm.Deterministic("relative_log_rates", level + data["basis"] @ steps)
    hazard = pm.math.exp(linear) * (pm.math.exp(log_rates) @ data["expected"])
    at_events = (data["events"] * log_rates).sum()
    if "window" in data:
        ordinary = (data["event"] * linear - data["ordinary"] * hazard).sum()
        return at_events + ordinary + window_log_likelihood(pm, data, hazard)
    return at_events + (data["event"] * linear - hazard).sum()


@dataclass(frozen=True, kw_only=True)
class Piecewise(WorkingModel):
    """Proportional hazards that are constant in pieces of time.

    The posterior smooths the log rates with a random walk.

    Parameters
    ----------
    covariate_effects : dict of Prior
        By the name of a model column, a prior on its effect per unit, in the same measure as the treatment's.
    cuts : list of float, optional
        The times at which the hazard may change. By default they are quantiles of the event times.
    hazard_ratio : Prior, optional
        On the treatment's hazard over the control's.
    median_survival : Prior, optional
        Sets the control arm's average log rate to that of an exponential curve with this median.
    """

    name: ClassVar[str] = "piecewise"

    cuts: Sequence[float] | None = None
    hazard_ratio: Prior | None = None
    median_survival: Prior | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "cuts", checked_cuts(self.cuts))

    @property
    @override
    def label(self) -> str:
        return with_cuts(self.name, self.cuts)

    @override
    def for_history(self) -> WorkingModel:
        return self

    @override
    def intensity(self, fit: Fit) -> Intensity:
        log_rates = fit.parameters["log_rates"][:, None] + np.log(fit.training.horizon)
        return Intensity(fit.support / fit.training.horizon, log_rates.repeat(2, axis=1), np.ones(fit.n_draws))

    @override
    def maximise(self, training: Training[EventTime]) -> Fit:
        cuts, exposure, events, crude = self._pieces(training)
        if training.episodes.windows is not None:
            return self._maximise_with_windows(training, cuts, crude)
        # A piece with no events has the limiting rate 0 and tells nothing of the coefficients.
        live = events > 0
        x, log_rates = training.episodes.x, np.full(len(events), -np.inf)
        exposure, counts, event_sum = exposure[:, live], events[live], _events_by_stay(training) @ x

        def profile(beta: Floats) -> tuple[float, Floats, Floats]:
            risk = np.exp(x @ beta)
            totals = risk @ exposure
            hazard = risk * (exposure @ (counts / totals))
            means = (x.T * risk) @ exposure / totals
            information = newton.weighted_square(x, hazard) - (means * counts) @ means.T
            return float(event_sum @ beta - counts @ np.log(totals)), event_sum - hazard @ x, information

        beta = np.zeros(x.shape[1])
        limiting = True
        if live.any():
            beta, limiting = newton.maximise(newton.within_range(profile, x), beta)
            log_rates[live] = np.log(counts / (np.exp(x @ beta) @ exposure))
        parameters = {"beta": beta[None], "log_rates": np.maximum(log_rates, crude - 300)[None]}
        return Fit(self, training, parameters, cuts, limiting or not live.all())

    def _maximise_with_windows(self, training: Training[EventTime], cuts: Floats, crude: float) -> Fit:
        """The rates then have no closed form. They are those of `ArmRates`, held in one ratio between the arms."""
        rates = ArmRates(training.episodes, cuts / training.horizon, training.horizon, recurrent=False)
        pieces = rates.pieces
        columns = training.x.shape[1]
        live = rates.cell_events.reshape(2, pieces).sum(axis=0) > 0
        own_rate = np.eye(pieces)[:, live]
        nothing = np.zeros((pieces, columns - 1))
        arms = [np.hstack([own_rate, np.full((pieces, 1), side), nothing]) for side in (0.5, -0.5)]
        axes = np.vstack([*arms, np.eye(live.sum() + columns)[live.sum() + 1 :]])
        start = np.where(live, crude, crude - 300)
        origin = np.r_[np.tile(start + np.log(training.horizon), 2), np.zeros(columns - 1)]
        point, limiting = newton.maximise(rates.along(origin, axes), np.zeros(axes.shape[1]))
        log_rates = start + own_rate @ point[:-columns]
        beta = point[-columns:]
        return Fit(self, training, {"beta": beta[None], "log_rates": log_rates[None]}, cuts, limiting or not live.all())

    @override
    def curves(self, fit: Fit, gap: Gap) -> HazardCurves:
        baseline = Ramps(fit.support, np.exp(fit.parameters["log_rates"]))
        return HazardCurves(gap.start, gap.end, fit.linear(gap.x) + gap.shift, baseline)

    @override
    def graph(self, training: Training[EventTime]) -> Regression:
        cuts, exposure, events, crude = self._pieces(training)
        size = padded_size(len(events))
        windows = training.episodes.windows
        weights = events + 0.5
        if windows is not None:
            ends = np.maximum.reduceat(windows.exit, np.unique(windows.window, return_index=True)[1])
            weights += np.bincount(np.searchsorted(cuts, ends), windows.weight, len(events))
        # The walk's steps are rotated to be independent under both the prior and, roughly, the data.
        walk = np.tril(np.ones((len(events), len(cuts))), -1)
        walk -= weights @ walk / weights.sum()
        information, rotation = np.linalg.eigh(newton.weighted_square(walk, weights))
        basis = walk @ rotation
        basis *= np.where(basis[0] < 0, -1, 1)
        share = time_in_pieces(np.array(training.horizon), cuts) / training.horizon
        mean = DEFAULT_LOG_HAZARD - np.log(training.horizon) - crude
        per_effect = 0.0
        sd = DEFAULT_SD
        if self.median_survival is not None:
            log_median, sd = self.median_survival.normal(on_log=True)
            mean = np.log(np.log(2)) - log_median - crude
            per_effect = 0.5
        subjects = {"x": training.episodes.x, "event": _events_by_stay(training)}
        subjects["expected"] = pad(exposure * np.exp(crude), size)
        if windows is not None:
            spent = time_in_pieces(windows.exit, cuts) - time_in_pieces(windows.entry, cuts)
            in_windows = {"x": windows.x, "expected": pad(spent * np.exp(crude), size)}
            subjects = with_window_rows(subjects, in_windows, windows.window, windows.weight)
        fixed = {"events": pad(events, size), "basis": pad(basis, size, both_axes=True)}
        fixed |= {"information": pad(information, size), "average": pad(share @ basis, size)}
        level = {"mean": mean, "per_effect": per_effect, "sd": sd}
        places = listing((f"{cut:.4g}" for cut in cuts), 12) or "none"
        priors = describe_level(self.median_survival, "horizon × geometric mean rate")
        priors["log rates"] = f"random walk (cuts: {places}); its SD {_STEP_SD.describe(on_log=True)}"

        def parameters(draws: Parameters) -> Parameters:
            log_rates = crude + draws["relative_log_rates"][:, : len(events)]
            return {"beta": draws["beta"], "log_rates": log_rates, "step_sd": np.exp(draws["log_step_sd"])}

        return Regression(self, training, _declare, subjects, fixed | level, priors, parameters, cuts)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        if fit.training.split is not None or fit.training.episodes.windows is not None:
            return fit.episode_log_likelihood(rows)
        time = fit.training.positive_time[rows]
        log_rates = fit.parameters["log_rates"]
        linear = fit.linear(fit.training.x[rows])
        log_hazard = linear + log_rates[:, np.searchsorted(fit.support, time)]
        cumulative = Ramps(fit.support, np.exp(log_rates)).cumulative(time)
        return fit.training.endpoint_data.event[rows] * log_hazard - np.exp(linear) * cumulative

    @override
    def reported(self, fit: Fit) -> Parameters:
        rates = fit.parameters["log_rates"].T
        named = {f"log rate, piece {k + 1} (from {start:.4g})": rates[k] for k, start in enumerate((0, *fit.support))}
        return fit.coefficients() | named | {"random-walk SD": fit.parameters["step_sd"]}

    def _pieces(self, training: Training[EventTime]) -> tuple[Floats, Floats, Floats, float]:
        """The cuts, each stay's time in each piece, each piece's events, and the crude log rate."""
        time = training.positive_time
        if self.cuts is None:
            event_times = np.sort(time[training.endpoint_data.event])
            pieces = np.clip(len(event_times) // _EVENTS_PER_PIECE, 1, _MOST_DEFAULT_PIECES)
            cuts = np.unique(event_times[-(-np.arange(1, pieces) * len(event_times) // pieces) - 1])
        else:
            cuts = np.array(self.cuts, dtype=float)
        # A piece that nobody enters has no data; the last rate continues instead.
        cuts = cuts[cuts < time.max()]
        episodes = training.episodes
        weight = training.episodes.weight
        events = np.bincount(np.searchsorted(cuts, episodes.exit), weight * episodes.events, len(cuts) + 1).astype(
            float
        )
        spent = time_in_pieces(episodes.exit, cuts) - time_in_pieces(episodes.entry, cuts)
        all_events = events.sum() + (0 if episodes.windows is None else episodes.windows.weight.sum())
        return cuts, episodes.by_stay(spent * weight[:, None]), events, float(np.log((all_events + 0.5) / time.sum()))


def _events_by_stay(training: Training) -> Floats:
    return training.episodes.by_stay(training.episodes.weight * training.episodes.events)


def checked_cuts(cuts: Sequence[float] | None) -> tuple[float, ...] | None:
    """The cuts as a tuple. They must be positive and increase."""
    if cuts is None:
        return None
    cuts = tuple(cuts)
    if len(cuts) > 100:
        raise InputError(f"A model has {len(cuts)} `cuts`. Use at most 100.")
    for previous, cut in zip((0, *cuts), cuts, strict=False):
        require_number("Each of the cuts, which must increase,", cut, above=previous)
    return cuts


def with_cuts(name: str, cuts: Sequence[float] | None) -> str:
    """A family's name, and its cuts if its user gave them."""
    return name if cuts is None else f"{name}, cuts at {listing(f'{cut:g}' for cut in cuts) or 'no time'}"
