"""The pairs that involve an unobserved event time, in one pass over time.

On the scale of the baseline cumulative hazard every conditional curve is exponential, so an arm's
curves collapse to a short sum of exponentials and the win integral has a closed form. For two such
sums a and b, Φ = Σ a_m b_l r_l / (r_m + r_l) is the chance that b fails first given unlimited time;
the integral over a stretch is the fall in Φ, and these telescope to the jumps in Φ as curves start and end.
Where each arm has a baseline of its own, r_l is scaled by their ratio, and Φ also jumps where that ratio changes.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.pairs.compress import Compressed, compress
from bayes_pwr.pairs.curves import ByArm, HazardCurves
from bayes_pwr.pairs.entries import Entries, by_block


class _Moments(NamedTuple):
    """Listed in this order: curves' starts, curves' ends, observed events, bare breaks of the baseline."""

    time: Floats
    block: Ints
    hazard: Floats  # (2, moments): each arm's baseline cumulative hazard then
    balance: Floats  # treatment's baseline hazard over control's, just after
    order: Ints  # by block, and then by time


class _Observed(NamedTuple):
    arm: Ints  # 0 is treatment
    weight: Floats


class _Unobserved(NamedTuple):
    arm: Ints
    weight: Floats
    rate: Floats
    span: Floats  # the baseline cumulative hazard from the curve's start to its end
    event_free: Floats


def compare_unobserved_events(
    known: Entries, time: Floats, unknown: Entries, rows: Ints, curves: HazardCurves, n_blocks: int
) -> tuple[Floats, Floats]:
    """The weight of pairs, (2, blocks), in which a curve's event makes treatment later and earlier.

    Also each unknown entry's chance of staying event-free, whose pairs are left to the caller.
    """
    start = curves.start[rows]
    end = curves.end[rows]
    log_rate = curves.log_rate[0, rows]
    baseline, by_arm = curves.baseline, isinstance(curves.baseline, ByArm)

    def hazard(time: Floats) -> Floats:
        treatment, control = baseline.arms
        return np.vstack(
            [treatment.cumulative(time), control.cumulative(time)] if by_arm else [treatment.cumulative(time)] * 2
        )

    spans = hazard(end) - hazard(start)
    span = np.where(unknown.treated, spans[0], spans[1])
    rate = np.exp(log_rate)
    event_free = np.exp(-rate * span)

    known_arm = (~known.treated).astype(np.int64)
    unknown_arm = (~unknown.treated).astype(np.int64)
    fails = unknown.weight * (1 - event_free)
    failing = np.bincount(2 * unknown.block + unknown_arm, fails, 2 * n_blocks)
    later = np.bincount(2 * unknown.block + unknown_arm, unknown.weight - fails, 2 * n_blocks)
    later += np.bincount(2 * known.block + known_arm, known.weight, 2 * n_blocks)

    active = np.bincount(unknown.block, minlength=n_blocks) > 0
    events = np.flatnonzero(np.isfinite(time) & active[known.block])
    jumps = baseline.breaks[baseline.breaks <= end.max()] if baseline.stepwise or by_arm else np.empty(0)
    blocks = np.flatnonzero(active)
    moment = np.concatenate([start, end, time[events], np.tile(jumps, len(blocks))])
    block = np.concatenate([unknown.block, unknown.block, known.block[events], np.repeat(blocks, len(jumps))])
    balance = np.ones(len(moment))
    if by_arm:
        edges = np.r_[0, jumps, max(end.max(), 1.001 * jumps.max(initial=0))]
        # Over the first half of each piece, since a hazard may be infinite at the very end.
        slopes = hazard((edges[:-1] + edges[1:]) / 2) - hazard(edges[:-1]) + 1e-100
        balance = (slopes[0] / slopes[1])[np.searchsorted(jumps, moment, side="right")]
    moments = _Moments(moment, block, hazard(moment), balance, by_block(np.argsort(moment), block, n_blocks))
    observed = _Observed(known_arm[events], known.weight[events])
    unobserved = _Unobserved(unknown_arm, unknown.weight, rate, span, event_free)
    log_rates = compress(log_rate)
    rates = log_rates._replace(nodes=np.exp(log_rates.nodes))
    failing = failing.reshape(-1, 2)
    later = later.reshape(-1, 2)
    return _sweep(moments, observed, unobserved, rates, failing, later, baseline.stepwise), event_free


@kernel(error_model="numpy")
def _sweep(
    moments: _Moments, events: _Observed, curves: _Unobserved, rates: Compressed, failing: Floats, later: Floats,
    stepwise: Bools,
) -> Floats:  # fmt: skip
    """`failing[b, arm]` is the curves' mass still to fail; `later[b, arm]` the rest still event-free."""
    moment, block, hazard, balance, order = moments
    node_rate = rates.nodes
    m = len(curves.arm)
    n = len(order)
    outlives = np.zeros((2, len(failing)))
    state = np.zeros((2, len(node_rate)))  # each arm's running curves, as a mass at each node's rate
    drop = np.zeros(2)
    held = np.zeros(2)
    observed = np.zeros(2)
    start = previous = 0
    while start < n:
        b = block[order[start]]
        now = moment[order[start]]
        if start == 0 or block[order[start - 1]] != b:
            state[:] = 0.0
            previous = order[start]
        stop = start
        observed[:] = 0.0
        while stop < n and block[order[stop]] == b and moment[order[stop]] == now:
            event = order[stop] - 2 * m
            if 0 <= event < len(events.arm):
                observed[events.arm[event]] += events.weight[event]
            stop += 1

        # Since the last moment, each arm's running curves dropped some mass and still hold the rest.
        here = order[start]
        steps = hazard[0, here] - hazard[0, previous], hazard[1, here] - hazard[1, previous]
        drop[:] = 0.0
        held[:] = 0.0
        if steps[0] > 0 or steps[1] > 0:
            for node in range(len(node_rate)):
                fraction = 1 - np.exp(-node_rate[node] * steps[0])
                for a in range(2):
                    if a and steps[1] != steps[0]:
                        fraction = 1 - np.exp(-node_rate[node] * steps[1])
                    drop[a] += state[a, node] * fraction
                    state[a, node] -= state[a, node] * fraction
                    held[a] += state[a, node]
        for a in range(2):
            failing[b, a] -= drop[a]
            later[b, a] -= observed[a]
        for a in range(2):
            other = 1 - a
            if stepwise:
                # Mass on one jump splits evenly, since time is continuous.
                outlives[a, b] += drop[other] * (later[b, a] + failing[b, a] + (drop[a] + observed[a]) / 2)
                outlives[a, b] += observed[other] * (failing[b, a] + drop[a] / 2)
            else:
                outlives[a, b] += drop[other] * (later[b, a] + observed[a] + failing[b, a] - held[a])
                outlives[a, b] += observed[other] * failing[b, a]

        if balance[here] != balance[previous]:
            jump = _control_first(state, node_rate, balance[here]) - _control_first(state, node_rate, balance[previous])
            outlives[0, b] += jump
            outlives[1, b] -= jump
        previous = here

        # Curves that start now join the state, and those that end leave it; each makes Φ jump.
        for place in range(start, stop):
            if order[place] >= 2 * m:
                continue
            i = order[place] % m
            ending = order[place] >= m
            a = curves.arm[i]
            weight = curves.weight[i]
            if not stepwise:
                fails_first = total = 0.0
                rate = curves.rate[i] / balance[here] if a else curves.rate[i] * balance[here]
                for node in range(len(node_rate)):
                    fails_first += state[1 - a, node] * node_rate[node] / (node_rate[node] + rate)
                    total += state[1 - a, node]
                change = -weight * curves.event_free[i] if ending else weight
                outlives[a, b] += change * fails_first
                outlives[1 - a, b] += change * (total - fails_first)
            for k in range(rates.coefficients.shape[1]):
                node = rates.first[i] + k
                left = -np.exp(-node_rate[node] * curves.span[i]) if ending else 1.0
                state[a, node] += weight * rates.coefficients[i, k] * left
        start = stop
    return outlives


@kernel(error_model="numpy")
def _control_first(state: Floats, rates: Floats, balance: float) -> float:
    """Φ: the weight of the running pairs in which the control fails first."""
    total = 0.0
    for treated in range(len(rates)):
        for control in range(len(rates)):
            chance = rates[control] / (rates[control] + balance * rates[treated])
            total += state[0, treated] * state[1, control] * chance
    return total
