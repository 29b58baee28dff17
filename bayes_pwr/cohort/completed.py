"""The completed trial: every outcome at the horizon, whether seen or drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.pairs import blocks, pairwise
from bayes_pwr.pairs.curves import Law
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import Tally


@dataclass(frozen=True)
class Completed:
    """Some draws of a cohort in which every outcome is known."""

    cohort: Cohort
    outcomes: Sequence[Floats]  # by endpoint, (draws, subjects); infinity if event-free, NaN if nonexistent

    def select(self, draws: Bools) -> "Completed":
        """Only these draws."""
        return Completed(self.cohort, [outcome[draws] for outcome in self.outcomes])

    def tally(self, weights: Floats | None = None) -> Tally:
        """(draws, strata, layers), under subject weights (draws, subjects) that are by default the cohort's own."""
        cohort = self.cohort
        rules = self.cohort.layers
        draws = len(self.outcomes[0])
        weights = np.tile(cohort.point_weights, (draws, 1)) if weights is None else weights
        # Each draw of each stratum is one more group.
        group = np.arange(draws)[:, None] * cohort.n_strata + cohort.stratum
        n_groups = draws * cohort.n_strata
        if blocks.factorises(rules):
            laws = [Law(outcome.ravel()) for outcome in self.outcomes]
            treated = np.tile(cohort.treated, draws)
            win, loss = blocks.propagate(laws, rules, treated, weights.ravel(), group.ravel(), n_groups)
        else:
            own, shares = pairwise.score_draws(rules, self.outcomes, *cohort.arms, cohort.stratum, weights)
            group = np.take_along_axis(group, own, axis=1).ravel()
            sums = np.array([[np.bincount(group, layer.ravel(), n_groups) for layer in side] for side in shares])
            # In the layout that a saved result has, so that pooling it again gives the same last digit.
            win, loss = orient(rules, *np.ascontiguousarray(sums.swapaxes(1, 2)))
        shape = (draws, cohort.n_strata, len(rules))
        return cohort.tally(win.reshape(shape), loss.reshape(shape))
