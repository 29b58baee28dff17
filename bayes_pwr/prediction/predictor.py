"""The interface between working models and the estimators."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.working_models.base import Fit, WorkingModel
from bayes_pwr.working_models.training import Training

if TYPE_CHECKING:
    from bayes_pwr.cohort.completion import Completion
    from bayes_pwr.prediction.forward_simulation.simulator import ForwardSimulator

SUBJECT_DRAWS_AT_ONCE = 40_000

Models = Sequence[WorkingModel] | Mapping[int, WorkingModel]  # by endpoint
Tasks = Mapping[int, tuple[WorkingModel, Training]]
# Finds parameters: by maximum likelihood, by NUTS, or from the priors.
Fitter = Callable[[Tasks], Mapping[int, Fit]]


class Predictor(Protocol):
    """Fitted working models, as the estimators use them."""

    @property
    def fits(self) -> Mapping[int, Fit]:
        """The fitted models, by endpoint."""

    def complete(self, cohort: Cohort, draws: Ints, rng: np.random.Generator, with_paths: bool = False) -> "Completion":
        """The cohort with its unseen part drawn, once for each of these draws of the parameters.

        Paths need fits of all that the cohort has `modelled_for_paths`.
        """

    def simulators(self, cohort: Cohort) -> "list[ForwardSimulator]":
        """What draws the cohort's unseen part forward in time, where anything does."""

    def expected(self, cohort: Cohort, draw: int = 0, weights: Floats | None = None) -> Tally:
        """(strata, layers): the mean tally of all completions at one draw, where the predictor `has_curves`."""

    def with_fits(self, fits: Mapping[int, Fit]) -> "Predictor":
        """The same kind of predictor from other fits."""

    def has_curves(self, cohort: Cohort) -> bool:
        """Whether `expected` exists."""

    def is_quick(self, cohort: Cohort) -> bool:
        """Whether `expected` exists and takes linear time."""


class OutcomeModel(Protocol):
    """Working models that have yet to be fitted."""

    def fit(self, training: Cohort, endpoints: Sequence[int], fitter: Fitter) -> Predictor:
        """`training` need not be the cohort that is later completed."""


def for_paths(predictor: Predictor, model: OutcomeModel, cohort: Cohort, fitter: Fitter) -> Predictor:
    """The predictor, with a model of any score that is known at the horizon but has gaps before it."""
    lacking = set(cohort.modelled_for_paths) - set(cohort.modelled) - set(predictor.fits)
    if not lacking:
        return predictor
    with_all = model.fit(cohort, cohort.modelled_for_paths, fitter)
    return with_all.with_fits({**with_all.fits, **predictor.fits})


def posterior_modes(tasks: Tasks) -> dict[int, Fit]:
    """A fitter that gives each model's quick fit, which is at its posterior mode where it has one."""
    return {e: model.mode(training) for e, (model, training) in tasks.items()}


def maximum_likelihood(tasks: Tasks) -> dict[int, Fit]:
    """A fitter that gives each model's maximum-likelihood fit."""
    return {e: model.maximise(training) for e, (model, training) in tasks.items()}
