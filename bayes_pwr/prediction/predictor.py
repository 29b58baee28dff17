"""The interface between working models and the estimators."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.working.base import Fit, WorkingModel
from bayes_pwr.working.training import Training

Tasks = Mapping[int, tuple[WorkingModel, Training]]
# Finds parameters: by maximum likelihood, by NUTS, or from the priors.
Fitter = Callable[[Tasks], Mapping[int, Fit]]
# By endpoint, a shift in each subject's linear predictor over the unseen part of their outcome.
Departure = Mapping[int, Floats] | None


class Predictor(Protocol):
    @property
    def fits(self) -> Mapping[int, Fit]: ...

    def complete(self, cohort: Cohort, draws: Ints, rng: np.random.Generator, departure: Departure = None) -> Completed:
        """The cohort with its unseen part drawn, once for each of these draws of the parameters."""

    def expected(self, cohort: Cohort, draw: int = 0, weights: Floats | None = None) -> Tally:
        """(strata, layers): the mean tally of all completions at one draw, where `integration.obstacle` finds none."""

    def with_fits(self, fits: Mapping[int, Fit]) -> "Predictor":
        """The same kind of predictor from other fits."""

    def is_quick(self, cohort: Cohort) -> bool:
        """Whether `expected` exists and takes linear time."""


class OutcomeModel(Protocol):
    def fit(self, training: Cohort, endpoints: Sequence[int], fitter: Fitter) -> Predictor:
        """`training` need not be the cohort that is later completed."""


def maximum_likelihood(tasks: Tasks) -> dict[int, Fit]:
    return {e: model.maximise(training) for e, (model, training) in tasks.items()}
