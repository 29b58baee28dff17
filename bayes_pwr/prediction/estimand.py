"""Who is compared, with what weights, and on which outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.cohort.sampling_design import sums_within
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.prediction import integration
from bayes_pwr.prediction.predictor import Predictor
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.families.custom import CustomModel
from bayes_pwr.working_models.families.series import is_series


@dataclass(frozen=True)
class Integrated:
    """A cohort that is completed with curves, not with drawn outcomes."""

    predictor: Predictor
    cohort: Cohort
    draws: Ints

    def select(self, draws: Bools) -> "Integrated":
        """Only these draws."""
        return replace(self, draws=self.draws[draws])

    def tally(self, weights: Floats | None = None) -> Tally:
        """The expected wins and losses at each draw of the parameters, with that draw's weights."""
        rows = [None] * len(self.draws) if weights is None else list(weights)
        return Tally.stack([self.predictor.expected(self.cohort, d, w) for d, w in zip(self.draws, rows, strict=True)])


class Estimand:
    """The conditional estimand: the trial's own subjects, with all that was observed of them."""

    plug_in = "plug-in"
    keeps_observed = True

    def population(self, cohort: Cohort) -> Cohort:
        """The subjects who are compared."""
        return cohort

    def complete(
        self, predictor: Predictor, population: Cohort, draws: Ints, rng: np.random.Generator
    ) -> Completed | Integrated:
        """The population's outcomes at each of these draws of the parameters."""
        return predictor.complete(population, draws, rng)

    def weights(self, population: Cohort, draws: int, rng: np.random.Generator, widening: float = 1.0) -> Floats:
        """Draws of the subjects' weights, as (draws, subjects), summing to 1 in each arm of each stratum.

        A matched set's own weight goes with its treated subjects. `widening` multiplies the variance that clusters
        give.
        """
        if (discounts := population.sampling_design.discounts) is not None:
            # A small discount's draw can underflow, and may be all that a stratum has.
            return population.scaled(np.maximum(rng.standard_gamma(discounts, (draws, len(discounts))), 1e-100))
        if population.clusters is None:
            return population.balanced(_bayesian_bootstrap(population.cell, draws, rng))
        drawn = population.clusters.weights(draws, rng, widening)
        if population.sampling_design.matched:
            drawn /= (drawn @ (population.shares * population.treated))[:, None]
            return population.given_weights * np.where(population.treated, drawn, 1.0)
        return population.balanced(population.scaled(drawn * population.given_weights))

    def require(self, population: Cohort, models: Sequence[WorkingModel]) -> None:
        """Refuse what this estimand cannot do."""

    def notes(self, population: Cohort) -> list[str]:
        """What a reader is told of this estimand."""
        return []


class Standardised(Estimand):
    """Every subject once in each arm, with nothing observed."""

    plug_in = "standardised plug-in"
    keeps_observed = False

    @override
    def population(self, cohort: Cohort) -> Cohort:
        twice = cohort.take(np.tile(np.arange(len(cohort)), 2))
        endpoint_data = tuple(endpoint.blank() for endpoint in twice.endpoint_data)
        return replace(
            twice, treated=np.arange(len(twice)) < len(cohort), endpoint_data=endpoint_data, dropout_assumptions=None
        )

    @override
    def complete(self, predictor: Predictor, population: Cohort, draws: Ints, rng: np.random.Generator) -> Integrated:
        return Integrated(predictor, population, draws)

    def weights(self, population: Cohort, draws: int, rng: np.random.Generator, widening: float = 1.0) -> Floats:
        """Both arms share one weighted population of covariates."""
        return np.tile(_bayesian_bootstrap(population.stratum[population.treated], draws, rng), 2)

    @override
    def require(self, population: Cohort, models: Sequence[WorkingModel]) -> None:
        for key in population.sampling_design.keys:
            raise UnsupportedError(f"The standardised estimand cannot use `{key}`. The default estimand can.")
        cause = integration.obstacle(population)
        for e in population.modelled:
            if isinstance(models[e], CustomModel):
                cause = f"the custom model '{models[e].name}' has no closed-form curves"
            if is_series(population.endpoint_data[e], models[e]):
                cause = f"layer '{population.endpoint_data[e].name}' has visits, a baseline or a flexible model"
        if cause:
            others = "The bayes method's default estimand can."
            raise UnsupportedError(f"The standardised estimand cannot do this exactly: {cause}. {others}")

    @override
    def notes(self, population: Cohort) -> list[str]:
        words = "takes every outcome from the working models and treats layers as independent given the covariates"
        note = f"The standardised estimand {words}. Its interval holds only if they are right."
        return [note, *integration.caveats(population)]


ESTIMANDS = {"conditional": Estimand(), "standardised": Standardised()}


def _bayesian_bootstrap(groups: Ints, draws: int, rng: np.random.Generator) -> Floats:
    """Dirichlet(1, ..., 1) weights within each group."""
    weights = rng.standard_exponential((draws, len(groups)))
    return weights / sums_within(groups, weights)
