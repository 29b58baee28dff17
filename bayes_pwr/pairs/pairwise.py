"""Pair-by-pair scoring of outcomes that need no model: for margins and for the classical method.

Memory is linear: one opponent's pairs exist at a time.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bayes_pwr.arrays import Floats, Ints

PLAIN, TIMED_COUNT, TOTAL_COUNT = 0, 1, 2
_CHUNK = 512


class Side(NamedTuple):
    """One arm of one stratum, (layers, subjects). NaN decides nothing.

    In a count layer compared over shared follow-up, `floor` is the count, `bar` the follow-up, and
    `history` the sorted event times.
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
    return _score(*own, *others, weights, modes, gaps).swapaxes(1, 2)


@njit(cache=True, nogil=True)
def _score(
    floor: Floats, bar: Floats, history: Floats, other_floor: Floats, other_bar: Floats,
    other_history: Floats, weights: Floats, modes: Ints, gaps: Floats,
) -> Floats:  # fmt: skip
    n_layers, n = floor.shape
    shares = np.zeros((2, n_layers, n))
    buffer = np.empty(_CHUNK)
    # A chunk of subjects stays in the processor's cache while every opponent passes. Each subject's sum
    # then runs in one order, so the loops vectorise without making the last digit depend on the compiler.
    for low in range(0, n, _CHUNK):
        high = min(low + _CHUNK, n)
        reach = buffer[: high - low]
        for j in range(len(weights)):
            reach[:] = weights[j]
            for k in range(n_layers):
                floors, bars = floor[k, low:high], bar[k, low:high]
                above, below = shares[0, k, low:high], shares[1, k, low:high]
                if modes[k] != PLAIN:
                    _counts(
                        floors, bars, history[k, low:high], other_floor[k, j], other_bar[k, j], other_history[k, j],
                        gaps[k], modes[k] == TIMED_COUNT, reach, above, below,
                    )  # fmt: skip
                    continue
                opponent_floor, opponent_bar = other_floor[k, j], other_bar[k, j]
                for i in range(len(reach)):
                    is_above, is_below = floors[i] > opponent_bar, opponent_floor > bars[i]
                    above[i] += reach[i] * np.float64(is_above)
                    below[i] += reach[i] * np.float64(is_below)
                    reach[i] *= np.float64(not (is_above | is_below))
    return shares


@njit(cache=True, nogil=True)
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
            shared = min(followed, follow_ups[i])
            difference = np.searchsorted(histories[i], shared, "right") - np.searchsorted(events, shared, "right")
        if difference > gap and (timed or follow_ups[i] <= followed):
            above[i] += reach[i]
            reach[i] = 0.0
        elif -difference > gap and (timed or follow_ups[i] >= followed):
            below[i] += reach[i]
            reach[i] = 0.0
