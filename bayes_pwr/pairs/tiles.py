"""Tie propagation with conditional curves that `blocks` cannot take, a small tile of pairs at a time."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import prod

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.comparer import TILE, Comparer, cut
from bayes_pwr.pairs.curves import Law
from bayes_pwr.pairs.rule import Rule, orient


def propagate(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """As `blocks.propagate`, for any margins and curves."""
    own = by_subject(laws, rules, treated, weights, group)
    shares = np.zeros((2, n_groups, len(rules)))
    for side in range(2):
        np.add.at(shares[side], group[treated], (own[side] * weights[:, None])[treated])
    return shares[0], shares[1]


def by_subject(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints
) -> tuple[Floats, Floats]:
    """Treatment's wins and losses, (subjects, layers), in each subject's own pairs, by the opponents' weights."""
    comparers = [Comparer(law, treated) for law in laws]
    shares = np.zeros((len(rules), 2, len(treated)))
    for g in np.unique(group):
        arms = (np.flatnonzero((group == g) & (treated == arm)) for arm in (True, False))
        for a, b in product(*(cut(subjects, TILE) for subjects in arms)):
            _tile(comparers, rules, a, b, weights, shares)
    return orient(rules, shares[:, 0].T, shares[:, 1].T)


def _tile(
    comparers: Sequence[Comparer], rules: Sequence[Rule], a: Ints, b: Ints, weights: Floats, shares: Floats
) -> None:
    # An endpoint used again decides what its smaller margin adds; other endpoints are independent of it.
    decided: dict[int, tuple[Floats, Floats]] = {}
    reach = np.ones((len(a), len(b)))
    for k, rule in enumerate(rules):
        comparer = comparers[rule.endpoint]
        earlier = decided.pop(rule.endpoint, None)
        now = added = comparer.above(a, b, rule), comparer.above(b, a, rule)
        if earlier is not None:
            added = now[0] - earlier[0], now[1] - earlier[1]
            reach = _tied(decided.values(), reach.shape)
        _add_and_pass_on(*added, reach, a, b, weights, shares[k])
        decided[rule.endpoint] = now
        if earlier is not None:
            reach = _tied(decided.values(), reach.shape)


def _tied(decided: Iterable[tuple[Floats, Floats]], shape: tuple[int, ...]) -> Floats:
    return prod((1 - above - below.T for above, below in decided), start=np.ones(shape))


@kernel()
def _add_and_pass_on(
    above: Floats, below: Floats, reach: Floats, a: Ints, b: Ints, weights: Floats, shares: Floats
) -> None:
    """`below` is (b, a). `reach` is left as the chance of reaching the next layer."""
    of_b = weights[b]
    columns = np.zeros((2, len(b)))
    for i in range(len(a)):
        weight = weights[a[i]]
        total_above = 0.0
        total_below = 0.0
        for j in range(len(b)):
            is_above = reach[i, j] * above[i, j]
            is_below = reach[i, j] * below[j, i]
            reach[i, j] -= is_above + is_below
            total_above = total_above + is_above * of_b[j]
            total_below = total_below + is_below * of_b[j]
            columns[0, j] += is_above * weight
            columns[1, j] += is_below * weight
        shares[0, a[i]] += total_above
        shares[1, a[i]] += total_below
    for j in range(len(b)):
        shares[0, b[j]] += columns[0, j]
        shares[1, b[j]] += columns[1, j]
