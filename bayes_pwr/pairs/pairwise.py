"""Pair-by-pair scoring of outcomes that need no model: for margins and for the classical method.

Memory is linear. Subjects go in sorted chunks, and most chunks meet an opponent with one verdict for all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.rule import Rule

PLAIN, TIMED_COUNT, TOTAL_COUNT, LAST_COMMON_VISIT = range(4)
_CHUNK = 128


class Side(NamedTuple):
    """Some subjects, (layers, subjects). In a plain layer, i is above j when floor[i] > bar[j]; NaN decides nothing.

    A count over each pair's shared follow-up has the count as its floor, no bar, and the other three arrays.
    A score at each pair's last common visit has neither, and a `span` of its visits' values.
    """

    floor: Floats
    bar: Floats
    followed: Floats = np.empty((0, 0))  # infinity if follow-up is complete
    counted_by: Floats = np.empty((0, 0))  # TOTAL_COUNT: the time by which all of a total's events had happened
    span: Ints = np.empty((0, 0, 0), np.int64)  # (layers, subjects, 2): their stretch of `CountRules.records`

    @classmethod
    def of_known(cls, rules: Sequence[Rule], outcomes: Sequence[Floats]) -> "Side":
        """From outcomes that are all known, by endpoint."""
        floor = np.stack([rule.floor(outcomes[rule.endpoint]) for rule in rules])
        return cls(floor, np.stack([rule.bar(outcomes[rule.endpoint]) for rule in rules]))

    def take(self, rows: Ints) -> "Side":
        """Only these subjects."""
        return Side._make(part.take(rows, axis=1) if len(part) else part for part in self)


class CountRules(NamedTuple):
    """For each layer, how it is compared where a floor and a bar do not suffice."""

    modes: Ints
    gaps: Floats  # a value must exceed the other, times the factor, by more than this
    factors: Floats
    records: Floats = np.empty(0)  # each subject's sorted event times, or their visits' values, laid end to end

    @classmethod
    def none(cls, layers: int) -> "CountRules":
        """For a hierarchy whose layers are all plain."""
        return cls(np.full(layers, PLAIN, dtype=np.int64), np.zeros(layers), np.ones(layers))


def score(
    everyone: Side, own: Ints, others: Ints, group: Ints, weights: Floats, counts: CountRules | None = None
) -> Floats:
    """(2, own, layers): the weight of the `others` in their group whom each subject is above, and below."""
    n_layers = len(everyone.floor)
    side = everyone.take(own)
    # Like subjects go together. Without a bar a subject is event-free or censored, and sorts last.
    second_key = np.fmin(side.bar, side.followed if len(side.followed) else np.inf)
    keys = [key for k in reversed(range(n_layers)) for key in (side.floor[k], second_key[k])]
    order = np.lexsort([*keys, group[own]])
    others = others[np.argsort(group[others], kind="stable")]
    chunks = _chunks(group[own[order]], group[others])
    shares = np.empty((2, len(own), n_layers))
    counts = counts or CountRules.none(n_layers)
    shares[:, order] = _score(side.take(order), everyone.take(others), weights[others], counts, chunks).swapaxes(1, 2)
    return shares


def score_draws(
    rules: Sequence[Rule], outcomes: Sequence[Floats], own: Ints, others: Ints, group: Ints, weights: Floats
) -> tuple[Ints, Floats]:
    """The same for known outcomes, (draws, subjects) by endpoint, with each pair weighing the product of its weights.

    Returns `own` in each draw's order, (draws, own), and their shares, (2, layers, draws, own).
    """
    draws, n = weights.shape
    keys = [outcomes[e][:, own] for e in reversed(dict.fromkeys(rule.endpoint for rule in rules))]
    own = own[np.lexsort([*keys, np.broadcast_to(group[own], keys[0].shape)])]
    others = others[np.argsort(group[others], kind="stable")]
    draw = np.arange(draws)[:, None]
    places = [(draw * n + subjects).ravel() for subjects in (own, others)]
    first, second = (Side.of_known(rules, [outcome.take(place) for outcome in outcomes]) for place in places)
    chunks = _chunks(*((draw * (group.max() + 1) + group[subjects]).ravel() for subjects in (own, others)))
    shares = _score(first, second, weights.take(places[1]), CountRules.none(len(rules)), chunks)
    return own, (shares * weights.take(places[0])).reshape(2, len(rules), *own.shape)


def _chunks(own: Ints, others: Ints) -> Ints:
    """From both sides' sorted groups, a row a chunk: where it starts and ends, and where its opponents do."""
    low = np.flatnonzero((np.arange(len(own)) - np.searchsorted(own, own)) % _CHUNK == 0)
    opponents = np.searchsorted(others, own[low]), np.searchsorted(others, own[low], "right")
    return np.column_stack([low, np.append(low, len(own))[1:], *opponents])


@kernel()
def _score(own: Side, others: Side, weights: Floats, counts: CountRules, chunks: Ints) -> Floats:
    floor = own.floor
    bar = own.bar
    other_floor = others.floor
    other_bar = others.bar
    modes = counts.modes
    n_layers, n = floor.shape
    shares = np.zeros((2, n_layers, n))
    buffer = np.empty(_CHUNK)
    for low, high, first_opponent, last_opponent in chunks:
        reach = buffer[: high - low]
        for_all = np.zeros((2, n_layers))
        least_floor, most_floor, least_bar, most_bar = _bounds(floor[:, low:high], bar[:, low:high])
        for j in range(first_opponent, last_opponent):
            alike = True
            for k in range(n_layers):
                opponent_floor = other_floor[k, j]
                opponent_bar = other_bar[k, j]
                if modes[k] == PLAIN:
                    if not (most_floor[k] > opponent_bar or opponent_floor > least_bar[k]):
                        continue
                    all_above = least_floor[k] > opponent_bar
                    if alike and (all_above or opponent_floor > most_bar[k]):
                        for_all[0 if all_above else 1, k] += weights[j]
                        break
                if alike:
                    alike = False
                    for i in range(len(reach)):
                        reach[i] = weights[j]
                above = shares[0, k, low:high]
                below = shares[1, k, low:high]
                if modes[k] == LAST_COMMON_VISIT:
                    _last_common_visit(own.span[k, low:], others.span[k, j], counts, k, reach, above, below)
                    continue
                if modes[k] != PLAIN:
                    _counts(own, others, counts, k, low, j, reach, above, below)
                    continue
                floors = floor[k, low:high]
                bars = bar[k, low:high]
                # Each subject has a sum of their own, so this vectorises without reordering any sum,
                # which would make the last digit depend on the compiler.
                for i in range(len(reach)):
                    is_above = floors[i] > opponent_bar
                    is_below = opponent_floor > bars[i]
                    above[i] += reach[i] * np.float64(is_above)
                    below[i] += reach[i] * np.float64(is_below)
                    reach[i] *= np.float64(not (is_above | is_below))
        for side in range(2):
            for k in range(n_layers):
                for i in range(low, high):
                    shares[side, k, i] += for_all[side, k]
    return shares


@kernel()
def _bounds(floor: Floats, bar: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Per layer, the least and most of the floors and of the bars. NaN is a floor of -inf and a bar of inf."""
    least_floor = np.full(len(floor), np.inf)
    least_bar = np.full(len(floor), np.inf)
    most_floor = np.full(len(floor), -np.inf)
    most_bar = np.full(len(floor), -np.inf)
    for k in range(len(floor)):
        for i in range(floor.shape[1]):
            own_floor = -np.inf if np.isnan(floor[k, i]) else floor[k, i]
            own_bar = np.inf if np.isnan(bar[k, i]) else bar[k, i]
            least_floor[k] = min(least_floor[k], own_floor)
            most_floor[k] = max(most_floor[k], own_floor)
            least_bar[k] = min(least_bar[k], own_bar)
            most_bar[k] = max(most_bar[k], own_bar)
    return least_floor, most_floor, least_bar, most_bar


@kernel()
def _last_common_visit(
    spans: Ints, other_span: Ints, rules: CountRules, k: int, reach: Floats, above: Floats, below: Floats
) -> None:
    gap = rules.gaps[k]
    factor = rules.factors[k]
    values = rules.records
    other = values[other_span[0] : other_span[1]]
    for i in range(len(reach)):
        for visit in range(len(other) - 1, -1, -1):
            mine = values[spans[i, 0] + visit]
            theirs = other[visit]
            if np.isfinite(mine - theirs):
                is_above = mine - factor * theirs > gap
                is_below = theirs - factor * mine > gap
                above[i] += reach[i] * is_above
                below[i] += reach[i] * is_below
                reach[i] *= not (is_above or is_below)
                break


@kernel()
def _counts(
    own: Side, others: Side, rules: CountRules, k: int, low: int, j: int, reach: Floats, above: Floats, below: Floats
) -> None:
    """Layer k of the chunk from `low` against opponent j. Totals alone decide only where no timing could undo it."""
    counts = own.floor[k, low:]
    follow_ups = own.followed[k, low:]
    counted_by = own.counted_by[k, low:]
    spans = own.span[k, low:]
    count = others.floor[k, j]
    followed = others.followed[k, j]
    times = rules.records
    events = times[others.span[k, j, 0] : others.span[k, j, 1]]
    gap = rules.gaps[k]
    factor = rules.factors[k]
    timed = rules.modes[k] == TIMED_COUNT
    for i in range(len(reach)):
        if reach[i] == 0 or np.isnan(count) or np.isnan(counts[i]):
            continue
        mine = counts[i]
        theirs = count
        if timed:
            shared = min(followed, follow_ups[i])
            mine = np.searchsorted(times[spans[i, 0] : spans[i, 1]], shared, "right")
            theirs = np.searchsorted(events, shared, "right")
        if mine - factor * theirs > gap and (timed or counted_by[i] <= followed):
            above[i] += reach[i]
            reach[i] = 0.0
        elif theirs - factor * mine > gap and (timed or others.counted_by[k, j] <= follow_ups[i]):
            below[i] += reach[i]
            reach[i] = 0.0
