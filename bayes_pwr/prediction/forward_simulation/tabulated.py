"""A visit whose law is a user's own, and is read from a table by the centre, which is its linear predictor.

A row of the table is the law at one centre. For a score it has the quantiles at evenly spaced normal scores. For a
grade it has the normal score of the chance of being at each level or below. Between rows and entries, it is linear.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import stage
from bayes_pwr.working_models.latent import NORMAL_SCORES

_FIRST_SCORE = float(NORMAL_SCORES[0])
_SCORE_STEP = float(NORMAL_SCORES[1] - NORMAL_SCORES[0])
_N_SCORES = len(NORMAL_SCORES)
_TINY = 1e-300


class Tables(NamedTuple):
    """Those of every visit. They are empty where no visit has one."""

    of_draw: Ints  # (draws,): its place among the distinct ones. A draw is often repeated, and a table is slow to make
    entries: Floats  # (distinct draws, visits, arms, centres, entries of a row)
    first_centre: Floats  # (distinct draws, visits, arms), like the next
    step: Floats  # between centres


class Row(NamedTuple):
    """A place in a table: a share of the way from one of its rows to the next."""

    d: int
    k: int
    arm: int
    below: int
    share: float


@stage
def row_at(tables: Tables, d: int, k: int, arm: int, centre: float) -> Row:
    """The law at a centre. The table reaches well past any that is likely, and one beyond it takes its last row."""
    d = tables.of_draw[d]
    last = tables.entries.shape[3] - 1
    place = min(max((centre - tables.first_centre[d, k, arm]) / tables.step[d, k, arm], 0.0), last)
    below = min(int(place), last - 1)
    return Row(d, k, arm, below, place - below)


@stage
def entry(tables: Tables, row: Row, j: int) -> float:
    """One entry of a row."""
    low = tables.entries[row.d, row.k, row.arm, row.below, j]
    high = tables.entries[row.d, row.k, row.arm, row.below + 1, j]
    return low + row.share * (high - low)


@stage
def quantile(tables: Tables, row: Row, normal_score: float) -> float:
    """A score's value at a normal score."""
    place = min(max((normal_score - _FIRST_SCORE) / _SCORE_STEP, 0.0), _N_SCORES - 1)
    j = min(int(place), _N_SCORES - 2)
    return entry(tables, row, j) + (place - j) * (entry(tables, row, j + 1) - entry(tables, row, j))


@stage
def mean_score(tables: Tables, row: Row) -> float:
    """A score's mean, by the trapezoid rule over its normal scores."""
    mean = 0.0
    for j in range(_N_SCORES):
        normal_score = _FIRST_SCORE + j * _SCORE_STEP
        mean += entry(tables, row, j) * np.exp(-(normal_score**2) / 2)
    return mean * _SCORE_STEP / np.sqrt(2 * np.pi)


@stage
def relative_log_density(tables: Tables, row: Row, value: float) -> float:
    """A score's log density at a value, less a bound on what that is at any centre."""
    j = 0
    while j < _N_SCORES - 2 and entry(tables, row, j + 1) < value:
        j += 1
    rise = max(entry(tables, row, j + 1) - entry(tables, row, j), _TINY)
    normal_score = _FIRST_SCORE + _SCORE_STEP * min(max(j + (value - entry(tables, row, j)) / rise, -1e3), 1e3)
    log_density = -(normal_score**2) / 2 - np.log(rise)
    return log_density - _log_density_bound(tables, row, value, log_density)


@stage
def _log_density_bound(tables: Tables, row: Row, value: float, otherwise: float) -> float:
    """The most that any cell which holds the value could give it. The first and last cells of a row have no end."""
    table = tables.entries[row.d, row.k, row.arm]
    bound = otherwise
    for j in range(_N_SCORES - 1):
        start = _FIRST_SCORE + j * _SCORE_STEP
        nearest_to_zero = min(max(0.0, start), start + _SCORE_STEP)
        least_rise = np.inf
        for c in range(len(table) - 1):
            is_above_start = j == 0 or value >= min(table[c, j], table[c + 1, j])
            end = max(table[c, j + 1], table[c + 1, j + 1])
            if is_above_start and (value <= end or j == _N_SCORES - 2):
                least_rise = min(least_rise, table[c, j + 1] - table[c, j])
                least_rise = min(least_rise, table[c + 1, j + 1] - table[c + 1, j])
        if least_rise < np.inf:
            bound = max(bound, -(nearest_to_zero**2) / 2 - np.log(max(least_rise, _TINY)))
    return bound


@stage
def at_most(tables: Tables, row: Row, level: int, n_levels: int) -> float:
    """A grade's chance of being at this level or below. Levels count from 0."""
    if level < 0:
        return 0.0
    if level >= n_levels - 1:
        return 1.0
    return math.erfc(-entry(tables, row, level) / np.sqrt(2)) / 2


@stage
def level_at(tables: Tables, row: Row, n_levels: int, log_odds: float) -> int:
    """The level in which a grade's distribution function reaches these log odds."""
    chance = 1 / (1 + np.exp(-log_odds))
    level = 0
    while at_most(tables, row, level, n_levels) < chance:
        level += 1
    return level
