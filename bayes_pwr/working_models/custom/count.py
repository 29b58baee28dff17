"""A user's own model of a count: events at a constant rate, which may differ between subjects in ways not recorded.

The rest of a count that was cut short needs a process, and not only a law of totals. This one is a mixed Poisson
process: Grandell (1997), Mixed Poisson Processes. Under `history`, other layers multiply its rate.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Gap, RecurrentEvents
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.latent_classes import ClassCurves, LatentClasses
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.custom.base import Custom, CustomFit, Draws
from bayes_pwr.working_models.custom.graph import CustomGraph
from bayes_pwr.working_models.families.frailty import LARGEST_LOG_RATE
from bayes_pwr.working_models.intensity import Intensity
from bayes_pwr.working_models.layer_data import LayerData
from bayes_pwr.working_models.training import Training

# A frailty variance this small is Poisson for every purpose.
_LEAST_VARIANCE = 1e-8
_LEAST_RATE = 1e-300


@dataclass(frozen=True)
class EventRate:
    """The law of a count. A subject's events come at random, at `rate` × their frailty × their class's multiple.

    Parameters
    ----------
    rate : array
        The events that are expected in one horizon, as (draws, subjects).
    frailty_variance : float or array
        The variance of a gamma frailty with mean 1, as (draws,). It makes the count negative binomial.
    multiples, chances : list, optional
        For each of some classes of subject, what it multiplies the rate by, and the chance of being in it. Each entry
        is a number, or is (draws, 1) or (draws, subjects). A zero-inflated count has the multiples [0, 1].
    """

    rate: ArrayLike
    frailty_variance: ArrayLike = 0.0
    multiples: Any = (1.0,)
    chances: Any = (1.0,)


class _Law(NamedTuple):
    """An `EventRate` that has been checked."""

    rate: Floats
    variance: Floats
    classes: LatentClasses


@dataclass(frozen=True, kw_only=True)
class CustomCount(Custom):
    """A model of your own for a count. Subclass it, set `name`, and write `build` and `event_rate`."""

    kinds: ClassVar[tuple[str, ...]] = ("count",)
    effect: ClassVar[str] = "rate_ratio"
    predicts_by: ClassVar[str] = "event_rate"

    def build(self, data: LayerData) -> Any:
        """The `pymc.Model` of `data.count` in `data.exposure`. Under `history` the exposure is a PyMC vector."""
        raise InputError(f"The custom model '{self.name}' needs a `build` method.")

    def event_rate(self, draws: Draws, data: LayerData) -> EventRate:
        """The same law in NumPy. `draws` holds the model's variables by name, with the draw as the first axis."""
        raise InputError(f"The custom model '{self.name}' needs an `event_rate` method.")

    def law_of(self, fit: CustomFit, data: LayerData) -> _Law:
        """The user's `event_rate`, checked."""
        place = self.place("event_rate")
        given = self.call("event_rate", fit.parameters, data)
        if not isinstance(given, EventRate):
            raise InputError(f"{place} must return an EventRate, not a {type(given).__name__}.")
        shape = (fit.n_draws, len(data))
        rate = self.checked("event_rate", given.rate, "draws, subjects", shape)
        variance = given.frailty_variance
        if np.ndim(variance) == 0:
            variance = np.full(fit.n_draws, variance)
        variance = self.checked("event_rate", variance, "draws", (fit.n_draws,))

        multiples = self._by_class(given.multiples, shape)
        chances = self._by_class(given.chances, shape)
        if multiples.shape != chances.shape:
            raise InputError(f"{place} must give as many `chances` as `multiples`.")
        named = {"rate": rate, "frailty_variance": variance, "multiples": multiples, "chances": chances}
        for name, values in named.items():
            if (values < 0).any():
                raise InputError(f"{place} gave a negative number in `{name}`. Give it as it is, not as a logarithm.")
        if not np.allclose(chances.sum(axis=2), 1):
            raise InputError(f"{place} gave `chances` that do not sum to 1 for each draw and subject.")
        rate = np.clip(rate, _LEAST_RATE, np.exp(LARGEST_LOG_RATE))
        return _Law(rate, np.maximum(variance, _LEAST_VARIANCE), LatentClasses(multiples, chances))

    def _by_class(self, entries: Any, shape: tuple[int, int]) -> Floats:
        """(draws, subjects, classes), from an entry for each class."""
        by_class = []
        for entry in entries:
            if np.shape(entry) in ((), (shape[0], 1)):
                entry = np.broadcast_to(entry, shape)
            by_class.append(self.checked("event_rate", entry, "draws, subjects", shape))
        return np.stack(by_class, axis=2)

    @override
    def graph(self, training: Training[RecurrentEvents]) -> CustomGraph:
        return _CountGraph(self, training)

    @override
    def curves(self, fit: Fit, gap: Gap) -> ClassCurves:
        assert isinstance(fit, CustomFit)
        law = self.law_of(fit, fit.data(gap.x))
        rate = law.rate / fit.training.horizon
        seen_until = np.maximum(gap.start, 0)
        further = rate * np.exp(gap.shift) * np.maximum(gap.end - seen_until, 0)
        return ClassCurves(gap.events, rate * seen_until, further, law.variance[:, None], law.classes)

    @override
    def intensity(self, fit: Fit) -> Intensity:
        assert isinstance(fit, CustomFit)
        variance = self.law_of(fit, fit.data(fit.training.x[:1])).variance
        no_cuts = np.empty(0)
        return _OwnRate(no_cuts, np.zeros((fit.n_draws, 2, 1)), np.ones(fit.n_draws), variance, model=self, fit=fit)

    @override
    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        return fit.episode_log_likelihood(rows)

    @override
    def log_likelihood_of(self, fit: CustomFit, data: LayerData) -> Floats:
        law = self.law_of(fit, data)
        expected = law.rate * data.exposure
        over_classes = law.classes.log_mean(data.count, expected, law.variance[:, None])
        return data.count * np.log(expected) - gammaln(data.count + 1) + over_classes

    @override
    def log_ratio_of_arms(self, fit: CustomFit, x: Floats) -> Floats:
        law = self.law_of(fit, fit.data(x))
        mean = law.rate * (law.classes.multiples * law.classes.chances).sum(axis=2)
        return np.log(mean[:, 0] / mean[:, 1])

    @override
    def require_valid(self, fit: CustomFit, x: Floats) -> None:
        self.law_of(fit, fit.data(x))


class _CountGraph(CustomGraph):
    """Under `history`, a stretch of follow-up at twice the rate counts as one of twice the exposure.

    Given the total in that exposure, each event falls in a stretch with a chance in proportion to its part of it.
    """

    @override
    def model_to_sample(self, pm: Any) -> Any:
        if self.training.split is None:
            return super().model_to_sample(pm)

        episodes = self.training.episodes
        history = episodes.x[episodes.stay, len(self.training.columns) :]
        length = episodes.share * (episodes.exit - episodes.entry) / self.training.horizon
        terms = self.likelihood_terms(pm, self.data)
        with pm.Model() as model:
            log_ratio = pm.math.zeros(len(length))
            if self.history_names:
                log_ratio = history @ self.log_ratios_of_history(pm, model)
            exposure = pm.math.zeros(len(self.data))[episodes.owner].inc(length * pm.math.exp(log_ratio))
            self._build_within(pm, replace(self.data, exposure=exposure))

            of_totals = terms.by_subject(pm, model)
            of_dates = (episodes.weight * episodes.events * log_ratio).sum()
            of_dates -= (episodes.importance * self.data.count * pm.math.log(exposure)).sum()
            pm.Potential("dates_and_weights", of_dates + ((episodes.importance - 1) * of_totals).sum())
        return model

    def _build_within(self, pm: Any, data: LayerData) -> None:
        """Let `build` add its variables to the model that is open."""
        try:
            self.model.pymc_model(pm, data)
        except InputError as error:
            remedy = "Under `history`, `data.exposure` is a PyMC vector, so give it to pm.math and not to NumPy."
            raise InputError(f"{error} {remedy}") from error


@dataclass(frozen=True, kw_only=True)
class _OwnRate(Intensity):
    """A baseline rate and latent classes for each subject, from their covariates."""

    model: CustomCount
    fit: CustomFit

    def _law(self, x: Floats) -> _Law:
        return self.model.law_of(self.fit, self.fit.data(x))

    @override
    def log_baseline(self, time: Floats, x: Floats) -> Floats:
        return np.log(self._law(x).rate)

    @override
    def baseline_between(self, entry: Floats, exit_: Floats, x: Floats) -> Floats:
        return self._law(x).rate * (exit_ - entry)

    @override
    def classes(self, x: Floats) -> LatentClasses:
        return self._law(x).classes

    @override
    def tabulated(self, x: Floats) -> tuple[Intensity, Ints]:
        log_rates = np.log(self._law(x).rate)[:, :, None]
        return Intensity(self.cuts, log_rates, self.shape, self.frailty), np.arange(len(x))
