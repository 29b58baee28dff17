"""One visit on a path: the score that is drawn there, or the likelihood of the one that was recorded."""

import math
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel, stage
from bayes_pwr.prediction.forward_simulation import tabulated
from bayes_pwr.prediction.forward_simulation.search import first_at_least
from bayes_pwr.prediction.forward_simulation.tabulated import Tables
from bayes_pwr.working_models.latent import LOGISTIC, NORMAL, TABULATED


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
    noise: Floats  # (draws, visits)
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
    tables: Tables  # of the visits whose noise is TABULATED


# The rows of `past`, a path's table of its visits: the value, its normal score, its term in the layer's own later
# visits, and the means of that term in the treatment and in the control arm.
VALUE, RANK, TERM, MEANS = range(4)
ROWS_OF_THE_PAST = MEANS + 2
_SMALLEST_MASS = 1e-300


@kernel(error_model="numpy", allocates=False)
def take_visit(
    model: Scores,
    d: int,
    s: int,
    k: int,
    value: float,
    weighed: bool,
    events: Ints,
    past: Floats,
    chosen_noise: float,
    rng: np.random.Generator,
) -> float:
    """Fill in visit k of `past`. A `value` of NaN is drawn, with the `chosen_noise` unless that is NaN too.

    If `weighed`, return the value's log-likelihood less the most that this could be.
    """
    arm = model.arm[s, k]
    reported = value
    log_chance = 0.0
    if np.isnan(value) or weighed:
        centre = location(model, d, s, k, arm, events, past)
        is_tabulated = model.noise[d, k] == TABULATED
        if is_tabulated and np.isnan(value):
            value, reported = _draw_from_table(model, d, k, arm, centre, model.shift[s, k], rng)
        elif is_tabulated:
            log_chance = _relative_log_chance_in_table(model, d, k, arm, centre, value)
        elif np.isnan(value):
            latent = _draw_latent(centre, model.scale[d, k, arm], model.noise[d, k], chosen_noise, rng)
            value = _as_recorded(model, d, k, arm, latent)
            reported = _shifted(model, d, k, arm, latent, value, model.shift[s, k])
        else:
            log_chance = _relative_log_chance(model, d, k, arm, centre, value)

    past[VALUE, k] = reported
    past[RANK, k] = normal_score(model, k, value)
    if model.n_levels[k, arm]:
        past[TERM, k] = past[RANK, k]
    else:
        past[TERM, k] = (value - model.centre[k]) / model.spread[k]

    if _comes_before_a_jump(model, s, k):
        for side in range(2):
            mean = _mean_term(model, d, s, k, side, events, past)
            if not model.n_levels[k, arm]:
                mean = (mean - model.centre[k]) / model.spread[k]
            past[MEANS + side, k] = mean
    return min(log_chance, 0.0)


@stage
def location(model: Scores, d: int, s: int, k: int, arm: int, events: Ints, past: Floats) -> float:
    """The centre of visit k's latent variable under one arm's model, given the events so far and the earlier visits."""
    centre = _location_before_visits(model, d, s, k, arm, events)
    for j in range(k):
        term = past[RANK, j]
        if model.layer[j] == model.layer[k]:
            term = past[TERM, j]
            if model.jumps[s, k] and not model.jumps[s, j]:
                # After a jump to reference, a visit before it counts by its distance from the treatment arm's mean.
                term += past[MEANS + 1, j] - past[MEANS, j]
        centre = _with_earlier_visit(model, d, k, arm, j, term, centre)
    return centre


@stage
def bend(model: Scores, d: int, k: int, arm: int, score: float) -> float:
    """What the visit that k is `bent_by` adds to a straight line, at its first value with this normal score or more."""
    j = model.bent_by[k]
    place = first_at_least(model.normal_scores, model.first_value[j], model.first_value[j + 1] - 1, score)
    return model.by_bends[d, k, arm] * model.bends[place]


@stage
def normal_score(model: Scores, k: int, value: float) -> float:
    """The normal score of a value's rank among those recorded at the visit."""
    return model.normal_scores[place_of_value(model, k, value)]


@stage
def place_of_value(model: Scores, k: int, value: float) -> int:
    """Where a value of visit k stands in `values`."""
    return first_at_least(model.values, model.first_value[k], model.first_value[k + 1] - 1, value)


@stage
def _location_before_visits(model: Scores, d: int, s: int, k: int, arm: int, events: Ints) -> float:
    centre = model.static[d, s, k, arm]
    most_that_matter = model.by_events.shape[4] - 1
    for q in range(len(events)):
        centre += model.by_events[d, k, arm, q, min(events[q], most_that_matter)]
    return centre


@stage
def _with_earlier_visit(model: Scores, d: int, k: int, arm: int, j: int, term: float, centre: float) -> float:
    centre += model.slopes[d, k, arm, j] * term
    if j == model.bent_by[k]:
        centre += bend(model, d, k, arm, term)
    return centre


@stage
def _draw_latent(centre: float, scale: float, noise: float, chosen_noise: float, rng: np.random.Generator) -> float:
    """`noise` is LOGISTIC, NORMAL, or else the degrees of freedom of a t."""
    if not np.isnan(chosen_noise):
        return centre + scale * chosen_noise
    if noise == LOGISTIC:
        return centre + rng.logistic(0.0, 1.0)
    if noise == NORMAL:
        return centre + scale * rng.standard_normal()
    return centre + scale * rng.standard_t(noise)


@stage
def _as_recorded(model: Scores, d: int, k: int, arm: int, latent: float) -> float:
    """The level whose interval holds the latent variable; where there are no levels, that variable itself."""
    n_levels = model.n_levels[k, arm]
    if not n_levels:
        return latent
    first_cut = model.first_cut[d, k, arm]
    level = first_at_least(model.cuts, first_cut, first_cut + n_levels - 1, latent) - first_cut
    return model.levels[model.first_level[k, arm] + level]


@stage
def _shifted(model: Scores, d: int, k: int, arm: int, latent: float, value: float, shift: float) -> float:
    """A drawn value after a departure, which moves a grade's log odds, and a score itself within its range."""
    n_levels = model.n_levels[k, arm]
    if not n_levels or model.noise[d, k] == LOGISTIC:
        return _as_recorded(model, d, k, arm, latent + shift)
    lowest = model.levels[model.first_level[k, arm]]
    highest = model.levels[model.first_level[k, arm] + n_levels - 1]
    return min(max(value + shift, lowest), highest)


@stage
def _relative_log_chance(model: Scores, d: int, k: int, arm: int, centre: float, value: float) -> float:
    """A recorded value's log-likelihood, less what it would be at the centre that suits it best."""
    noise = model.noise[d, k]
    scale = model.scale[d, k, arm]
    n_levels = model.n_levels[k, arm]
    if not n_levels:
        square = ((value - centre) / scale) ** 2
        if noise == NORMAL:
            return -square / 2
        return -(noise + 1) / 2 * np.log1p(square / noise)

    first_level = model.first_level[k, arm]
    level = first_at_least(model.levels, first_level, first_level + n_levels - 1, value) - first_level
    cut = model.first_cut[d, k, arm] + level
    low = (model.cuts[cut - 1] - centre) / scale if level > 0 else -np.inf
    high = (model.cuts[cut] - centre) / scale if level < n_levels - 1 else np.inf
    # The noise is symmetric, and its lower tail keeps more digits than its upper one.
    mass = _mass_between(noise, low, high) if high < -low else _mass_between(noise, -high, -low)
    half_width = (high - low) / 2
    most_mass = _mass_between(noise, -half_width, half_width)
    return np.log(max(mass, _SMALLEST_MASS) / max(most_mass, _SMALLEST_MASS))


@stage
def _draw_from_table(
    model: Scores, d: int, k: int, arm: int, centre: float, shift: float, rng: np.random.Generator
) -> tuple[float, float]:
    """A value from a custom model's law, and the same after a departure, which moves a grade's log odds."""
    row = tabulated.row_at(model.tables, d, k, arm, centre)
    n_levels = model.n_levels[k, arm]
    if not n_levels:
        value = tabulated.quantile(model.tables, row, rng.standard_normal())
        return value, value + shift
    log_odds = rng.logistic(0.0, 1.0)
    level = tabulated.level_at(model.tables, row, n_levels, log_odds)
    shifted = tabulated.level_at(model.tables, row, n_levels, log_odds + shift)
    return model.levels[model.first_level[k, arm] + level], model.levels[model.first_level[k, arm] + shifted]


@stage
def _relative_log_chance_in_table(model: Scores, d: int, k: int, arm: int, centre: float, value: float) -> float:
    """`_relative_log_chance` under a custom model's law. A grade's chance is at most 1 at any centre."""
    row = tabulated.row_at(model.tables, d, k, arm, centre)
    n_levels = model.n_levels[k, arm]
    if not n_levels:
        return tabulated.relative_log_density(model.tables, row, value)
    first_level = model.first_level[k, arm]
    level = first_at_least(model.levels, first_level, first_level + n_levels - 1, value) - first_level
    below = tabulated.at_most(model.tables, row, level - 1, n_levels)
    return np.log(max(tabulated.at_most(model.tables, row, level, n_levels) - below, _SMALLEST_MASS))


@stage
def _comes_before_a_jump(model: Scores, s: int, k: int) -> bool:
    """Whether the subject jumps to the reference arm at a later visit of this layer, and has not yet."""
    jumps_later = False
    for later in range(k + 1, len(model.time)):
        jumps_later |= model.jumps[s, later] and model.layer[later] == model.layer[k]
    return jumps_later and not model.jumps[s, k]


@stage
def _mean_term(model: Scores, d: int, s: int, k: int, arm: int, events: Ints, past: Floats) -> float:
    """The mean of a visit in one arm, with the layer's earlier visits at theirs. A grade's is of its normal score."""
    centre = _location_before_visits(model, d, s, k, arm, events)
    for j in range(k):
        row = MEANS + arm if model.layer[j] == model.layer[k] else RANK
        centre = _with_earlier_visit(model, d, k, arm, j, past[row, j], centre)
    is_tabulated = model.noise[d, k] == TABULATED
    n_levels = model.n_levels[k, arm]
    if is_tabulated and not n_levels:
        return tabulated.mean_score(model.tables, tabulated.row_at(model.tables, d, k, arm, centre))
    if not is_tabulated and model.noise[d, k] != LOGISTIC:
        return centre

    mean = 0.0
    below = 0.0
    for level in range(n_levels):
        up_to = 1.0
        if is_tabulated:
            up_to = tabulated.at_most(model.tables, tabulated.row_at(model.tables, d, k, arm, centre), level, n_levels)
        elif level < n_levels - 1:
            up_to = _below(model.noise[d, k], model.cuts[model.first_cut[d, k, arm] + level] - centre)
        mean += (up_to - below) * normal_score(model, k, model.levels[model.first_level[k, arm] + level])
        below = up_to
    return mean


@stage
def _mass_between(noise: float, low: float, high: float) -> float:
    return _below(noise, high) - _below(noise, low)


@stage
def _below(noise: float, z: float) -> float:
    """The distribution function of logistic or normal noise."""
    if noise == LOGISTIC:
        return 1 / (1 + np.exp(-z))
    return math.erfc(-z / np.sqrt(2)) / 2
