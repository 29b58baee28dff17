"""Tie propagation with conditional curves that `blocks` cannot take, a small tile of pairs at a time."""

from collections.abc import Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs.curves import CountCurves, GradeCurves, HazardCurves, Law, ScoreCurves, SurvivalCurves
from bayes_pwr.pairs.rule import Rule, orient

_TILE = 128
# Known above unknown, unknown above known, and unknown above unknown.
_Parts = tuple[Floats, Floats, Floats]
# Five Lobatto nodes on [0, 1], and the matrix that turns F at the nodes into dF weights.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_POWERS = np.polynomial.polynomial.polyvander(_NODES, 4)
_SLOPES = np.column_stack([np.zeros(5), _POWERS[:, :-1] * np.arange(1, 5)]) @ np.linalg.inv(_POWERS)
_STIELTJES = (np.array([9, 49, 64, 49, 9]) / 180)[:, None] * _SLOPES
# Panels crowd toward 0, where a Weibull density can be unbounded.
_PANELS = np.unique(np.r_[np.linspace(0, 1, 33), 0.5 ** np.arange(1, 60)])
# A panel is halved while a curve on it is far from a cubic: its last Legendre coefficient is too large.
_BEYOND_CUBIC = np.linalg.inv(np.polynomial.legendre.legvander(2 * _NODES - 1, 4))[-1]
_ROUGHEST, _MOST_HALVINGS = 1e-4, 30


def propagate(
    laws: Sequence[Law], rules: tuple[Rule, ...], treated: Bools, weights: Floats, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """As `blocks.propagate`, for any margins and curves."""
    comparers = [_Comparer(law) for law in laws]
    shares = np.zeros((2, n_groups, len(rules)))
    for g in range(n_groups):
        ones, zeros = (np.flatnonzero((group == g) & (treated == arm)) for arm in (True, False))
        for i in range(0, len(ones), _TILE):
            for j in range(0, len(zeros), _TILE):
                shares[:, g] += _tile(comparers, rules, ones[i : i + _TILE], zeros[j : j + _TILE], weights)
    return orient(rules, shares[0], shares[1])


def _tile(comparers: Sequence["_Comparer"], rules: Sequence[Rule], a: Ints, b: Ints, weights: Floats) -> Floats:
    # An endpoint used again decides what its smaller margin adds; other endpoints are independent of it.
    decided: dict[int, Floats] = {}
    shares = np.zeros((2, len(rules)))
    for k, rule in enumerate(rules):
        reach = np.outer(weights[a], weights[b])
        for endpoint, so_far in decided.items():
            if endpoint != rule.endpoint:
                reach *= 1 - so_far.sum(axis=0)
        comparer = comparers[rule.endpoint]
        now = np.stack([comparer.above(a, b, rule), comparer.above(b, a, rule).T])
        shares[:, k] = ((now - decided.get(rule.endpoint, 0.0)) * reach).sum(axis=(1, 2))
        decided[rule.endpoint] = now
    return shares


class _Comparer:
    def __init__(self, law: Law) -> None:
        self.law = law
        self.curve_of = np.full(len(law.known), -1) if law.curve_of is None else law.curve_of
        if isinstance(law.curves, GradeCurves | CountCurves):
            self.levels, self.mass = law.curves.atoms()

    def above(self, a: Ints, b: Ints, rule: Rule) -> Floats:
        """(a, b): the probability that a's outcome is above b's by the margin."""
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

    def outlasts(time: Floats) -> Floats:
        return survival(a, rule.bar(time)) * (rule.bar(time) <= rule.horizon)

    floor = rule.floor(high)
    known_above = 1 - survival(b, floor - margin + rule.slack(floor) if margin else floor).T
    if not (len(a) and len(b)) or margin > rule.horizon:
        return known_above, outlasts(low), np.zeros((len(a), len(b)))
    if stepwise:
        nodes = breaks[breaks <= rule.horizon]
        return known_above, outlasts(low), outlasts(nodes) @ -np.diff(curves.survival(b, nodes), prepend=1).T
    last, shifted = rule.horizon - margin, np.r_[curves.start[a], curves.end[a], breaks] - margin
    edges = np.unique(np.clip(np.r_[last * _PANELS, curves.start[b], curves.end[b], breaks, shifted], 0, last))
    for _ in range(_MOST_HALVINGS):
        nodes = np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * _NODES, last).ravel()
        own, other = (values.reshape(len(values), -1, 5) for values in (outlasts(nodes), curves.survival(b, nodes)))
        steep = np.abs(np.r_[own @ _BEYOND_CUBIC, other @ _BEYOND_CUBIC]).max(axis=0) > _ROUGHEST
        if not steep.any():
            break
        edges = np.union1d(edges, nodes[2::5][steep])
    mass = -(other.reshape(-1, 5) @ _STIELTJES.T).reshape(len(b), -1)
    return known_above, outlasts(low), own.reshape(len(a), -1) @ mass.T
