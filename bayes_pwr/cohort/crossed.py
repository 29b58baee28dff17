"""Wins and losses of every version of the treatment arm against every version of the control arm, in one pass."""

from collections.abc import Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.pairs import blocks, pairwise
from bayes_pwr.pairs.entries import Entries
from bayes_pwr.pairs.rule import orient

Version = Sequence[Floats]  # by endpoint, the outcomes (draws, one arm's varying subjects)


def crossed(
    common: Completed, varying: Bools, treatment: Sequence[Version], control: Sequence[Version], weights: Floats
) -> Floats:
    """(2, draws, treatment's versions, control's), over all strata and layers.

    The `varying` subjects enter once for each version, labelled by it, and the others once with the label 0.
    """
    cohort = common.cohort
    rules = common.cohort.layers
    draws = len(weights)
    parts = [(0, np.flatnonzero(~varying), [outcome[:, ~varying] for outcome in common.outcomes])]
    for versions, arm in ((treatment, cohort.treated), (control, ~cohort.treated)):
        parts += [(k + 1, np.flatnonzero(varying & arm), list(version)) for k, version in enumerate(versions)]
    subject = np.concatenate([rows for _, rows, _ in parts])
    label = np.concatenate([np.full(len(rows), k) for k, rows, _ in parts])
    outcomes = [np.hstack(pieces) for pieces in zip(*(own for _, _, own in parts), strict=True)]
    treated = cohort.treated[subject]
    stratum = cohort.stratum[subject]
    weights = weights[:, subject] * np.where(treated, cohort.pooling[stratum], 1)
    shares = np.zeros((2, draws, *[1 + max(len(treatment), len(control))] * 2))
    if blocks.factorises(rules):
        block = (np.arange(draws)[:, None] * cohort.n_strata + stratum).ravel()
        entries = Entries(np.arange(len(block)), np.tile(treated, draws), block, weights.ravel())
        draw_of = np.repeat(np.arange(draws), cohort.n_strata)
        flat = [outcome.ravel() for outcome in outcomes]
        blocks.propagate_labelled(flat, rules, entries, np.tile(label, draws), draw_of, shares)
    else:
        for k in np.unique(label[~treated]):
            arms = np.flatnonzero(treated), np.flatnonzero(~treated & (label == k))
            own, scores = pairwise.score_draws(rules, outcomes, *arms, stratum, weights)
            place = (np.arange(draws)[:, None] * shares.shape[2] + label[own]).ravel()
            for side, each in enumerate(orient(rules, *np.moveaxis(scores, 1, -1))):
                sums = np.bincount(place, each.sum(axis=-1).ravel(), draws * shares.shape[2])
                shares[side, :, :, k] = sums.reshape(draws, -1)
    by_treatment = shares[:, :, 1 : len(treatment) + 1] + shares[:, :, :1]
    return by_treatment[..., 1 : len(control) + 1] + by_treatment[..., :1]
