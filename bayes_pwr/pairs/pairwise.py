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
# Complete follow-up is infinite, and must still end before a history's infinite padding.
_LAST_MOMENT = float(np.finfo(float).max)


class Side(NamedTuple):
    """Some subjects, (layers, subjects). In a plain layer, i is above j when floor[i] > bar[j]; NaN decides nothing.

    A count over each pair's shared follow-up has the count as its floor, no bar, and the other three arrays.
    A score at each pair's last common visit has neither, and its visits' values in `times`.
    """

    floor: Floats
    bar: Floats
    followed: Floats = np.empty((0, 0))  # infinity if follow-up is complete
    counted_by: Floats = np.empty((0, 0))  # TOTAL_COUNT: the time by which all of a total's events had happened
    times: Floats = np.empty((0, 0, 0))  # TIMED_COUNT: (layers, subjects, most) sorted event times

    @classmethod
    def of_draws(cls, rules: Sequence[Rule], outcomes: Sequence[Floats]) -> list["Side"]:
        """From known outcomes, (draws, subjects) by endpoint."""
        floor = np.stack([rule.floor(outcomes[rule.endpoint]) for rule in rules], axis=1)
        bar = np.stack([rule.bar(outcomes[rule.endpoint]) for rule in rules], axis=1)
        return list(map(cls, floor, bar))

    def take(self, rows: Ints) -> "Side":
        return Side(*(np.ascontiguousarray(part[:, rows]) if len(part) else part for part in self))


class CountRules(NamedTuple):
    modes: Ints
    gaps: Floats  # a value must exceed the other, times the factor, by more than this
    factors: Floats

    @classmethod
    def none(cls, layers: int) -> "CountRules":
        return cls(np.full(layers, PLAIN, dtype=np.int64), np.zeros(layers), np.ones(layers))


def score(own: Side, others: Side, weights: Floats, counts: CountRules | None = None) -> Floats:
    """(2, subjects, layers): the weight of `others` whom each subject is above, and below, at each layer."""
    n_layers, n = own.floor.shape
    counts = counts or CountRules.none(n_layers)
    if n <= _CHUNK:
        return _score(own, others, weights, counts).swapaxes(1, 2)
    # Like subjects go together. Without a bar a subject is event-free or censored, and sorts last.
    second_key = np.fmin(own.bar, own.followed if len(own.followed) else np.inf)
    order = np.lexsort([key for k in reversed(range(n_layers)) for key in (own.floor[k], second_key[k])])
    shares = np.empty((2, n, n_layers))
    shares[:, order] = _score(own.take(order), others, weights, counts).swapaxes(1, 2)
    return shares


@kernel()
def _score(own: Side, others: Side, weights: Floats, counts: CountRules) -> Floats:
    floor, bar, other_floor, other_bar, modes = own.floor, own.bar, others.floor, others.bar, counts.modes
    n_layers, n = floor.shape
    shares = np.zeros((2, n_layers, n))
    buffer = np.empty(_CHUNK)
    for low in range(0, n, _CHUNK):
        high = min(low + _CHUNK, n)
        reach, for_all = buffer[: high - low], np.zeros((2, n_layers))
        least_floor, most_floor, least_bar, most_bar = _bounds(floor[:, low:high], bar[:, low:high])
        for j in range(len(weights)):
            alike = True
            for k in range(n_layers):
                opponent_floor, opponent_bar = other_floor[k, j], other_bar[k, j]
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
                above, below = shares[0, k, low:high], shares[1, k, low:high]
                if modes[k] == LAST_COMMON_VISIT:
                    gap, factor = counts.gaps[k], counts.factors[k]
                    _last_common_visit(own.times[k, low:], others.times[k, j], gap, factor, reach, above, below)
                    continue
                if modes[k] != PLAIN:
                    _counts(own, others, counts, k, low, j, reach, above, below)
                    continue
                floors, bars = floor[k, low:high], bar[k, low:high]
                # Each subject has a sum of their own, so this vectorises without reordering any sum,
                # which would make the last digit depend on the compiler.
                for i in range(len(reach)):
                    is_above, is_below = floors[i] > opponent_bar, opponent_floor > bars[i]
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
    least_floor, least_bar = np.full(len(floor), np.inf), np.full(len(floor), np.inf)
    most_floor, most_bar = np.full(len(floor), -np.inf), np.full(len(floor), -np.inf)
    for k in range(len(floor)):
        for i in range(floor.shape[1]):
            own_floor = -np.inf if np.isnan(floor[k, i]) else floor[k, i]
            own_bar = np.inf if np.isnan(bar[k, i]) else bar[k, i]
            least_floor[k], most_floor[k] = min(least_floor[k], own_floor), max(most_floor[k], own_floor)
            least_bar[k], most_bar[k] = min(least_bar[k], own_bar), max(most_bar[k], own_bar)
    return least_floor, most_floor, least_bar, most_bar


@kernel()
def _last_common_visit(
    own: Floats, other: Floats, gap: float, factor: float, reach: Floats, above: Floats, below: Floats
) -> None:
    for i in range(len(reach)):
        for visit in range(len(other) - 1, -1, -1):
            mine, theirs = own[i, visit], other[visit]
            if np.isfinite(mine - theirs):
                is_above, is_below = mine - factor * theirs > gap, theirs - factor * mine > gap
                above[i] += reach[i] * is_above
                below[i] += reach[i] * is_below
                reach[i] *= not (is_above or is_below)
                break


@kernel()
def _counts(
    own: Side, others: Side, rules: CountRules, k: int, low: int, j: int, reach: Floats, above: Floats, below: Floats
) -> None:
    """Layer k of the chunk from `low` against opponent j. Totals alone decide only where no timing could undo it."""
    counts, follow_ups = own.floor[k, low:], own.followed[k, low:]
    counted_by, times = own.counted_by[k, low:], own.times[k, low:]
    count, followed, events = others.floor[k, j], others.followed[k, j], others.times[k, j]
    gap, factor, timed = rules.gaps[k], rules.factors[k], rules.modes[k] == TIMED_COUNT
    for i in range(len(reach)):
        if reach[i] == 0 or np.isnan(count) or np.isnan(counts[i]):
            continue
        mine, theirs = counts[i], count
        if timed:
            shared = min(followed, follow_ups[i], _LAST_MOMENT)
            mine, theirs = np.searchsorted(times[i], shared, "right"), np.searchsorted(events, shared, "right")
        if mine - factor * theirs > gap and (timed or counted_by[i] <= followed):
            above[i] += reach[i]
            reach[i] = 0.0
        elif theirs - factor * mine > gap and (timed or others.counted_by[k, j] <= follow_ups[i]):
            below[i] += reach[i]
            reach[i] = 0.0
