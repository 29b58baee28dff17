"""From a trial's layers to the rules of `pairs`, and the tally of fully known outcomes."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.pairs import blocks, pairwise
from bayes_pwr.pairs.curves import Law
from bayes_pwr.pairs.rule import Rule, orient
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.trial.data import TrialData


def rules_of(data: TrialData) -> tuple[Rule, ...]:
    rules = []
    endpoints = [layer.endpoint for layer in data.layers]
    for layer in data.layers:
        outcome, margin = data.outcomes[layer.endpoint], layer.margin
        # A margin of at most one step changes nothing, and without it the linear route stays open.
        step = 1.0 if outcome.kind == "count" else np.diff(outcome.levels).min() if outcome.levels[1:] else 0.0
        if margin <= step and endpoints.count(layer.endpoint) == 1:
            margin = 0.0
        rules.append(
            Rule(layer.endpoint, margin, layer.higher_wins, data.horizon if outcome.kind == "time" else np.inf)
        )
    return tuple(rules)


def equal_weights(data: TrialData) -> Floats:
    return 1 / data.sizes.ravel()[data.cell]


def dirichlet_weights(groups: Ints, draws: int, rng: np.random.Generator) -> Floats:
    """(draws, subjects), summing to 1 in each group: the Bayesian bootstrap."""
    weights = rng.standard_exponential((draws, len(groups)))
    place = np.arange(draws)[:, None] * (groups.max() + 1) + groups
    return weights / np.bincount(place.ravel(), weights.ravel())[place]


def paired_strata(data: TrialData) -> Iterator[tuple[int, Ints, Ints]]:
    """Each stratum that has both arms, with its treated and control subjects."""
    members = np.split(np.argsort(data.cell, kind="stable"), np.cumsum(data.sizes.ravel())[:-1])
    for stratum in np.flatnonzero(data.sizes.min(axis=1)):
        yield int(stratum), members[2 * stratum], members[2 * stratum + 1]


def tally_known(data: TrialData, values: Sequence[Floats], weights: Floats) -> Tally:
    """(draws, strata, layers) from each endpoint's outcomes and the weights, all (draws, subjects)."""
    rules, draws = rules_of(data), len(weights)
    shape = (draws, data.n_strata, len(rules))
    if blocks.factorises(rules):
        # Each draw of each stratum is one more starting block.
        group = (np.arange(draws)[:, None] * data.n_strata + data.stratum).ravel()
        laws = [Law(value.ravel()) for value in values]
        win, loss = blocks.propagate(
            laws, rules, np.tile(data.treated, draws), weights.ravel(), group, draws * data.n_strata
        )
        return Tally(win.reshape(shape), loss.reshape(shape))
    floor = np.stack([rule.floor(values[rule.endpoint]) for rule in rules], axis=1)
    bar = np.stack([rule.bar(values[rule.endpoint]) for rule in rules], axis=1)
    shares = np.zeros((2, *shape))
    for stratum, treated, control in paired_strata(data):
        for draw in range(draws):
            own, others = (pairwise.Side.of(floor[draw], bar[draw], None, rows) for rows in (treated, control))
            shares[:, draw, stratum] = weights[draw, treated] @ pairwise.score(own, others, weights[draw, control])
    return Tally(*orient(rules, shares[0], shares[1]))
