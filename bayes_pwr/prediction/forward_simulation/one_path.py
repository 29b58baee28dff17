"""One subject's path from time 0 to a terminal event or the horizon, with the likelihood of what was seen of them.

A pass that is `bounding` draws nothing. It takes whatever is unseen at its most favourable, and so finds an upper bound
on the likelihood of every path.
"""

import numpy as np

from bayes_pwr.caches.kernels import stage
from bayes_pwr.cohort.followed import Followed
from bayes_pwr.prediction.forward_simulation.large_counts import add_stretch
from bayes_pwr.prediction.forward_simulation.next_step import NO_EVENT, Step, next_fixed_step, with_unseen_events
from bayes_pwr.prediction.forward_simulation.rates import Rates, cumulative_rate
from bayes_pwr.prediction.forward_simulation.seen_events import (
    log_chance_of_event,
    log_chance_of_total,
    next_seen_date,
    pass_event_after_the_horizon,
    pass_further_events,
)
from bayes_pwr.prediction.forward_simulation.state import (
    LEAST,
    MOST,
    State,
    go_back_to_time_zero,
    most_events_that_matter,
)
from bayes_pwr.prediction.forward_simulation.visits import RANK, Scores, take_visit


@stage
def draw_path(
    seen: Followed, model: Rates, scores: Scores, state: State, d: int, s: int, log_weight: float, bounding: bool,
    rng: np.random.Generator,
) -> tuple[float, int]:  # fmt: skip
    """Leave a path in `state`. Return `log_weight` plus its log-likelihood, and how many visits it reached."""
    n_processes = len(state.events)
    n_visits = len(scores.time)
    now = 0.0
    visit = 0
    most_by_scores = 0.0
    go_back_to_time_zero(state)
    for p in range(n_processes):
        state.next_seen[p] = next_seen_date(seen, model, state, d, s, p, now, bounding, rng)

    while True:
        next_visit = scores.time[visit] if visit < n_visits else np.inf
        step = next_fixed_step(seen, state, s, now, next_visit)
        step = with_unseen_events(seen, model, state, d, s, now, step, bounding, rng)
        for p in range(n_processes):
            log_weight += _pass_time(seen, model, state, d, s, p, now, step.end, bounding, rng)
        now = step.end

        if step.event != NO_EVENT:
            log_weight += _enter_event(seen, model, state, d, s, step, bounding, rng)
            if step.drawn and model.terminal[step.event]:
                break
            continue
        while visit < n_visits and scores.time[visit] <= now:
            log_weight += _enter_visit(seen, scores, state, d, s, visit, bounding, rng)
            most_by_scores = _apply_latest_scores(model, state, d, most_by_scores)
            visit += 1
        if now >= seen.end[s]:
            break

    if seen.conditioned[s]:
        if not bounding:
            log_weight = _with_visits_that_came_early(seen, scores, state, d, s, visit, log_weight, rng)
        log_weight = _with_all_follow_up(seen, model, state, d, s, log_weight, bounding, most_by_scores)
    return log_weight, visit


@stage
def _pass_time(
    seen: Followed, model: Rates, state: State, d: int, s: int, p: int, now: float, then: float, bounding: bool,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """Add up a process's expected events from `now` to `then`. Return the log chance of any seen ones on the way."""
    is_seen = now < seen.unseen_from[s, p]
    arm = model.arm[s, p, int(not is_seen)]
    before = state.cumulative[p]
    state.cumulative[p] = cumulative_rate(model, d, p, arm, then)

    if is_seen:
        state.expected_seen[p] += state.risk[p] * (state.cumulative[p] - before)
    elif state.events[p] >= most_events_that_matter(model) and now < model.counted_until[p]:
        # Further events change nothing else, so they are drawn all at once when the path is kept.
        after = state.cumulative[p]
        if then > model.counted_until[p]:
            after = cumulative_rate(model, d, p, arm, model.counted_until[p])
        expected = state.risk[p] * (after - before)
        state.expected_further[p] += expected
        if state.further.time.shape[1]:
            add_stretch(state.further, p, now, min(then, model.counted_until[p]), expected)

    # An event at an assessment is weighed here, before anything else that the same assessment finds.
    is_found = is_seen and seen.conditioned[s] and model.assessed[p] and now < then == state.next_seen[p]
    has_further_events = seen.listed[s, p] <= state.events[p] < seen.total[s, p]
    if not (is_found or has_further_events):
        return 0.0
    log_chance = log_chance_of_event(seen, model, state, d, s, p, then, bounding)
    if has_further_events:
        return pass_further_events(seen, model, state, s, p, now, then, log_chance, rng)
    return log_chance


@stage
def _enter_event(
    seen: Followed, model: Rates, state: State, d: int, s: int, step: Step, bounding: bool, rng: np.random.Generator
) -> float:
    """Record the event that ends a step. Return its log chance, if it was seen at an exact time."""
    p = step.event
    log_chance = 0.0
    if seen.conditioned[s] and not step.drawn and not model.assessed[p]:
        log_chance = log_chance_of_event(seen, model, state, d, s, p, step.end, bounding)

    if state.events[p] < state.times.shape[1]:
        state.times[p, state.events[p]] = step.end
    state.events[p] += 1
    if step.end <= model.counted_until[p]:
        state.counted[p] += 1
    state.next_seen[p] = next_seen_date(seen, model, state, d, s, p, step.end, bounding, rng)
    return log_chance


@stage
def _enter_visit(
    seen: Followed, scores: Scores, state: State, d: int, s: int, k: int, bounding: bool, rng: np.random.Generator
) -> float:
    """Take or draw the score at a visit, which becomes its layer's latest. Return the log chance of a recorded one."""
    layer = scores.layer[k]
    value = seen.scores[s, k]
    if bounding and np.isnan(value):
        state.latest_scores[LEAST, layer] = scores.normal_scores[scores.first_value[k]]
        state.latest_scores[MOST, layer] = scores.normal_scores[scores.first_value[k + 1] - 1]
        return 0.0

    weighed = seen.informs[s, k] and not bounding
    log_chance = take_visit(scores, d, s, k, value, weighed, state.events, state.past, state.noises[k], rng)
    state.latest_scores[LEAST, layer] = state.past[RANK, k]
    state.latest_scores[MOST, layer] = state.past[RANK, k]
    return log_chance


@stage
def _apply_latest_scores(model: Rates, state: State, d: int, most_so_far: float) -> float:
    """Set what the latest scores multiply each rate by. Return the most that scores have added to any log rate."""
    for p in range(len(state.events)):
        least = 0.0
        most = 0.0
        for layer in range(state.latest_scores.shape[1]):
            at_the_lowest = model.per_score[d, p, layer] * state.latest_scores[LEAST, layer]
            at_the_highest = model.per_score[d, p, layer] * state.latest_scores[MOST, layer]
            least += min(at_the_lowest, at_the_highest)
            most += max(at_the_lowest, at_the_highest)
        state.by_scores[LEAST, p] = np.exp(least)
        state.by_scores[MOST, p] = np.exp(most)
        most_so_far = max(most_so_far, most)
    return most_so_far


@stage
def _with_visits_that_came_early(
    seen: Followed, scores: Scores, state: State, d: int, s: int, first: int, log_weight: float,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """A visit that came early was recorded, though a drawn death falls before its scheduled time."""
    last = len(scores.time) - 1
    while last >= first and not seen.informs[s, last]:
        last -= 1
    for k in range(first, last + 1):
        value = seen.scores[s, k]
        log_weight += take_visit(
            scores, d, s, k, value, seen.informs[s, k], state.events, state.past, state.noises[k], rng
        )
    return log_weight


@stage
def _with_all_follow_up(
    seen: Followed, model: Rates, state: State, d: int, s: int, log_weight: float, bounding: bool, most_by_scores: float
) -> float:
    """Add the chance that each process had no more events than were seen."""
    for p in range(len(state.events)):
        log_weight += pass_event_after_the_horizon(seen, model, state, d, s, p)
        log_weight += log_chance_of_total(seen, model, state, d, s, p)
        if bounding:
            # The pass met no event without a date. Each counts for the most that history could make of its rate.
            undated = seen.total[s, p] - state.events[p]
            log_weight += undated * most_by_scores
            for q in range(len(state.events)):
                log_weight += undated * np.log(model.most[d, p, q, 0])
    return log_weight
