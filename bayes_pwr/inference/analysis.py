"""A trial with its sampled working models: the source of posterior draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError, UnsupportedError, require_choice
from bayes_pwr.inference import exactness, model_checks
from bayes_pwr.inference.record import NO_INTERVAL
from bayes_pwr.inference.scoring import dirichlet_weights, equal_weights, tally_known
from bayes_pwr.inference.success import SuccessRule
from bayes_pwr.inference.unseen import Unseen, follows_count, modelled_endpoints
from bayes_pwr.inference.win_ratio_prior import WinRatioPrior
from bayes_pwr.pairs.statistics import Tally, concatenate, mostly_single_pairs, stack
from bayes_pwr.running import check_settings, child_seed, map_threads, stream, track
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.base import Fit, WorkingModel
from bayes_pwr.working.custom import CustomModel
from bayes_pwr.working.sample import select_sample
from bayes_pwr.working.sampler import Sampling, sample_posterior

ESTIMANDS = ("conditional", "standardised")
# Each use of randomness has a stream of its own.
MODELS, DRAWS, STEP_ONE, INDUCED, CHECKS, STACKING = range(6)
_SUBJECT_DRAWS_AT_ONCE = 40_000


@dataclass(frozen=True)
class Settings:
    models: tuple[WorkingModel, ...]
    fit_on: str
    estimand: str
    prior: WinRatioPrior | None
    success: SuccessRule | None
    sampling: Sampling
    seed: int
    workers: int | None
    progress: bool

    def __post_init__(self) -> None:
        require_choice("fit_on", self.fit_on, model_checks.FIT_ON)
        require_choice("estimand", self.estimand, ESTIMANDS)
        check_settings(self.seed, self.workers)
        for name, value, kind in (
            ("prior", self.prior, WinRatioPrior),
            ("success", self.success, SuccessRule),
        ):
            if value is not None and not isinstance(value, kind):
                raise InputError(f"`{name}` must be a {kind.__name__}, not {value!r}.")

    @property
    def standardised(self) -> bool:
        return self.estimand == "standardised"

    def label(self, text: str) -> str | None:
        return text if self.progress else None


@dataclass(frozen=True)
class Analysis:
    trial: Trial
    settings: Settings
    fits: Mapping[int, Fit]
    sampler_statistics: Mapping[int, Mapping[str, np.ndarray]]
    shifts: Mapping[int, Floats] | None = None
    _batches: dict[int, tuple[Tally, Tally]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def sample(cls, trial: Trial, settings: Settings) -> "Analysis":
        """Step 1: the working models' parameters, from PyMC."""
        data = trial._data
        exactness.require_horizon(data, "bayes")
        settings.sampling.require_room(data)
        if settings.prior is not None and not _has_interval(data, settings):
            raise UnsupportedError(f"A prior on the win ratio cannot be used. {NO_INTERVAL}")
        endpoints = modelled_endpoints(data)
        if settings.standardised:
            endpoints = every_model(data)
            _require_standardisable(data, [settings.models[e] for e in endpoints])
        samples = {e: select_sample(data, e, settings.fit_on) for e in endpoints}
        # Bad models and priors are refused before anything is compiled.
        for e, sample in samples.items():
            settings.models[e].graph_data(sample)
        fits, statistics = {}, {}
        for e in track(endpoints, len(endpoints), settings.label("Sampling working models") if endpoints else None):
            seed = child_seed(settings.seed, MODELS, e)
            fits[e], statistics[e] = sample_posterior(
                settings.models[e], samples[e], settings.sampling, seed, settings.workers
            )
        return cls(trial, settings, fits, statistics)

    @property
    def data(self) -> TrialData:
        return self.trial._data

    @property
    def divergences(self) -> dict[int, int]:
        return {e: int(statistics["diverging"].sum()) for e, statistics in self.sampler_statistics.items()}

    @property
    def has_interval(self) -> bool:
        return _has_interval(self.data, self.settings)

    @cached_property
    def unseen(self) -> Unseen:
        if self.settings.standardised:
            return Unseen.of_everyone(self.data, self.fits)
        return Unseen(self.data, self.fits, self.shifts)

    @cached_property
    def thinned(self) -> Ints:
        """The draws at which the earlier steps are also tallied on their own."""
        total = self.settings.sampling.total
        return np.arange(0, total, max(4, total // 1000))

    def batch(self, number: int = 0) -> Tally:
        """Flat-prior draws, one for each draw of the parameters. Every batch has new outcomes and weights."""
        return self._batch(number)[0]

    def unweighted(self) -> Tally:
        """The thinned draws of batch 0 without the Bayesian bootstrap."""
        return self._batch(0)[1]

    def _batch(self, number: int) -> tuple[Tally, Tally]:
        if number not in self._batches:
            self._batches[number] = self.draw(np.arange(self.settings.sampling.total), number)
        return self._batches[number]

    def draw(self, draws: Ints, number: int) -> tuple[Tally, Tally]:
        """Steps 2 to 4 at some draws of the parameters, with and without the Bayesian bootstrap."""
        size = max(1, _SUBJECT_DRAWS_AT_ONCE // len(self.data))
        starts = range(0, len(draws), size)
        split = np.isin(draws, self.thinned) & (number == 0) & (self.shifts is None)
        unseen, standardised = self.unseen, self.settings.standardised

        def work(start: int) -> tuple[Tally, Tally]:
            rng = stream(self.settings.seed, DRAWS, number, start)
            step = _standardised_draws if standardised else _completed_draws
            return step(unseen, draws[start : start + size], split[start : start + size], rng)

        label = self.settings.label("Drawing outcomes and weights") if number == 0 else None
        workers = 1 if standardised else self.settings.workers
        parts = list(track(map_threads(work, starts, workers), len(starts), label))
        return concatenate([part[0] for part in parts]), concatenate([part[1] for part in parts])


def _has_interval(data: TrialData, settings: Settings) -> bool:
    return settings.standardised or not mostly_single_pairs(data.sizes)


def every_model(data: TrialData) -> list[int]:
    return [e for e in range(len(data.outcomes)) if not follows_count(data, e)]


def _completed_draws(unseen: Unseen, draws: Ints, split: np.ndarray, rng: np.random.Generator) -> tuple[Tally, Tally]:
    data = unseen.data
    # Weights come first in the stream, so that they stay put when an assumption changes.
    weights = dirichlet_weights(data.cell, len(draws), rng)
    values = unseen.complete(draws, rng)
    weighted = tally_known(data, values, weights)
    if not split.any():
        return weighted, weighted.select(slice(0))
    equal = np.tile(equal_weights(data), (split.sum(), 1))
    return weighted, tally_known(data, [value[split] for value in values], equal)


def _standardised_draws(
    unseen: Unseen, draws: Ints, split: np.ndarray, rng: np.random.Generator
) -> tuple[Tally, Tally]:
    # Both arms share one weighted population of covariates.
    weights = np.tile(dirichlet_weights(unseen.data.stratum[unseen.data.treated], len(draws), rng), 2)
    weighted = stack([unseen.expected(draw, row) for draw, row in zip(draws, weights, strict=True)])
    return weighted, stack([unseen.expected(draw) for draw in draws[split]]) if split.any() else weighted.select(
        slice(0)
    )


def _require_standardisable(data: TrialData, models: list[WorkingModel]) -> None:
    cause = exactness.obstacle(Unseen.of_everyone(data, {}).data)
    for model in models:
        if isinstance(model, CustomModel):
            cause = f"the custom model '{model.name}' has no closed-form curves"
    if cause:
        raise UnsupportedError(
            f"The standardised estimand cannot do this exactly: {cause}. The bayes method's default estimand can."
        )
