"""Tie propagation with conditional curves that `blocks` cannot take, a small tile of pairs at a time."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import prod

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.curves import CountCurves, GradeCurves, HazardCurves, Law, ScoreCurves, SurvivalCurves
from bayes_pwr.pairs.hazard_pairs import HazardPairs
from bayes_pwr.pairs.hazard_table import tabulated
from bayes_pwr.pairs.quadrature import masses, smooth_panels
from bayes_pwr.pairs.rule import Rule, orient

# Quadrature has a panel for each curve in a tile, so its tiles are smaller.
_TILE, _QUADRATURE_TILE = 256, 128
# Known above unknown, unknown above known, and unknown above unknown.
_Parts = tuple[Floats, Floats, Floats]


def propagate(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """As `blocks.propagate`, for any margins and curves."""
    own, shares = by_subject(laws, rules, treated, weights, group), np.zeros((2, n_groups, len(rules)))
    for side in range(2):
        np.add.at(shares[side], group[treated], (own[side] * weights[:, None])[treated])
    return shares[0], shares[1]


def by_subject(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints
) -> tuple[Floats, Floats]:
    """Treatment's wins and losses, (subjects, layers), in each subject's own pairs, by the opponents' weights."""
    comparers, shares = [_Comparer(law, treated) for law in laws], np.zeros((len(rules), 2, len(treated)))
    for g in np.unique(group):
        arms = (np.flatnonzero((group == g) & (treated == arm)) for arm in (True, False))
        for a, b in product(*(_cut(subjects, _TILE) for subjects in arms)):
            _tile(comparers, rules, a, b, weights, shares)
    return orient(rules, shares[:, 0].T, shares[:, 1].T)


def _tile(
    comparers: Sequence["_Comparer"], rules: Sequence[Rule], a: Ints, b: Ints, weights: Floats, shares: Floats
) -> None:
    # An endpoint used again decides what its smaller margin adds; other endpoints are independent of it.
    decided: dict[int, tuple[Floats, Floats]] = {}
    reach = np.ones((len(a), len(b)))
    for k, rule in enumerate(rules):
        comparer, earlier = comparers[rule.endpoint], decided.pop(rule.endpoint, None)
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
    of_b, columns = weights[b], np.zeros((2, len(b)))
    for i in range(len(a)):
        weight, total_above, total_below = weights[a[i]], 0.0, 0.0
        for j in range(len(b)):
            is_above, is_below = reach[i, j] * above[i, j], reach[i, j] * below[j, i]
            reach[i, j] -= is_above + is_below
            total_above, total_below = total_above + is_above * of_b[j], total_below + is_below * of_b[j]
            columns[0, j] += is_above * weight
            columns[1, j] += is_below * weight
        shares[0, a[i]] += total_above
        shares[1, a[i]] += total_below
    for j in range(len(b)):
        shares[0, b[j]] += columns[0, j]
        shares[1, b[j]] += columns[1, j]


def _cut(rows: Ints, most: int) -> list[Ints]:
    return np.array_split(rows, -(-len(rows) // most)) if len(rows) else []


class _Comparer:
    def __init__(self, law: Law, treated: Bools) -> None:
        self.law, self.treated = law, treated
        self._place_in_arm = np.where(treated, treated.cumsum(), (~treated).cumsum()) - 1
        self._tabulated: dict[tuple[Rule, bool], HazardPairs | None] = law.tables.setdefault(treated.tobytes(), {})
        self.curve_of = np.full(len(law.known), -1) if law.curve_of is None else law.curve_of
        if isinstance(law.curves, GradeCurves | CountCurves):
            self.levels, self.mass = law.curves.atoms()

    def above(self, a: Ints, b: Ints, rule: Rule) -> Floats:
        """(a, b): the probability that a's outcome is above b's by the margin."""
        if pairs := self._hazard_pairs(rule, bool(self.treated[a[0]])):
            return pairs.above(self._place_in_arm[a], self._place_in_arm[b])
        high, low = self.law.known[a], self.law.known[b]
        result = (rule.floor(high)[:, None] > rule.bar(low)).astype(float)
        open_a, open_b = self.curve_of[a] >= 0, self.curve_of[b] >= 0
        if not (open_a.any() or open_b.any()):
            return result
        seen_a, seen_b = ~np.isnan(high), np.isfinite(low)
        arguments = (high[seen_a], self.curve_of[a][open_a], low[seen_b], self.curve_of[b][open_b], rule)
        curves = self.law.curves
        if isinstance(curves, HazardCurves | SurvivalCurves):
            parts = _times(curves, *arguments)
        elif isinstance(curves, ScoreCurves):
            parts = _scores(curves, *arguments)
        else:
            parts = self._levels(*arguments)
        for rows, columns, part in zip((seen_a, open_a, open_a), (open_b, seen_b, open_b), parts, strict=True):
            result[np.ix_(rows, columns)] = part
        return result

    def _hazard_pairs(self, rule: Rule, upper_arm: bool) -> HazardPairs | None:
        if isinstance(self.law.curves, HazardCurves) and (rule, upper_arm) not in self._tabulated:
            sides = tabulated(
                self.law, rule, *(np.flatnonzero(self.treated == arm) for arm in (upper_arm, not upper_arm))
            )
            self._tabulated[rule, upper_arm] = HazardPairs(*sides, rule.horizon) if sides else None
        return self._tabulated.get((rule, upper_arm))

    def _levels(self, high: Floats, a: Ints, low: Floats, b: Ints, rule: Rule) -> _Parts:
        from_level = np.cumsum(np.pad(self.mass[a], ((0, 0), (0, 1)))[:, ::-1], axis=1)[:, ::-1]

        def beats(value: Floats) -> Floats:
            return from_level[:, np.searchsorted(self.levels, rule.bar(value), side="right")]

        known_above = (high[:, None] > rule.bar(self.levels)) @ self.mass[b].T
        return known_above, beats(low), beats(self.levels) @ self.mass[b].T


def _scores(curves: ScoreCurves, high: Floats, a: Ints, low: Floats, b: Ints, rule: Rule) -> _Parts:
    own, other = curves.location[0, a, None], curves.location[0, b] + rule.margin
    known_above, above_known = curves.noise_below(high[:, None] - other), curves.noise_below(own - low - rule.margin)
    return known_above, above_known, curves.difference_below(own - other)


def _times(curves: HazardCurves | SurvivalCurves, high: Floats, a: Ints, low: Floats, b: Ints, rule: Rule) -> _Parts:
    margin, stepwise, breaks = rule.margin, False, np.empty(0)
    if isinstance(curves, HazardCurves):
        stepwise, breaks = curves.baseline.stepwise, curves.baseline.breaks

    def survival(rows: Ints, time: Floats) -> Floats:
        at = curves.survival(rows, time)
        if margin or not stepwise:
            return at
        return (at + curves.survival(rows, np.nextafter(time, -np.inf))) / 2

    def outlasts(rows: Ints, time: Floats) -> Floats:
        return survival(rows, rule.bar(time)) * (rule.bar(time) <= rule.horizon)

    floor = rule.floor(high)
    known_above = 1 - survival(b, floor - margin + rule.slack(floor) if margin else floor).T
    if not (len(a) and len(b)) or margin > rule.horizon or (margin == rule.horizon and not stepwise):
        return known_above, outlasts(a, low), np.zeros((len(a), len(b)))
    if stepwise:
        jumps = breaks[breaks <= rule.horizon]
        return known_above, outlasts(a, low), outlasts(a, jumps) @ -np.diff(curves.survival(b, jumps), prepend=1).T

    def integral(own: Ints, other: Ints) -> Floats:
        def both(nodes: Floats) -> Floats:
            return np.r_[outlasts(own, nodes.ravel()), curves.survival(other, nodes.ravel())].reshape(-1, *nodes.shape)

        kinks = np.r_[
            np.r_[curves.start[own], curves.end[own], breaks] - margin, curves.start[other], curves.end[other]
        ]
        upper, lower = np.split(smooth_panels(both, np.r_[kinks, breaks], rule.horizon - margin)[1], [len(own)])
        return upper.reshape(len(own), -1) @ masses(lower.transpose(1, 2, 0)).reshape(-1, len(other))

    parts = [[integral(own, other) for other in _cut(b, _QUADRATURE_TILE)] for own in _cut(a, _QUADRATURE_TILE)]
    return known_above, outlasts(a, low), np.block(parts)
