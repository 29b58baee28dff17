"""A path for each subject and draw of the parameters, given all that was seen of them.

Where something was seen after something else was missed, a path must be drawn given it. There are three ways.

- Gaps between the visits of one normal score have a closed form, and one path is exact.
- Gaps before several recorded visits of other scores are proposed by that closed form. One of the proposed paths is
  then resampled by its importance weight.
- Otherwise a path is accepted with probability equal to the likelihood of what was seen, over an upper bound on it.
  That is exact. If none is accepted, one of the rejected paths is resampled.

Resampling is not exact, so each path reports how uneven its weights were.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Ints
from bayes_pwr.caches.kernels import kernel, stage
from bayes_pwr.cohort.followed import Followed
from bayes_pwr.limits import POISSON_MEAN
from bayes_pwr.prediction.drawn_paths import Paths
from bayes_pwr.prediction.forward_simulation.gap_guide import Guide, new_guide, propose, set_guide
from bayes_pwr.prediction.forward_simulation.one_path import draw_path
from bayes_pwr.prediction.forward_simulation.rates import Rates
from bayes_pwr.prediction.forward_simulation.state import State, new_state
from bayes_pwr.prediction.forward_simulation.visits import VALUE, Scores

REJECTION, GUIDED, CLOSED_FORM = range(3)


class Effort(NamedTuple):
    """How long the tries at a path that is not exact go on."""

    most_tries: int = 200
    fewest_guided: int = 6
    unevenness: float = 0.01  # guided tries stop once their weights are no more uneven than this


def simulate_paths(
    seen: Followed,
    model: Rates,
    scores: Scores,
    ways: Ints,
    effort: Effort,
    kept: int,
    dated: bool,
    rng: np.random.Generator,
) -> Paths:
    """`ways` says how each subject is drawn given what was seen later. The rest is as for `ForwardSimulator.run`."""
    n_draws, n_subjects, n_processes, _ = model.risk.shape
    n_visits = len(scores.time)
    state = new_state(seen, model, n_visits, kept, dated)
    paths = Paths(
        total=np.zeros((n_draws, n_subjects, n_processes)),
        times=np.full((n_draws, n_subjects, n_processes, kept), np.inf),
        scores=np.full((n_draws, n_subjects, n_visits), np.nan),
        unevenness=np.full((n_draws, n_subjects), np.nan),
        further_time=np.zeros((n_draws, n_subjects, *state.further.time.shape)),
        further_expected=np.zeros((n_draws, n_subjects, *state.further.time.shape)),
    )
    _fill(paths, seen, model, scores, state, new_guide(n_visits), ways, effort, rng)
    return paths


@kernel(error_model="numpy", allocates=False)
def _fill(
    paths: Paths, seen: Followed, model: Rates, scores: Scores, state: State, guide: Guide, ways: Ints, effort: Effort,
    rng: np.random.Generator,
) -> None:  # fmt: skip
    n_draws, n_subjects = paths.unevenness.shape
    for d in range(n_draws):
        for s in range(n_subjects):
            _choose_path(paths, seen, model, scores, state, guide, d, s, ways[s], effort, rng)


@stage
def _choose_path(
    paths: Paths, seen: Followed, model: Rates, scores: Scores, state: State, guide: Guide, d: int, s: int, way: int,
    effort: Effort, rng: np.random.Generator,
) -> None:  # fmt: skip
    """Try paths for one subject until one is accepted or the tries run out, and keep one of them."""
    guided = way != REJECTION
    n_gaps = set_guide(guide, seen, scores, d, s) if guided else 0
    for k in range(len(state.noises)):
        state.noises[k] = np.nan
    log_bound = 0.0
    log_sum = -np.inf  # of the weights of the paths tried
    log_sum_of_squares = -np.inf

    # For rejection, a pass before the first try finds the bound.
    first_attempt = -1 if seen.conditioned[s] and not guided else 0
    for attempt in range(first_attempt, effort.most_tries):
        bounding = attempt < 0
        log_weight = propose(guide, n_gaps, state.noises, rng) if guided else 0.0
        log_weight, n_visits = draw_path(seen, model, scores, state, d, s, log_weight, bounding, rng)
        if bounding:
            log_bound = log_weight
            continue

        log_weight -= log_bound
        if not seen.conditioned[s] or _is_accepted(way, log_weight, rng):
            _keep(paths, state, d, s, n_visits, rng)
            paths.unevenness[d, s] = np.nan
            return

        if not guided:
            # Rejected paths lack the likely ones, which weighing by the odds puts back.
            log_weight -= np.log(-np.expm1(log_weight))
        log_sum = np.logaddexp(log_sum, log_weight)
        log_sum_of_squares = np.logaddexp(log_sum_of_squares, 2 * log_weight)
        # Each path replaces the one kept with the chance that is its share of the weights so far.
        if attempt == 0 or log_weight - log_sum >= -rng.standard_exponential():
            _keep(paths, state, d, s, n_visits, rng)

        tries = attempt + 1
        paths.unevenness[d, s] = _unevenness(log_sum, log_sum_of_squares, tries)
        if guided and tries >= effort.fewest_guided and paths.unevenness[d, s] <= effort.unevenness:
            return


@stage
def _is_accepted(way: int, log_weight: float, rng: np.random.Generator) -> bool:
    """Whether a path is an exact draw. Minus an exponential variable is the log of a uniform one."""
    if way == REJECTION:
        return log_weight >= -rng.standard_exponential()
    return way == CLOSED_FORM


@stage
def _unevenness(log_sum: float, log_sum_of_squares: float, tries: int) -> float:
    sum_of_squared_shares = 1.0
    if log_sum > -np.inf:
        sum_of_squared_shares = np.exp(log_sum_of_squares - 2 * log_sum)
    return max(sum_of_squared_shares - 1 / tries, 0.0)


@stage
def _keep(paths: Paths, state: State, d: int, s: int, n_visits: int, rng: np.random.Generator) -> None:
    """Copy out the path in `state`, which reached `n_visits` visits, and draw its further events."""
    for p in range(len(state.events)):
        paths.total[d, s, p] = state.counted[p]
        if state.expected_further[p] > 0:
            paths.total[d, s, p] += _poisson(state.expected_further[p], rng)
        for number in range(state.times.shape[1]):
            paths.times[d, s, p, number] = state.times[p, number]
        if state.further.used[p]:
            for edge in range(state.further.time.shape[1]):
                used = min(edge, state.further.used[p])
                paths.further_time[d, s, p, edge] = state.further.time[p, used]
                paths.further_expected[d, s, p, edge] = state.further.area[p, used]
    for k in range(paths.scores.shape[2]):
        paths.scores[d, s, k] = state.past[VALUE, k] if k < n_visits else np.nan


@kernel()
def _poisson(mean: float, rng: np.random.Generator) -> int:
    """A kernel and not a stage, because Numba's Poisson sampler allocates."""
    return rng.poisson(min(mean, POISSON_MEAN))
