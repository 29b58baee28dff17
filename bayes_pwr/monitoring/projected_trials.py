"""What the final analysis would find in a finished trial, were every outcome seen.

A finished trial is the completed subjects and the pseudo-subjects, with a number of further copies of each. A copy of
an external control is a randomised subject. Where the two are weighed differently, the copies have a row of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.clusters import spread_of_thinning
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completion import Completion
from bayes_pwr.cohort.influence import centred, regression_on, sums_by
from bayes_pwr.cohort.leading_layers import handovers
from bayes_pwr.cohort.pseudo_subjects import PseudoSubjects
from bayes_pwr.pairs.statistics import log, ratio
from bayes_pwr.pairs.tally import by_subject
from bayes_pwr.results.success_rule import Condition

_PSEUDO_SUBJECT = -1


class FinalEstimate(NamedTuple):
    """(draws,): a normal approximation to the posterior of a statistic, by default the log win ratio."""

    estimate: Floats
    variance: Floats

    @property
    def usable(self) -> Bools:
        """The draws for which the normal approximation exists."""
        return np.isfinite(self.estimate) & (self.variance > 0)


class Statistic(NamedTuple):
    """A function of the layers' wins and losses, with its slopes in them."""

    value: Floats  # (draws,)
    slopes: Floats  # (2, draws, layers)


# From the wins and losses, as (2, draws, layers).
Statistics = Callable[[Floats], list[Statistic]]


def log_win_ratio(totals: Floats, counted: Floats) -> Statistic:
    """That of the layers, each `counted` so many times."""
    wins, losses = totals @ counted
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.array([np.outer(1 / wins, counted), np.outer(-1 / losses, counted)])
    return Statistic(log(ratio(wins, losses)), slopes)


def net_benefit(totals: Floats, counted: Floats) -> Statistic:
    """That of the layers, each `counted` so many times."""
    wins, losses = totals @ counted
    slopes = np.broadcast_to(np.array([counted, -counted])[:, None], totals.shape)
    return Statistic(wins - losses, slopes)


def statistic_of(condition: Condition | None, layer_weights: Floats, totals: Floats) -> Statistic:
    """That which a condition is on; by default the log win ratio."""
    if condition is None:
        return log_win_ratio(totals, layer_weights)
    statistic = log_win_ratio if condition.is_a_ratio else net_benefit
    return statistic(totals, condition.counted(layer_weights))


@dataclass(frozen=True)
class FinishedTrial:
    """Some draws of a finished trial. Arrays have an entry for each of its rows."""

    completed: Completion
    so_far: Cohort  # the trial at the look
    subject: Ints  # the one of that trial whom a row is, or copies
    enrolled: Floats  # what it counts for already
    concentrations: Floats  # of that, in the Bayesian bootstrap
    more: Floats  # (draws, rows): the newcomers who are like it
    takes_copies: Bools
    stated: Floats  # weights
    worth: Floats  # the newcomers that a copy stands for

    @classmethod
    def of(cls, completed: Completion, pseudo: PseudoSubjects, n_copies: Ints, worth: Floats | float = 1.0) -> Self:
        """`n_copies` is (draws, subjects and pseudo-subjects), and `worth` is what they were drawn with."""
        cohort = pseudo.cohort
        n_pseudo_subjects = len(pseudo.concentrations)
        worth_of_rows = np.r_[np.broadcast_to(worth, len(cohort)), np.ones(n_pseudo_subjects)]
        trial = cls(
            completed=pseudo.join(completed),
            so_far=cohort,
            subject=np.r_[: len(cohort), np.full(n_pseudo_subjects, _PSEUDO_SUBJECT)],
            enrolled=pseudo.counts,
            concentrations=np.r_[cohort.discounts, pseudo.concentrations],
            more=n_copies * worth_of_rows,
            takes_copies=np.ones(len(worth_of_rows), dtype=bool),
            stated=pseudo.stated_weights,
            worth=worth_of_rows,
        )
        if not all(source.has_discount_only for source in cohort.sampling_design.sources):
            trial = trial._with_rows_for_copies()
        return trial._with_final_pooling()

    @property
    def cohort(self) -> Cohort:
        """Its rows, as they are tallied."""
        return self.completed.cohort

    @property
    def is_pseudo_subject(self) -> Bools:
        """The rows that are no subject's."""
        return self.subject == _PSEUDO_SUBJECT

    def take(self, rows: Ints) -> Self:
        """Only these rows, which may repeat."""
        completed = Completion(self.cohort.take(rows), [outcome[:, rows] for outcome in self.completed.outcomes])
        arrays = {name: values[..., rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, completed=completed, **arrays)  # type: ignore[arg-type]

    def with_cohort(self, cohort: Cohort) -> Self:
        """The same rows and outcomes, compared in another way."""
        return replace(self, completed=Completion(cohort, self.completed.outcomes))

    def _with_rows_for_copies(self) -> Self:
        n_rows = len(self.subject)
        grown = self.take(np.r_[:n_rows, np.flatnonzero(~self.cohort.randomised)])
        is_new = np.arange(len(grown.subject)) >= n_rows
        design = grown.cohort.sampling_design
        assert design.external is not None
        design = replace(design, external=design.external * ~is_new)
        takes_copies = grown.cohort.randomised | is_new
        return replace(
            grown.with_cohort(replace(grown.cohort, sampling_design=design)),
            enrolled=grown.enrolled * ~is_new,
            concentrations=grown.concentrations * ~is_new,
            more=grown.more * takes_copies,
            takes_copies=takes_copies,
        )

    def _with_final_pooling(self) -> Self:
        """The strata's weights follow their final sizes, in which the pseudo-subjects do not count."""
        if self.so_far.is_single_arm:
            return self
        cohort = self.cohort
        real = self.enrolled * ~self.is_pseudo_subject + self.more[0]
        pooling = cohort.sampling_design.pooled_by(
            real * self.stated / cohort.discounts, cohort.treated, cohort.stratum
        )
        return self.with_cohort(replace(cohort, pooling=pooling))

    def normal_approximation(self, statistics: Statistics, widening: float = 1.0) -> tuple[Floats, Floats]:
        """The estimates (draws, statistics) and their covariance, which is the Bayesian bootstrap's to first order."""
        cohort = self.cohort
        counts = self.enrolled + self.more
        concentrations = self.concentrations + self.more
        unbalanced = cohort.scaled(counts * self.stated)
        case_mixes = cohort.case_mixes_at(concentrations[0]).values()
        balanced = unbalanced
        for case_mix in case_mixes:
            balanced = case_mix.balanced(balanced)
        weights = cohort.adjusted(balanced, counts[0])

        with np.errstate(divide="ignore", invalid="ignore"):
            # The SD of a Dirichlet weight, by which a row's effects are multiplied. Balancing makes some vary more.
            unevenness = _over(balanced, unbalanced) * _over(counts, concentrations)
            weight_sd = np.sqrt(weights * unevenness / (cohort.cell_sums(counts) + 1))

            # The effects go back through the steps that made the weights, from the last to the first.
            estimates, effects = self._effects(statistics, weights)
            effects = _adjusted(cohort, centred(cohort, effects, weights), weight_sd, weights)
            for case_mix in case_mixes:
                effects = case_mix.through_balancing(effects, weights)
            influence = weight_sd[..., None] * effects
            if self.so_far.clusters is None:
                return estimates, _cross_product(influence)
            of_one_subject = influence * _over(weights, weight_sd * concentrations)[..., None]
            return estimates, widening * self._covariance_of_clusters(of_one_subject)

    def _effects(self, statistics: Statistics, weights: Floats) -> tuple[Floats, Floats]:
        """The statistics (draws, statistics), and their slopes in each row's weight (draws, rows, statistics)."""
        cohort = self.cohort
        passed = list(handovers(cohort, self.completed.outcomes, weights))
        if passed:
            _, weights = passed[-1]
        # (2, draws, rows, layers): treatment's wins, and its losses, in each row's own pairs.
        scores = by_subject(self.completed.known, cohort.pairing, weights) * cohort.pooling[cohort.stratum, None]
        found = statistics((scores * weights[..., None])[:, :, cohort.treated].sum(axis=2))
        effects = np.stack([np.einsum("sdrk,sdk->dr", scores, statistic.slopes) for statistic in found], axis=-1)
        for handover, _ in reversed(passed):
            effects = handover.effects_before(effects)
        return np.column_stack([statistic.value for statistic in found]), effects

    def _covariance_of_clusters(self, influence: Floats) -> Floats:
        """From the influence of one subject like each row. A copy of a cluster is a cluster of its own."""
        clusters = self.so_far.clusters
        assert clusters is not None
        is_real = ~self.is_pseudo_subject
        cluster = clusters.of_subject[self.subject[is_real]]
        n_clusters = len(clusters.group)

        def totals(values: Floats) -> Floats:
            """(draws, clusters, columns), from (draws, rows, columns)."""
            by_row = values[:, is_real].swapaxes(0, 1)
            sums = sums_by(cluster, by_row.reshape(len(cluster), -1), n_clusters)
            return sums.reshape(n_clusters, *by_row.shape[1:]).swapaxes(0, 1)

        enrolled = self.concentrations[:, None]
        of_enrolled = totals(influence * enrolled)
        of_discount = totals(influence * enrolled * spread_of_thinning(np.where(enrolled > 0, enrolled, 1.0)))
        sizes = np.bincount(cluster, self.takes_copies[is_real], n_clusters)
        copies_of_cluster = totals((self.more / self.worth)[..., None]) / np.maximum(sizes, 1)[:, None]
        of_newcomers = np.sqrt(copies_of_cluster) * totals(influence * (self.worth * self.takes_copies)[:, None])
        growth = 1 + self.more[:, is_real].sum(axis=1).mean() / self.enrolled[is_real].sum()
        root_precision = np.sqrt(clusters.grown(growth).precision[clusters.group])[:, None]
        of_clusters = sum(_cross_product(part / root_precision) for part in (of_enrolled, of_discount, of_newcomers))

        n_like_pseudo_subjects = (self.concentrations + self.more)[:, ~is_real, None]
        return of_clusters + _cross_product(np.sqrt(n_like_pseudo_subjects) * influence[:, ~is_real])


def analysed(
    completed: Completion,
    pseudo: PseudoSubjects,
    n_copies: Ints,
    widening: float = 1.0,
    worth: Floats | float = 1.0,
    condition: Condition | None = None,
) -> FinalEstimate:
    """The final analysis of each draw, in which every external control is borrowed and every prior is flat."""
    trial = FinishedTrial.of(completed, pseudo, n_copies, worth)
    layer_weights = trial.cohort.layer_weights
    estimates, covariance = trial.normal_approximation(
        lambda totals: [statistic_of(condition, layer_weights, totals)], widening
    )
    return FinalEstimate(estimates[:, 0], covariance[:, 0, 0])


def _adjusted(cohort: Cohort, effects: Floats, weight_sd: Floats, weights: Floats) -> Floats:
    """What is left of the effects after regressing them on those on the imbalance in any terms of `adjust`."""
    if cohort.sampling_design.adjust is None:
        return effects
    signed = np.where(cohort.treated, 1, -1) * cohort.pooling[cohort.stratum]
    on_imbalance = signed[:, None] * centred(cohort, cohort.sampling_design.adjust, weights)  # (draws, rows, columns)
    regression = regression_on(weight_sd[..., None] * on_imbalance)
    slopes = regression.swapaxes(1, 2) @ (weight_sd[..., None] * effects)  # (draws, columns, statistics)
    return effects - on_imbalance @ slopes


def _cross_product(influence: Floats) -> Floats:
    return influence.swapaxes(1, 2) @ influence


def _over(top: Floats, bottom: Floats) -> Floats:
    """A quotient that is 0 for a row that counts for nothing."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
