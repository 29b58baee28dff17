"""What the pairs of two arms' curves share under proportional hazards and a margin.

Time is cut into steps at every curve's start and end. J(g) is the chance that the lower curve fails from step g on
and the upper outlasts it by the margin, given that both run at g and never end. It depends on a pair only through the
two rates, smoothly, so it is tabulated on a few of them.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.compress import compress
from bayes_pwr.pairs.curves import Baseline, ByArm, HazardCurves, Law
from bayes_pwr.pairs.quadrature import masses, smooth_panels
from bayes_pwr.pairs.rule import Rule

# Curves that need this many more steps than their kinks are nearly steps themselves, and are left to the caller.
_MOST_EXTRA_STEPS = 2000
# So are rates as far apart as a separated fit's, whose table would cost more than it saves.
_MOST_PAIRS_OF_NODES = 200**2


class Side(NamedTuple):
    """One arm's subjects, and the curves that some of them have. Hazards are the baseline's cumulative ones."""

    value: Floats  # (subjects,): the floor of the upper arm, or the bar of the lower; NaN unless known
    faced: Floats  # (subjects, 2): the other arm's hazard at the time that decides; either side of a jump that splits
    curve: Ints  # (subjects,); -1 if none
    rate: Floats  # (curves,)
    limits: Floats  # (curves, 2): the hazard at the start and at the end
    steps: Ints  # (curves, 2): the first step in which it runs, and the first in which it no longer does
    first: Ints  # with the next, as in `Compressed`
    coefficients: Floats
    hazard: Floats  # (steps + 1,): as each step begins
    chance: Floats  # (curves, 2, the other arm's nodes): J at `steps`


class _Steps(NamedTuple):
    of_curves: tuple[Ints, Ints]  # upper and lower, like the next
    hazards: tuple[Floats, Floats]
    outlasts: Floats  # (steps, points, nodes): the upper curve at points of the step, from 1 at its beginning
    fails: Floats  # the same for the lower curve's mass at those points


def tabulated(law: Law, rule: Rule, upper: Ints, lower: Ints) -> tuple[Side, Side] | None:
    """None if a side has no curve or mixes two baselines, or the curves are too steep or too unlike."""
    curves = law.curves
    assert isinstance(curves, HazardCurves) and law.curve_of is not None
    a, b = (rows[rows >= 0] for rows in (law.curve_of[upper], law.curve_of[lower]))
    of_a = _baseline(curves.baseline, a)
    of_b = _baseline(curves.baseline, b)
    if of_a is None or of_b is None or not (len(a) and len(b) and rule.margin < rule.horizon < np.inf):
        return None
    rates = compress(curves.log_rate[0, a]), compress(curves.log_rate[0, b])
    nodes = np.exp(rates[0].nodes), np.exp(rates[1].nodes)
    if len(nodes[0]) * len(nodes[1]) > _MOST_PAIRS_OF_NODES:
        return None
    spans = [np.column_stack([curves.start[rows], curves.end[rows]]) for rows in (a, b)]
    if (steps := (_jumps if of_a.stepwise else _panels)(of_a, of_b, spans[0], spans[1], *nodes, rule)) is None:
        return None
    floor = rule.floor(law.known[upper])
    bar = rule.bar(law.known[lower])
    beaten_by = floor - rule.margin + rule.slack(floor) if rule.margin else floor
    sides = []
    for k, (subjects, rows, value, time, own, other) in enumerate(
        [(upper, a, floor, beaten_by, of_a, of_b), (lower, b, bar, bar, of_b, of_a)]
    ):
        before = np.nextafter(time, -np.inf) if own.stepwise and not rule.margin else time
        has_curve = law.curve_of[subjects] >= 0
        faced = np.fmin(np.column_stack([before, time]), rule.horizon)
        side = Side(
            value, _hazard(other, faced), np.where(has_curve, has_curve.cumsum() - 1, -1),
            np.exp(curves.log_rate[0, rows]), _hazard(own, spans[k]), steps.of_curves[k], rates[k].first,
            rates[k].coefficients, steps.hazards[k], np.zeros((len(rows), 2, len(nodes[1 - k]))),
        )  # fmt: skip
        sides.append(side)
    orders = (np.argsort(side.steps, axis=None) for side in sides)
    falls = (np.exp(np.outer(-np.diff(steps.hazards[k]), nodes[k])) for k in range(2))
    _tabulate(*sides, *orders, steps.outlasts, steps.fails, *falls)
    return sides[0], sides[1]


def _baseline(baseline: Baseline, rows: Ints) -> Baseline | None:
    if not isinstance(baseline, ByArm):
        return baseline
    treated = baseline.treated[rows]
    return baseline.treatment if treated.all() else None if treated.any() else baseline.control


def _hazard(baseline: Baseline, time: Floats) -> Floats:
    return baseline.cumulative(time.ravel())[0].reshape(time.shape)


def _panels(
    of_a: Baseline, of_b: Baseline, a: Floats, b: Floats, rates_a: Floats, rates_b: Floats, rule: Rule
) -> _Steps | None:
    def hazards(nodes: Floats) -> tuple[Floats, Floats]:
        return _hazard(of_a, rule.bar(nodes)), _hazard(of_b, nodes)

    def steepest(nodes: Floats) -> Floats:
        rises = np.array(
            [rates.max() * (h - h[:, :1]) for rates, h in zip((rates_a, rates_b), hazards(nodes), strict=True)]
        )
        return np.exp(-np.maximum(rises, 0))

    last = rule.horizon - rule.margin
    a = a - rule.margin
    kinks = np.r_[np.unique(a), np.unique(b), of_b.breaks, of_a.breaks - rule.margin]
    nodes, _ = smooth_panels(steepest, kinks, last, len(kinks) + _MOST_EXTRA_STEPS)
    if len(nodes) > len(kinks) + _MOST_EXTRA_STEPS:
        return None
    edges = np.r_[nodes[:, 0], last]
    upper, lower = hazards(nodes)
    outlasts = np.exp((upper[:, :1] - upper)[:, :, None] * rates_a)
    fails = masses(np.exp((lower[:, :1] - lower)[:, :, None] * rates_b))
    of_curves = np.searchsorted(edges, np.clip(a, 0, last)), np.searchsorted(edges, np.clip(b, 0, last))
    return _Steps(of_curves, hazards(edges), outlasts, fails)


def _jumps(
    of_a: Baseline, of_b: Baseline, a: Floats, b: Floats, rates_a: Floats, rates_b: Floats, rule: Rule
) -> _Steps:
    """A step is one jump of a baseline that both arms share."""
    times = of_b.breaks[rule.bar(of_b.breaks) <= rule.horizon]
    lower = np.r_[0.0, _hazard(of_b, times)]
    falls = -np.diff(lower)[:, None, None]
    if rule.margin:
        upper = _hazard(of_a, np.r_[rule.bar(times), rule.horizon])
        outlasts = np.ones((len(times), 1, len(rates_a)))
    else:
        # Mass on one jump splits evenly, since time is continuous.
        upper = lower
        outlasts = (1 + np.exp(falls * rates_a)) / 2
    of_curves = np.searchsorted(upper[:-1], _hazard(of_a, a)), np.searchsorted(times, b, side="right")
    return _Steps(of_curves, (upper, lower), outlasts, -np.expm1(falls * rates_b))


@kernel()
def _tabulate(
    upper: Side, lower: Side, order_a: Ints, order_b: Ints, outlasts: Floats, fails: Floats, fall_a: Floats,
    fall_b: Floats,
) -> None:  # fmt: skip
    """Fill in both sides' `chance`, from the last step back."""
    n_steps, points, n_a = outlasts.shape
    n_b = fails.shape[2]
    chance = np.zeros((n_a, n_b))
    next_a = len(order_a) - 1
    next_b = len(order_b) - 1
    for g in range(n_steps, -1, -1):
        for p in range(n_a if g < n_steps else 0):
            fall = fall_a[g, p]
            at = outlasts[g, 0, p]
            for q in range(n_b):
                chance[p, q] = chance[p, q] * fall * fall_b[g, q] + at * fails[g, 0, q]
            # A panel's other four points go in one pass.
            for k in range(1, points, 4):
                w = outlasts[g, k, p]
                x = outlasts[g, k + 1, p]
                y = outlasts[g, k + 2, p]
                z = outlasts[g, k + 3, p]
                for q in range(n_b):
                    early = w * fails[g, k, q] + x * fails[g, k + 1, q]
                    late = y * fails[g, k + 2, q]
                    chance[p, q] += early + late + z * fails[g, k + 3, q]
        while next_a >= 0 and upper.steps[order_a[next_a] // 2, order_a[next_a] % 2] == g:
            i, end = divmod(order_a[next_a], 2)
            for k in range(upper.coefficients.shape[1] if g < n_steps else 0):
                for q in range(n_b):
                    upper.chance[i, end, q] += upper.coefficients[i, k] * chance[upper.first[i] + k, q]
            next_a -= 1
        while next_b >= 0 and lower.steps[order_b[next_b] // 2, order_b[next_b] % 2] == g:
            j, end = divmod(order_b[next_b], 2)
            for k in range(lower.coefficients.shape[1] if g < n_steps else 0):
                for p in range(n_a):
                    lower.chance[j, end, p] += lower.coefficients[j, k] * chance[p, lower.first[j] + k]
            next_b -= 1
