"""The classical method's tests of no effect. All are two-sided."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, stdtr

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.observed import Scorer
from bayes_pwr.options_in_use import design_options
from bayes_pwr.pairs.statistics import pooling_weights
from bayes_pwr.results.estimate import Permutation, PValue, Tests
from bayes_pwr.running import stream
from bayes_pwr.secondary_analyses import LogRatio

_CELLS_AT_ONCE = 1_000_000
_PERMUTATION_STREAM = 3


def tests_of(cohort: Cohort, ratio: LogRatio, permutations: int, seed: int) -> tuple[Tests, list[str]]:
    """The tests that the cohort allows, and notes on them."""
    tests = Tests(wald=_two_sided(ratio.estimate, ratio.sd, ratio.freedom), finkelstein_schoenfeld=None)
    cause = _not_exchangeable(cohort)
    if cause is not None:
        return tests, [f"There is no Finkelstein-Schoenfeld test, as {cause}. The Wald test allows for that."]
    units = _Randomised.of(cohort)
    tests = tests.replace(finkelstein_schoenfeld=units.finkelstein_schoenfeld())
    if permutations:
        tests = tests.replace(permutation=units.permutation(cohort.sampling_design.pooling, permutations, seed))
    return tests, list(_notes(cohort, permutations))


def _two_sided(estimate: float, error: float, freedom: float = np.inf) -> PValue:
    """The test of an estimate against 0: by the normal, or with finite degrees of `freedom` by Student's t."""
    z = np.nan
    if error > 1e-9 and np.isfinite(estimate):
        z = estimate / error
    tail = ndtr(-abs(z)) if np.isinf(freedom) else stdtr(freedom, -abs(z))
    return PValue(statistic=z, p=2 * tail)


def _not_exchangeable(cohort: Cohort) -> str | None:
    """Why the arms cannot be shuffled, or None if they can."""
    in_use = design_options(cohort)
    if "weights" in in_use:
        return "subjects with `weights` are not exchangeable"
    if "spanning_clusters" in in_use:
        return "clusters that span arms or strata do not show how subjects were randomised"
    return None


def _notes(cohort: Cohort, permutations: int) -> Iterator[str]:
    tests = "Finkelstein-Schoenfeld and permutation tests" if permutations else "Finkelstein-Schoenfeld test"
    if cohort.sampling_design.adjust is not None:
        yield f"The Wald test is adjusted, unlike the {tests}."
    if cohort.sampling_design.cluster is not None:
        yield f"Whole clusters are taken to have been randomised in the {tests}."


class _Randomised(NamedTuple):
    """The subjects or clusters that could have had either arm, sorted by stratum."""

    score: Floats  # wins less losses, against everybody in the stratum
    size: Ints
    treated: Bools
    stratum: Ints

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        """The units of the strata that count in the pooled estimate."""
        rows = np.flatnonzero(cohort.pooling[cohort.stratum] > 0)
        scores = Scorer.gehan(cohort).scores(rows, rows, cohort.stratum, np.ones((1, len(cohort))))
        wins, losses = scores.shares[:, 0]  # (subjects, layers)
        subject_score = ((wins - losses) * cohort.layer_weights).sum(axis=1)

        _, stratum = np.unique(cohort.stratum[rows], return_inverse=True)
        cluster = cohort.sampling_design.cluster
        label = rows if cluster is None else cluster[rows]
        # One number for each unit, which sorts them by stratum and then by label.
        sort_key = stratum * (label.max() + 1) + label
        _, first_member, unit = np.unique(sort_key, return_index=True, return_inverse=True)
        return cls(
            score=np.bincount(unit, subject_score).astype(float),
            size=np.bincount(unit),
            treated=cohort.treated[rows][first_member],
            stratum=stratum[first_member],
        )

    def finkelstein_schoenfeld(self) -> PValue:
        """Finkelstein and Schoenfeld (1999), Statistics in Medicine 18, 1341-1354."""
        everyone = np.bincount(self.stratum)
        treated = np.bincount(self.stratum, self.treated)
        squares = np.bincount(self.stratum, self.score**2)
        variance = (treated * (everyone - treated) * squares / (everyone * (everyone - 1))).sum()
        return _two_sided(self.score[self.treated].sum(), np.sqrt(variance))

    def permutation(self, pooling: str, permutations: int, seed: int) -> Permutation:
        """The permutation test of the net benefit.

        The trial itself counts as one permutation, so the test never exceeds its level.
        """
        observed = abs(self._net_benefit(self.treated[None], pooling)[0])
        as_extreme = 0
        batch_size = max(1, _CELLS_AT_ONCE // len(self.score))
        for start in range(0, permutations, batch_size):
            rng = stream(seed, _PERMUTATION_STREAM, start)
            arms = self._shuffled_arms(min(batch_size, permutations - start), rng)
            shuffled = self._net_benefit(arms, pooling)
            as_extreme += int((np.abs(shuffled) >= observed - 1e-12).sum())
        p = (as_extreme + 1) / (permutations + 1)
        return Permutation(p=p, mc_error=np.sqrt(p * (1 - p) / permutations), permutations=permutations)

    def _shuffled_arms(self, permutations: int, rng: np.random.Generator) -> Bools:
        """Who is treated, as (permutations, units)."""
        # Sorting by the stratum plus a random fraction shuffles the units within their strata.
        sort_key = self.stratum + rng.random((permutations, len(self.score)))
        return self.treated[np.argsort(sort_key, axis=1)]

    def _net_benefit(self, treated: Bools, pooling: str) -> Floats:
        """The pooled net benefit for each row of `treated`, which is (permutations, units)."""
        stratum_starts = np.flatnonzero(np.diff(self.stratum, prepend=-1))
        n_treated = np.add.reduceat(treated * self.size, stratum_starts, axis=1)
        n_controls = np.add.reduceat(~treated * self.size, stratum_starts, axis=1)
        sizes = np.stack([n_treated, n_controls], axis=-1)  # (permutations, strata, arms)
        # Pairs within an arm cancel in the sum of its scores.
        net_wins = np.add.reduceat(treated * self.score, stratum_starts, axis=1)
        by_stratum = net_wins / (n_treated * n_controls)
        return (pooling_weights(sizes, pooling) * by_stratum).sum(axis=1)
