"""Pair-by-pair scoring of outcomes that need no model: for margins and for the classical method.

Memory is linear. Subjects go in sorted chunks, and most chunks meet an opponent with one verdict for all.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches import kernel

PLAIN, TIMED_COUNT, TOTAL_COUNT = 0, 1, 2
_CHUNK = 128
# Complete follow-up is infinite, and must still end before a history's infinite padding.
_LAST_MOMENT = float(np.finfo(float).max)


class Side(NamedTuple):
    """One arm of one stratum, (layers, subjects). NaN decides nothing.

    In a count layer compared over shared follow-up, `floor` is the count, `bar` the follow-up, and
    `history` the sorted event times; or, for a total, the one time by which all its events had happened.
    """

    floor: Floats
    bar: Floats
    history: Floats  # (layers, subjects, most)

    @classmethod
    def of(cls, floor: Floats, bar: Floats, history: Floats | None, rows: Ints) -> "Side":
        events = np.empty((0, 0, 0)) if history is None else np.ascontiguousarray(history[:, rows])
        return cls(np.ascontiguousarray(floor[:, rows]), np.ascontiguousarray(bar[:, rows]), events)


def score(own: Side, others: Side, weights: Floats, modes: Ints | None = None, gaps: Floats | None = None) -> Floats:
    """(2, subjects, layers): the weight of `others` whom each subject is above, and below, at each layer.

    `gaps` is what a difference of counts must exceed, in layers whose mode is not PLAIN.
    """
    if modes is None or gaps is None:
        modes, gaps = np.zeros(len(own.floor), dtype=np.int64), np.zeros(len(own.floor))
    if own.floor.shape[1] <= _CHUNK:
        return _score(*own, *others, weights, modes, gaps).swapaxes(1, 2)
    # Without a bar a subject is event-free or censored, and sorts last.
    order = np.lexsort(
        [key for k in reversed(range(len(modes))) for key in (own.floor[k], np.fmin(own.bar[k], np.inf))]
    )
    ordered = Side.of(own.floor, own.bar, own.history if own.history.size else None, order)
    shares = np.empty((2, len(order), len(modes)))
    shares[:, order] = _score(*ordered, *others, weights, modes, gaps).swapaxes(1, 2)
    return shares


@kernel()
def _score(
    floor: Floats, bar: Floats, history: Floats, other_floor: Floats, other_bar: Floats,
    other_history: Floats, weights: Floats, modes: Ints, gaps: Floats,
) -> Floats:  # fmt: skip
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
                floors, bars = floor[k, low:high], bar[k, low:high]
                above, below = shares[0, k, low:high], shares[1, k, low:high]
                if modes[k] != PLAIN:
                    _counts(
                        floors, bars, history[k, low:high], opponent_floor, opponent_bar, other_history[k, j],
                        gaps[k], modes[k] == TIMED_COUNT, reach, above, below,
                    )  # fmt: skip
                    continue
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
def _counts(
    counts: Floats, follow_ups: Floats, histories: Floats, count: float, followed: float, events: Floats,
    gap: float, timed: bool, reach: Floats, above: Floats, below: Floats,
) -> None:  # fmt: skip
    """Counts over the follow-up that a pair shares. Totals alone decide only where they settle it."""
    for i in range(len(reach)):
        if reach[i] == 0 or np.isnan(count) or np.isnan(counts[i]):
            continue
        difference = counts[i] - count
        if timed:
            shared = min(followed, follow_ups[i], _LAST_MOMENT)
            difference = np.searchsorted(histories[i], shared, "right") - np.searchsorted(events, shared, "right")
        if difference > gap and (timed or histories[i, 0] <= followed):
            above[i] += reach[i]
            reach[i] = 0.0
        elif -difference > gap and (timed or events[0] <= follow_ups[i]):
            below[i] += reach[i]
            reach[i] = 0.0
