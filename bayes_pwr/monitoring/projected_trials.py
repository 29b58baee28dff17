"""Finished trials in which every outcome is seen, and what the final analysis would find in each.

Under the posterior, an arm is its completed subjects with their Dirichlet weights. So a newcomer is a copy of one of
them, or of a pseudo-subject, and a finished trial is those enrolled with a count for each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.cohort.pseudo_subjects import PseudoSubjects
from bayes_pwr.pairs import pairwise
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import log, pooling_weights, ratio


class FinalEstimate(NamedTuple):
    """(draws,): a normal approximation to the posterior of the log win ratio, under a flat prior."""

    estimate: Floats
    variance: Floats

    @property
    def usable(self) -> Bools:
        """The draws for which the normal approximation exists."""
        return np.isfinite(self.estimate) & (self.variance > 0)


def newcomers_by_cell(cohort: Cohort, newcomers: int, allocation: float | None) -> Ints:
    """An arm's newcomers are spread over the strata as its subjects are. By default, so are the arms."""
    sizes = np.bincount(cohort.cell, cohort.randomised, 2 * cohort.n_strata).reshape(-1, 2)
    treated = round(newcomers * (sizes[:, 0].sum() / sizes.sum() if allocation is None else allocation))
    running = np.round(np.cumsum(sizes, axis=0) / sizes.sum(axis=0) * [treated, newcomers - treated])
    return np.diff(running, axis=0, prepend=0).astype(np.int64).ravel()


def copies(cohort: Cohort, weights: Floats, by_cell: Ints, rng: np.random.Generator) -> Ints:
    """(draws, subjects): how many newcomers are like each."""
    drawn = np.zeros(weights.shape, dtype=np.int64)
    for cell in np.flatnonzero(by_cell):
        rows = np.flatnonzero(cohort.cell == cell)
        drawn[:, rows] = rng.multinomial(by_cell[cell], weights[:, rows])
    return drawn


def analysed(completed: Completed, pseudo: PseudoSubjects, more: Ints) -> FinalEstimate:
    """`more` has the copies (draws, subjects and pseudo-subjects).

    The variance is that of the Bayesian bootstrap, to first order in its weights.
    """
    completed = pseudo.join(completed)
    cell = completed.cohort.cell
    n_cells = 2 * completed.cohort.n_strata
    counts = pseudo.counts + more
    sizes = np.bincount(cell, counts[0], n_cells)
    subjects = sizes - np.bincount(cell[len(pseudo.cohort) :], pseudo.concentrations, n_cells)
    pooling = pooling_weights(subjects.reshape(-1, 2), completed.cohort.sampling_design.pooling)
    cohort = replace(completed.cohort, pooling=pooling)
    weights = cohort.balanced(counts / sizes[cohort.cell])
    win, loss = _wins_and_losses(cohort, completed, weights)
    wins, losses = (side[:, cohort.treated].sum(axis=1, keepdims=True) for side in (win, loss))
    root = np.sqrt(weights / (sizes[cohort.cell] + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = root * _centred(cohort, (win / wins - loss / losses) / weights, weights)
    if cohort.sampling_design.adjust is not None:
        signed = root * np.where(cohort.treated, 1, -1) * pooling[cohort.stratum]
        x = np.stack([signed * _centred(cohort, column, weights) for column in cohort.sampling_design.adjust.T], axis=2)
        influence -= (x @ (np.linalg.pinv(x, rcond=1e-8) @ influence[..., None]))[..., 0]
    return FinalEstimate(log(ratio(wins, losses))[:, 0], (influence**2).sum(axis=1))


def _wins_and_losses(cohort: Cohort, completed: Completed, weights: Floats) -> Floats:
    """(2, draws, subjects): the part of treatment's wins, and of its losses, that lies in each subject's pairs."""
    found = np.zeros((2, *weights.shape))
    for step in (1, -1):
        own, others = cohort.arms[::step]
        rows, shares = pairwise.score_draws(cohort.layers, completed.outcomes, own, others, cohort.stratum, weights)
        for side, layers in zip(found[::step], orient(cohort.layers, *np.moveaxis(shares, 1, -1)), strict=True):
            np.put_along_axis(side, rows, layers.sum(axis=-1), axis=1)
    return found * cohort.pooling[cohort.stratum]


def _centred(cohort: Cohort, values: Floats, weights: Floats) -> Floats:
    return values - cohort.cell_sums(values * weights)
