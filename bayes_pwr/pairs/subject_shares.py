"""Each subject's share of the wins and losses, and what it would be were an unseen time each outcome of a grid.

The tally is linear in each subject's curve, so the second gives its slope in any parameter without another pass
over the pairs.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs import blocks, tiles
from bayes_pwr.pairs.comparer import TILE, Comparer, cut
from bayes_pwr.pairs.curves import Law
from bayes_pwr.pairs.entries import Entries
from bayes_pwr.pairs.rule import Rule, orient
from bayes_pwr.pairs.time_grid import TimeGrid


class Unseen(NamedTuple):
    """The subjects who have a curve for one endpoint, in the order of their curves."""

    subjects: Ints
    grid: TimeGrid
    # (subjects, wins then losses by layer, the grid's outcomes); 0 in a layer that the outcome cannot change.
    shares: Floats


def subject_shares(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints, n_groups: int
) -> tuple[Floats, dict[int, Unseen]]:
    """Treatment's wins and then losses by layer in each subject's own pairs, by the opponents' weights.

    Also each endpoint that has curves, which must be of times.
    """
    unseen = {}
    for e, law in enumerate(laws):
        if law.curve_of is not None:
            subjects = np.flatnonzero(law.curve_of >= 0)
            grid = TimeGrid.of(law, [rule for rule in rules if rule.endpoint == e])
            shares = np.zeros((len(subjects), 2, len(rules), len(grid.edges) + 1))
            unseen[e] = Unseen(subjects[np.argsort(law.curve_of[subjects])], grid, shares)
    if blocks.factorises(rules, laws):
        entries = Entries(np.arange(len(treated)), treated, group, weights)
        own = _for_treatment(_in_blocks(laws, rules, entries, n_groups, unseen), rules, treated)[..., 0]
    else:
        own = np.hstack(tiles.by_subject(laws, rules, treated, weights, group))
        _in_tiles([Comparer(law, treated) for law in laws], rules, treated, weights, group, unseen)
    return own, {e: u._replace(shares=_for_treatment(u.shares, rules, treated[u.subjects])) for e, u in unseen.items()}


def _for_treatment(shares: Floats, rules: tuple[Rule, ...], treated: Bools) -> Floats:
    """From (subjects, the subject is above or below, layers, outcomes)."""
    above, below = np.where(treated[:, None, None, None], shares, shares[:, ::-1]).transpose(1, 0, 3, 2)
    return np.concatenate([side.swapaxes(1, 2) for side in orient(rules, above, below)], axis=1)


def _in_blocks(
    laws: Sequence[Law], rules: tuple[Rule, ...], entries: Entries, n_blocks: int, unseen: Mapping[int, Unseen]
) -> Floats:
    """Fills in `unseen`, and returns everybody's shares."""
    weights = entries.weight
    own = np.zeros((len(entries.subject), 2, len(rules)))
    for k, rule in enumerate(rules):
        if not len(entries.subject):
            break
        law = laws[rule.endpoint]
        _in_layer(entries, weights, law, rule, unseen.get(rule.endpoint), own[..., k], k)
        if k + 1 < len(rules):
            _, entries, parent = blocks.compare_layer(entries, law, rule, n_blocks)
            n_blocks = len(parent)
    # Without margins, a subject with a curve reaches the later layers only by being event-free.
    for k, rule in enumerate(rules):
        if rule.endpoint in unseen:
            subjects, grid, shares = unseen[rule.endpoint]
            shares[:, :, k + 1 :, -1] = own[subjects, :, k + 1 :] / np.maximum(grid.survival[:, -1, None, None], 1e-300)
    return own[..., None]


class _Points(NamedTuple):
    side: Ints  # twice the block, plus 1 for treatment
    value: Floats


def _in_layer(
    entries: Entries, weights: Floats, law: Law, rule: Rule, unseen: Unseen | None, own: Floats, k: int
) -> None:
    """The curves of one arm of a block are pooled, and then face the other arm as known times do."""
    value = law.known[entries.subject]
    side = 2 * entries.block + entries.treated
    reach = entries.weight / weights[entries.subject]
    seen = ~np.isnan(value)
    asking = facing = _Points(side[seen], value[seen])
    weight = entries.weight[seen]
    n_seen = len(facing.side)
    if unseen is not None:
        from scipy.sparse import csr_array

        assert law.curve_of is not None
        subjects, grid, shares = unseen
        mass = unseen.grid.mass
        sides, place = np.unique(side[~seen], return_inverse=True)
        reaches = csr_array((reach[~seen], (law.curve_of[entries.subject[~seen]], place)), (len(subjects), len(sides)))
        weight = np.r_[weight, np.tile(reaches.T @ (mass * weights[subjects, None] / 2), 2).ravel()]
        asking, facing = (_with_grid(asking, sides, grid.either_side(steps)) for steps in (1, 2))
    found = np.array(
        [
            _weight_below(asking.side ^ 1, rule.floor(asking.value), facing.side, rule.bar(facing.value), weight),
            _weight_below(asking.side ^ 1, -rule.bar(asking.value), facing.side, -rule.floor(facing.value), weight),
        ]
    )
    for direction, part in enumerate(found):
        own[:, direction] = np.bincount(entries.subject[seen], reach[seen] * part[:n_seen], len(own))
        if unseen is not None:
            shares[:, direction, k] = reaches @ part[n_seen:].reshape(len(sides), 2, mass.shape[1]).mean(axis=1)
            own[subjects, direction] = np.einsum("so,so->s", shares[:, direction, k], mass)


def _with_grid(points: _Points, sides: Ints, times: Floats) -> _Points:
    return _Points(
        np.r_[points.side, sides.repeat(times.size)], np.r_[points.value, np.tile(times.ravel(), len(sides))]
    )


def _weight_below(wanted: Ints, limit: Floats, side: Ints, value: Floats, weight: Floats) -> Floats:
    """For each limit, the weight of the wanted side's values that are strictly below it."""
    distinct, rank = np.unique(np.r_[limit, value], return_inverse=True)
    key = side * len(distinct) + rank[len(limit) :]
    order = np.argsort(key)
    first = wanted * len(distinct)
    passed = np.r_[0, np.cumsum(weight[order])]
    key = key[order]
    return passed[np.searchsorted(key, first + rank[: len(limit)])] - passed[np.searchsorted(key, first)]


def _in_tiles(
    comparers: Sequence[Comparer], rules: Sequence[Rule], treated: Bools, weights: Floats, group: Ints,
    unseen: Mapping[int, Unseen],
) -> None:  # fmt: skip
    side = 2 * group + treated
    for e, (subjects, grid, shares) in unseen.items():
        times = grid.either_side(1)
        for own_side in np.unique(side[subjects]):
            for b in cut(np.flatnonzero(side == own_side ^ 1), TILE):
                given = {
                    rule: comparers[e].against(times.ravel(), b, rule).reshape(2, *times.shape, -1).mean(axis=1)
                    for rule in rules
                    if rule.endpoint == e
                }
                for rows in cut(np.flatnonzero(side[subjects] == own_side), TILE):
                    shares[rows] += _in_tile(comparers, rules, given, subjects[rows], b, weights[b])


def _in_tile(
    comparers: Sequence[Comparer], rules: Sequence[Rule], given: Mapping[Rule, Floats], a: Ints, b: Ints, of_b: Floats
) -> Floats:
    """A layer decides what it adds to its endpoint's earlier layers, where all other endpoints tie.

    Endpoints are independent, so that is a product: of one factor (outcomes, b), and others (a, b).
    """
    own, first = next(iter(given.items()))
    shares = np.zeros((len(a), 2, len(rules), first.shape[1]))
    decided: dict[int, Floats] = {}
    for k, rule in enumerate(rules):
        comparer = comparers[rule.endpoint]
        now = given[rule] if rule in given else np.array([comparer.above(a, b, rule), comparer.above(b, a, rule).T])
        added = now - decided.pop(rule.endpoint, 0)
        tied = {e: 1 - sides.sum(axis=0) for e, sides in decided.items()}
        own_tied = tied.pop(own.endpoint, None)
        reach = prod(tied.values(), start=np.broadcast_to(of_b, (len(a), len(b))))
        if rule in given:
            shares[:, :, k] = (reach @ added.swapaxes(1, 2)).swapaxes(0, 1)
        elif own_tied is not None:
            shares[:, :, k] = (reach * added @ own_tied.T).swapaxes(0, 1)
        decided[rule.endpoint] = now
    return shares
