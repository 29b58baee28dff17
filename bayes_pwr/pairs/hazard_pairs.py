"""Pair by pair, the chance that one arm's time is above the other's by a margin, under proportional hazards.

The integral of two curves is a difference of two values of J, from `hazard_table`.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.hazard_table import Side


class _Known(NamedTuple):
    """Of a tile of the lower side."""

    bars: Floats
    with_event: np.ndarray  # their places, unsigned so that no use tests for counting from the end
    before: Floats  # with the next, what they are `faced` with
    after: Floats


class _Curves(NamedTuple):
    """The curves of a tile of the lower side, in the order of their ends.

    They lie along the last axis, so that loops over them vectorise.
    """

    places: np.ndarray
    rate: Floats
    start: Floats
    end: Floats
    steps: Ints
    first: np.ndarray
    coefficients: Floats
    chance: Floats
    upper_hazard: Floats  # at `steps`, like the next
    lower_hazard: Floats


class HazardPairs:
    """The pairs of an upper and a lower side. What is laid out for a tile of the lower is kept for its next use."""

    def __init__(self, upper: Side, lower: Side, horizon: float) -> None:
        self._upper = upper
        self._lower = lower
        self._horizon = horizon
        self._splits = any(np.diff(side.faced).any() for side in (upper, lower))
        self._tiles: dict[bytes, tuple[_Known, _Curves]] = {}

    def above(self, a: Ints, b: Ints) -> Floats:
        """(a, b), which are places in the upper and in the lower side."""
        if (key := b.tobytes()) not in self._tiles:
            self._tiles[key] = self._known(b), self._curves(b)
        known, curves = self._tiles[key]
        result = np.empty((len(a), len(b)))
        _with_known(self._upper, a, known, curves, self._splits, result)
        _with_curves(self._upper, a, curves, self._lower.hazard, result)
        return result

    def _known(self, b: Ints) -> _Known:
        places = np.flatnonzero(self._lower.value[b] <= self._horizon)
        return _Known(self._lower.value[b], places.astype(np.uint64), *self._lower.faced[b[places]].T.copy())

    def _curves(self, b: Ints) -> _Curves:
        lower = self._lower
        places = np.flatnonzero(lower.curve[b] >= 0)
        places = places[np.argsort(lower.steps[lower.curve[b[places]], 1], kind="stable")]
        rows = lower.curve[b[places]]
        start, end = lower.limits[rows].T.copy()
        steps = lower.steps[rows].T.copy()
        return _Curves(
            places.astype(np.uint64), lower.rate[rows], start, end, steps, lower.first[rows].astype(np.uint64),
            lower.coefficients[rows].T.copy(), lower.chance[rows].transpose(1, 2, 0).copy(),
            self._upper.hazard[steps], lower.hazard[steps],
        )  # fmt: skip


@kernel()
def _with_known(upper: Side, a: Ints, known: _Known, lower: _Curves, splits: bool, result: Floats) -> None:
    """The pairs in which at most one has a curve."""
    bars, with_event, before, after = known
    with_curve, rate, start, end = lower[:4]
    left = np.empty(len(bars))
    for place, subject in enumerate(a):
        floor = upper.value[subject]
        i = upper.curve[subject]
        for column in range(len(bars)):
            result[place, column] = floor > bars[column]
        if not np.isnan(floor):
            early = upper.faced[subject, 0]
            late = upper.faced[subject, 1]
            for j in range(len(rate)):
                left[j] = _survival(rate[j], start[j], end[j], late)
            for j in range(len(rate) if splits else 0):
                left[j] = (left[j] + _survival(rate[j], start[j], end[j], early)) / 2
            for j in range(len(rate)):
                result[place, with_curve[j]] = 1 - left[j]
        elif i >= 0:
            own_rate = upper.rate[i]
            own_start = upper.limits[i, 0]
            own_end = upper.limits[i, 1]
            for j in range(len(after)):
                left[j] = _survival(own_rate, own_start, own_end, after[j])
            for j in range(len(after) if splits else 0):
                left[j] = (left[j] + _survival(own_rate, own_start, own_end, before[j])) / 2
            for j in range(len(after)):
                result[place, with_event[j]] = left[j]


@kernel()
def _with_curves(upper: Side, a: Ints, lower: _Curves, lower_hazard: Floats, result: Floats) -> None:
    """The pairs of two curves. The upper is 1 until the two first run together, and constant once it has ended."""
    columns, rate, start, end, steps, first, coefficients, theirs, upper_at, lower_at = lower
    n = len(columns)
    last = len(upper.hazard) - 1
    ending = n
    while ending and steps[1, ending - 1] == last:
        ending -= 1
    total = np.empty(n)
    by_lower = np.empty(n)
    by_upper = np.empty(n)
    for place, subject in enumerate(a):
        i = upper.curve[subject]
        if i < 0:
            continue
        own_rate = upper.rate[i]
        own_start = upper.limits[i, 0]
        own_first = upper.first[i]
        for j in range(n):
            total[j] = 0.0
        for side in range(2):
            step = upper.steps[i, side]
            sign = 1 - 2 * side
            # Two curves that both run to the last step have no end to add.
            some = ending if side and step == last else n
            # The lower curve's mass counts in full before the start, and with this weight after the end.
            weight = _survival(own_rate, own_start, upper.limits[i, 1], np.inf) if side else 1.0
            own_upper = upper.hazard[step]
            own_lower = lower_hazard[step]
            table = upper.chance[i, side]
            for j in range(some):
                by_lower[j] = by_upper[j] = 0.0
            for k in range(upper.coefficients.shape[1]):
                coefficient = upper.coefficients[i, k]
                for j in range(some):
                    by_lower[j] += coefficient * theirs[side, own_first + k, j]
            for k in range(len(coefficients) if 0 < step < last else 0):
                for j in range(some):
                    by_upper[j] += coefficients[k, j] * table[first[j] + np.uint64(k)]
            for j in range(some):
                own = steps[0, j] < step < steps[1, j]
                overlap = max(upper.steps[i, 0], steps[0, j]) < min(upper.steps[i, 1], steps[1, j])
                left = _survival(rate[j], start[j], end[j], own_lower)
                stands = _survival(own_rate, own_start, np.inf, own_upper if own else upper_at[side, j])
                chance = (by_upper[j] if own else by_lower[j]) if overlap else 0.0
                mass = left - _survival(rate[j], start[j], end[j], lower_at[1, j]) if side else 1 - left
                total[j] += weight * mass + sign * left * stands * chance
        for j in range(n):
            result[place, columns[j]] = total[j]


@kernel()
def _survival(rate: float, start: float, end: float, hazard: float) -> float:
    """exp(-rate × exposure), to 1e-13, as a series that is squared seven times. Numba's exp does not vectorise."""
    x = -min(rate * (min(max(hazard, start), end) - start), 40.0) / 128
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(7):
        value *= value
    return value
