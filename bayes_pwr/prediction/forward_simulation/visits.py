"""One visit of a walk: the score that is drawn there, or the likelihood of the one that was recorded."""

import math
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.working_models.latent import LOGISTIC, NORMAL


class Scores(NamedTuple):
    """A `Latent` for each draw, visit and arm, with the visits' `Ranks`. Ragged tables are laid end to end."""

    time: Floats  # (visits,), like the next three
    layer: Ints
    centre: Floats
    spread: Floats
    values: Floats
    normal_scores: Floats
    first_value: Ints  # (visits + 1,)
    arm: Ints  # (subjects, visits), like the next two: the arm whose model is used
    jumps: Bools  # earlier visits count by their distance from the treatment arm's mean
    shift: Floats  # of what is reported; later visits and events follow the unshifted value
    noise: Floats  # (visits,)
    static: Floats  # (draws, subjects, visits, arms): the intercept, the covariates and the baseline
    slopes: Floats  # (draws, visits, arms, earlier visits)
    by_events: Floats  # (draws, visits, arms, processes, events so far)
    scale: Floats  # (draws, visits, arms)
    cuts: Floats
    first_cut: Ints  # (draws, visits, arms)
    levels: Floats
    first_level: Ints  # (visits, arms), like the next
    n_levels: Ints  # 0 where the latent variable is the score
    by_bends: Floats  # (draws, visits, arms): the coefficient on the bend in the visit that this one is `bent_by`
    bends: Floats  # that term, for each of the `values`
    bent_by: Ints  # (visits,); -1 if none


# The rows of a walk's table of visits: the value, its normal score, its term in the layer's own later visits, and
# the means of that term in the treatment and in the control arm.
VALUE, RANK, TERM, MEANS = range(4)


@kernel(error_model="numpy", allocates=False)
def take_visit(
    model: Scores, d: int, s: int, k: int, value: float, weighed: bool, so_far: Ints, past: Floats,
    chosen_noise: float, rng: np.random.Generator,
) -> float:  # fmt: skip
    """Fill in visit k of `past`. A `value` of NaN is drawn, with the `chosen_noise` unless that is NaN too.

    If `weighed`, return the value's log-likelihood less the most that this could be.
    """
    arm, noise, cuts, log_chance, unseen = model.arm[s, k], model.noise[k], model.cuts, 0.0, np.isnan(value)
    scale, first, size = model.scale[d, k, arm], model.first_cut[d, k, arm], model.n_levels[k, arm]
    first_level, last_value = model.first_level[k, arm], model.first_value[k + 1] - 1

    def normal_score(of: float) -> float:
        return model.normal_scores[bisect(model.values, model.first_value[k], last_value, of)]

    reported, shift = value, model.shift[s, k]
    centre = location(model, d, s, k, arm, so_far, past, False) if unseen or weighed else 0.0
    if unseen:
        if not np.isnan(chosen_noise):
            latent = centre + scale * chosen_noise
        elif noise == LOGISTIC:
            latent = centre + rng.logistic(0.0, 1.0)
        else:
            latent = centre + scale * (rng.standard_normal() if noise == NORMAL else rng.standard_t(noise))
        value, reported = latent, latent + shift
        if size:
            value = model.levels[first_level + bisect(cuts, first, first + size - 1, latent) - first]
            reported = min(max(value + shift, model.levels[first_level]), model.levels[first_level + size - 1])
            if noise == LOGISTIC:
                reported = model.levels[first_level + bisect(cuts, first, first + size - 1, latent + shift) - first]
    elif weighed and size:
        level = bisect(model.levels, first_level, first_level + size - 1, value) - first_level
        low = (cuts[first + level - 1] - centre) / scale if level else -np.inf
        high = (cuts[first + level] - centre) / scale if level < size - 1 else np.inf
        reach = (high - low) / 2
        mass = _below(noise, high) - _below(noise, low) if high < -low else _below(noise, -low) - _below(noise, -high)
        log_chance = np.log(max(mass, 1e-300) / max(_below(noise, reach) - _below(noise, -reach), 1e-300))
    elif weighed:
        square = ((value - centre) / scale) ** 2
        log_chance = -square / 2 if noise == NORMAL else -(noise + 1) / 2 * np.log1p(square / noise)
    past[VALUE, k], past[RANK, k] = reported, normal_score(value)
    past[TERM, k] = past[RANK, k] if size else (value - model.centre[k]) / model.spread[k]

    jumps_later = False
    for later in range(k + 1, len(model.time)):
        jumps_later |= model.jumps[s, later] and model.layer[later] == model.layer[k]
    for side in range(2 if jumps_later and not model.jumps[s, k] else 0):
        mean = location(model, d, s, k, side, so_far, past, True)
        if noise == LOGISTIC:
            centre, mean, below = mean, 0.0, 0.0
            for level in range(model.n_levels[k, side]):
                last = level == model.n_levels[k, side] - 1
                up_to = 1.0 if last else _below(noise, cuts[model.first_cut[d, k, side] + level] - centre)
                mean += (up_to - below) * normal_score(model.levels[model.first_level[k, side] + level])
                below = up_to
        past[MEANS + side, k] = mean if size else (mean - model.centre[k]) / model.spread[k]
    return min(log_chance, 0.0)


@kernel(error_model="numpy", inline="always")
def location(model: Scores, d: int, s: int, k: int, side: int, so_far: Ints, past: Floats, at_means: bool) -> float:
    """The centre of visit k's latent variable under one arm's model, given the events so far and the earlier visits."""
    total = model.static[d, s, k, side]
    for q in range(len(so_far)):
        total += model.by_events[d, k, side, q, min(so_far[q], model.by_events.shape[4] - 1)]
    for j in range(k):
        term = past[RANK, j]
        if model.layer[j] == model.layer[k]:
            term = past[MEANS + side, j] if at_means else past[TERM, j]
            if model.jumps[s, k] and not model.jumps[s, j] and not at_means:
                term += past[MEANS + 1, j] - past[MEANS, j]
        total += model.slopes[d, k, side, j] * term
        if j == model.bent_by[k]:
            total += bend(model, d, k, side, term)
    return total


@kernel(error_model="numpy", inline="always")
def bend(model: Scores, d: int, k: int, side: int, normal_score: float) -> float:
    """What the visit that k is `bent_by` adds to a straight line, at its first value with at least this score."""
    j = model.bent_by[k]
    place = bisect(model.normal_scores, model.first_value[j], model.first_value[j + 1] - 1, normal_score)
    return model.by_bends[d, k, side] * model.bends[place]


@kernel()
def bisect(table: Floats, low: int, high: int, value: float) -> int:
    """The first place from `low` whose entry is at least the value, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle] < value else (low, middle)
    return low


@kernel(error_model="numpy")
def _below(noise: float, z: float) -> float:
    return 1 / (1 + np.exp(-z)) if noise == LOGISTIC else math.erfc(-z / np.sqrt(2)) / 2
