"""An endpoint's time curves as masses on a few dozen cells, for sums that are wanted subject by subject.

The outcomes are a time in each cell (a, b], and last, being event-free. Only standard errors rest on this grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.pairs.curves import Curves, HazardCurves, Law, SurvivalCurves
from bayes_pwr.pairs.rule import Rule

# Cells are cut at this many even times and this many quantiles of the observed events.
_CUTS = 8
# A cell is halved if it has more than this share of the curves' mass. A time with as many of the events ends one.
_MOST_IN_A_CELL = 1 / 16
_HALVINGS = 12
_CURVES_LOOKED_AT = 128


@dataclass(frozen=True)
class TimeGrid:
    """Cells of time, and each curve's survival at their edges."""

    edges: Floats  # where each cell ends; the first holds time 0 alone
    times: Floats  # one that stands for each cell
    survival: Floats  # (curves, edges)

    @classmethod
    def of(cls, law: Law, rules: Sequence[Rule]) -> Self:
        """`rules` are those of the law's own endpoint."""
        curves = _of_times(law.curves)
        rows = np.arange(len(curves.start))
        last = curves.end.max()
        edges = np.unique(np.clip(np.r_[np.linspace(0, last, _CUTS + 1), _turning_points(law, rules)], 0, last))
        edges = _refined(curves, rows[:: -(-len(rows) // _CURVES_LOOKED_AT)], edges)
        return cls(edges, _middles(curves, edges), curves.survival(rows, edges))

    @property
    def mass(self) -> Floats:
        """(curves, outcomes)."""
        return -np.diff(self.survival, prepend=1, append=0)

    def either_side(self, steps: int) -> Floats:
        """The outcomes just before and just after each time, as (2, outcomes).

        Time is continuous, so a curve never ties with an event: half of its mass comes earlier and half later.
        """
        times = np.array([self.times, self.times])
        for _ in range(steps):
            times = np.nextafter(times, [[-np.inf], [np.inf]])
        return np.column_stack([times, [np.inf, np.inf]])

    def rise(self, moved: Curves | None) -> Floats:
        """(curves, edges): how far the same subjects' survival is higher under other parameters."""
        return _of_times(moved).survival(np.arange(len(self.survival)), self.edges) - self.survival


def _of_times(curves: Curves | None) -> HazardCurves | SurvivalCurves:
    assert isinstance(curves, HazardCurves | SurvivalCurves)
    return curves


def _turning_points(law: Law, rules: Sequence[Rule]) -> Floats:
    """Quantiles of the events, and the times at which a comparison with many subjects changes at once."""
    events = np.sort(law.known[np.isfinite(law.known)])
    times, counts = np.unique(events, return_counts=True)
    common = times[counts >= _MOST_IN_A_CELL * len(events)]
    points = [events[:: len(events) // _CUTS + 1], common]
    for rule in rules:
        points += [np.r_[common, rule.horizon] - rule.margin, common + rule.margin]
    return np.concatenate(points)


def _refined(curves: HazardCurves | SurvivalCurves, rows: Ints, edges: Floats) -> Floats:
    for _ in range(_HALVINGS):
        mass = -np.diff(curves.survival(rows, edges).sum(axis=0), prepend=len(rows))
        middles = _middles(curves, edges)[mass > _MOST_IN_A_CELL * mass.sum()]
        if _is_stepwise(curves):
            # So a large jump has a cell to itself.
            middles = np.r_[middles, np.maximum(np.nextafter(middles, -np.inf), 0)]
        before = len(edges)
        edges = np.union1d(edges, middles)
        if len(edges) == before:
            break
    if isinstance(curves, HazardCurves) and _is_stepwise(curves):
        return edges[np.unique(curves.baseline.cumulative(edges)[0], return_index=True)[1]]
    return edges


def _middles(curves: HazardCurves | SurvivalCurves, edges: Floats) -> Floats:
    """Of a baseline that rises in jumps, the middle of a cell is the jump that is halfway up."""
    starts = np.r_[0, edges[:-1]]
    if isinstance(curves, HazardCurves) and _is_stepwise(curves):
        halfway = (curves.baseline.cumulative(starts) + curves.baseline.cumulative(edges)) / 2
        return np.clip(curves.baseline.inverse(halfway)[0], starts, edges)
    return (starts + edges) / 2


def _is_stepwise(curves: HazardCurves | SurvivalCurves) -> bool:
    return isinstance(curves, HazardCurves) and curves.baseline.stepwise
