"""Pair by pair, the chance that one outcome is above another, whether each is known or has a curve."""

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs.curves import CountCurves, GradeCurves, HazardCurves, Law, ScoreCurves, SurvivalCurves
from bayes_pwr.pairs.hazard_pairs import HazardPairs
from bayes_pwr.pairs.hazard_table import tabulated
from bayes_pwr.pairs.quadrature import masses, smooth_panels
from bayes_pwr.pairs.rule import Rule

# Quadrature has a panel for each curve in a tile, so its tiles are smaller.
TILE = 256
_QUADRATURE_TILE = 128
# Known above unknown, unknown above known, and unknown above unknown.
_Parts = tuple[Floats, Floats, Floats]


def cut(rows: Ints, most: int) -> list[Ints]:
    """The rows in nearly equal parts, of `most` or fewer."""
    return np.array_split(rows, -(-len(rows) // most)) if len(rows) else []


class Comparer:
    """Compares pairs in one endpoint, under any rule, a tile at a time."""

    def __init__(self, law: Law, treated: Bools) -> None:
        self.law = law
        self.treated = treated
        self._place_in_arm = np.where(treated, treated.cumsum(), (~treated).cumsum()) - 1
        self._tabulated: dict[tuple[Rule, bool], HazardPairs | None] = law.tables.setdefault(treated.tobytes(), {})
        self.curve_of = np.full(len(law.known), -1) if law.curve_of is None else law.curve_of
        if isinstance(law.curves, GradeCurves | CountCurves):
            self.levels, self.mass = law.curves.atoms()

    def above(self, a: Ints, b: Ints, rule: Rule) -> Floats:
        """(a, b): the probability that a's outcome is above b's by the margin."""
        if pairs := self._hazard_pairs(rule, bool(self.treated[a[0]])):
            return pairs.above(self._place_in_arm[a], self._place_in_arm[b])
        return self._directly(self.law.known[a], self.curve_of[a], self.law.known[b], self.curve_of[b], rule)

    def against(self, values: Floats, b: Ints, rule: Rule) -> Floats:
        """(2, values, b): the probability that a value is above b's outcome by the margin, and that it is below."""
        given = (values, np.full(len(values), -1))
        theirs = (self.law.known[b], self.curve_of[b])
        return np.array([self._directly(*given, *theirs, rule), self._directly(*theirs, *given, rule).T])

    def _directly(self, high: Floats, curve_a: Ints, low: Floats, curve_b: Ints, rule: Rule) -> Floats:
        result = (rule.floor(high)[:, None] > rule.bar(low)).astype(float)
        open_a = curve_a >= 0
        open_b = curve_b >= 0
        if not (open_a.any() or open_b.any()):
            return result
        seen_a = ~np.isnan(high)
        seen_b = np.isfinite(low)
        arguments = (high[seen_a], curve_a[open_a], low[seen_b], curve_b[open_b], rule)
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
    own = curves.location[0, a, None]
    other = curves.location[0, b] + rule.margin
    known_above = curves.noise_below(high[:, None] - other)
    above_known = curves.noise_below(own - low - rule.margin)
    return known_above, above_known, curves.difference_below(own - other)


def _times(curves: HazardCurves | SurvivalCurves, high: Floats, a: Ints, low: Floats, b: Ints, rule: Rule) -> _Parts:
    margin, stepwise, breaks = rule.margin, False, np.empty(0)
    if isinstance(curves, HazardCurves):
        stepwise = curves.baseline.stepwise
        breaks = curves.baseline.breaks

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

    parts = [[integral(own, other) for other in cut(b, _QUADRATURE_TILE)] for own in cut(a, _QUADRATURE_TILE)]
    return known_above, outlasts(a, low), np.block(parts)
