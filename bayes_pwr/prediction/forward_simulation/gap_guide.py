"""The law of a subject's missed visits given the visits after them, where scores are normal or nearly so.

Each missed visit is its centre plus its scale times a standard normal noise. Under the normal model every later centre
is linear in those noises, so the recorded visits are a linear regression on them, and their law is exactly normal.
Under the flexible model, or with history, the same calculation gives a close proposal, which the walk then weighs.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.cohort.followed import Followed
from bayes_pwr.prediction.forward_simulation.visits import MEANS, RANK, TERM, Scores, bend, bisect, location

# A bend's slope is taken over this many SDs on either side of a missed visit's centre.
_REACH_OF_A_SLOPE = 0.75


class Guide(NamedTuple):
    """The noises of the missed visits are normal, with this mean and the precision `root` @ `root`.T."""

    gaps: Ints  # the visits
    mean: Floats
    root: Floats  # lower triangular


@kernel(error_model="numpy")
def guide_for(seen: Followed, model: Scores, d: int, s: int) -> Guide:
    """For one draw of the parameters, and one subject who has a visit recorded after a missed one."""
    last = np.flatnonzero(seen.informs[s])[-1]
    gaps = np.flatnonzero(np.isnan(seen.scores[s, :last]))
    precision, pull = np.eye(len(gaps)), np.zeros(len(gaps))
    # Each visit's terms with no noise, and their slopes in each noise.
    past, term_slopes = np.zeros((MEANS + 2, last + 1)), np.zeros((last + 1, len(gaps)))
    so_far, slopes, passed = np.zeros(seen.total.shape[1], np.int64), np.zeros(len(gaps)), 0
    for k in range(last + 1):
        arm, value = model.arm[s, k], seen.scores[s, k]
        scale, levels = model.scale[d, k, arm], model.n_levels[k, arm]
        for p in range(len(so_far)):
            while so_far[p] < seen.listed[s, p] and seen.times[s, p, so_far[p]] <= model.time[k]:
                so_far[p] += 1
        centre = location(model, d, s, k, arm, so_far, past, False)
        for g in range(passed):
            slopes[g] = 0.0
        for j in gaps[:passed]:
            slope = model.slopes[d, k, arm, j]
            if j == model.bent_by[k]:
                above = bend(model, d, k, arm, past[TERM, j] + _REACH_OF_A_SLOPE)
                below = bend(model, d, k, arm, past[TERM, j] - _REACH_OF_A_SLOPE)
                slope += (above - below) / (2 * _REACH_OF_A_SLOPE)
            for g in range(passed):
                slopes[g] += slope * term_slopes[j, g]

        # A flexible score's latent variable is already on the scale of its term.
        origin, unit = (0.0, 1.0) if levels else (model.centre[k], model.spread[k])
        if np.isnan(value):
            slopes[passed] = scale
            passed += 1
            past[TERM, k] = past[RANK, k] = (centre - origin) / unit
            for g in range(passed):
                term_slopes[k, g] = slopes[g] / unit
            continue
        place = bisect(model.values, model.first_value[k], model.first_value[k + 1] - 1, value)
        past[RANK, k] = model.normal_scores[place]
        latent = past[RANK, k] if levels else value
        past[TERM, k] = (latent - origin) / unit
        variance = scale**2
        if levels:
            # The value shows only an interval of the latent variable, and at a floor or a ceiling an open one.
            level = place - model.first_value[k]
            cut = model.first_cut[d, k, arm] + level
            variance += (model.cuts[cut] - model.cuts[cut - 1]) ** 2 / 12 if 0 < level < levels - 1 else 1.0
        for g in range(passed):
            pull[g] += slopes[g] * (latent - centre) / variance
            for h in range(passed):
                precision[g, h] += slopes[g] * slopes[h] / variance
    root = _cholesky(precision)
    for g in range(len(gaps)):
        for h in range(g):
            pull[g] -= root[g, h] * pull[h]
        pull[g] /= root[g, g]
    _solve_transposed(root, pull)
    return Guide(gaps, pull, root)


@kernel(error_model="numpy")
def propose(guide: Guide, noises: Floats, rng: np.random.Generator) -> float:
    """Draw the gaps' entries of `noises`. Return the log of their standard normal density over the guide's."""
    departure, log_ratio = np.empty(len(guide.gaps)), 0.0
    for g in range(len(departure)):
        departure[g] = rng.standard_normal()
        log_ratio += departure[g] ** 2 / 2
    _solve_transposed(guide.root, departure)
    for g in range(len(departure)):
        noise = guide.mean[g] + departure[g]
        noises[guide.gaps[g]] = noise
        log_ratio -= noise**2 / 2
    return log_ratio


@kernel(error_model="numpy")
def _cholesky(matrix: Floats) -> Floats:
    """In place, in the lower triangle. LAPACK's costs more to call than so small a matrix takes."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            for k in range(j):
                matrix[i, j] -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(matrix[i, j]) if i == j else matrix[i, j] / matrix[j, j]
    return matrix


@kernel(error_model="numpy")
def _solve_transposed(root: Floats, vector: Floats) -> None:
    """In place: x such that root.T @ x is the vector."""
    for i in range(len(vector) - 1, -1, -1):
        for j in range(i + 1, len(vector)):
            vector[i] -= root[j, i] * vector[j]
        vector[i] /= root[i, i]
