"""Pair-by-pair scoring of outcomes that need no model: for margins and for the classical method.

Memory is linear: one subject's pairs exist at a time.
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
    return _score(*own, *others, weights, modes, gaps)


@njit(cache=True, nogil=True)
def _score(
    floor: Floats, bar: Floats, history: Floats, other_floor: Floats, other_bar: Floats,
    other_history: Floats, weights: Floats, modes: Ints, gaps: Floats,
) -> Floats:  # fmt: skip
    n_layers, n = floor.shape
    shares = np.zeros((2, n, n_layers))
    buffer = np.empty(_CHUNK)
    # Chunks of opponents stay in the processor's cache.
    for low in range(0, len(weights), _CHUNK):
        high = min(low + _CHUNK, len(weights))
        reach, chunk = buffer[: high - low], weights[low:high]
        for i in range(n):
            for j in range(high - low):
                reach[j] = chunk[j]
            for k in range(n_layers):
                floors, bars = other_floor[k, low:high], other_bar[k, low:high]
                if modes[k] == PLAIN:
                    above, below, left = _plain(floor[k, i], bar[k, i], floors, bars, reach)
                else:
                    above, below, left = _counts(
                        floor[k, i], bar[k, i], history[k, i], floors, bars, other_history[k, low:high],
                        reach, gaps[k], modes[k] == TIMED_COUNT,
                    )  # fmt: skip
                shares[0, i, k] += above
                shares[1, i, k] += below
                if left == 0:
                    break
    return shares


@njit(cache=True, nogil=True, fastmath={"reassoc", "nsz"})
def _plain(floor: float, bar: float, floors: Floats, bars: Floats, reach: Floats) -> tuple[float, float, float]:
    above = below = left = 0.0
    for j in range(len(reach)):
        # Products instead of branches, so that the loop vectorises.
        won, lost = reach[j] * np.float64(floor > bars[j]), reach[j] * np.float64(floors[j] > bar)
        above += won
        below += lost
        reach[j] = max(reach[j] - won - lost, 0.0)
        left += reach[j]
    return above, below, left


@njit(cache=True, nogil=True)
def _counts(
    count: float, followed: float, events: Floats, counts: Floats, follow_ups: Floats, histories: Floats,
    reach: Floats, gap: float, timed: bool,
) -> tuple[float, float, float]:  # fmt: skip
    """Counts over the follow-up that a pair shares. Totals alone decide only where they settle it."""
    above = below = 0.0
    for j in range(len(reach)):
        if reach[j] == 0 or np.isnan(count) or np.isnan(counts[j]):
            continue
        difference = count - counts[j]
        if timed:
            shared = min(followed, follow_ups[j])
            difference = np.searchsorted(events, shared, "right") - np.searchsorted(histories[j], shared, "right")
        if difference > gap and (timed or followed <= follow_ups[j]):
            above += reach[j]
            reach[j] = 0.0
        elif -difference > gap and (timed or followed >= follow_ups[j]):
            below += reach[j]
            reach[j] = 0.0
    return above, below, reach.sum()
