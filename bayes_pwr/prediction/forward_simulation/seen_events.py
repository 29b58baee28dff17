"""The events that were seen: when a path meets each, and their likelihood given the path."""

import numpy as np

from bayes_pwr.caches.kernels import stage
from bayes_pwr.cohort.followed import STAND_INS, Followed
from bayes_pwr.prediction.forward_simulation.large_counts import add_stretch, date_stand_ins, events_by, log_mean_ratio
from bayes_pwr.prediction.forward_simulation.rates import Rates, assessment_before, cumulative_rate, time_of_reaching
from bayes_pwr.prediction.forward_simulation.state import MOST, State, most_events_that_matter


@stage
def next_seen_date(
    seen: Followed, model: Rates, state: State, d: int, s: int, p: int, now: float, bounding: bool,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """The date of the next event that was seen. One without a date is proposed in proportion to the baseline rate."""
    if state.events[p] >= seen.listed[s, p]:
        return np.inf
    date = seen.times[s, p, state.events[p]]
    if not np.isnan(date):
        return date
    if bounding:
        return np.inf

    if np.isfinite(seen.found_by[s, p]):
        # A time that is known to lie in a window.
        opens = seen.unsure_from[s, p]
        closes = seen.found_by[s, p]
        arm = model.arm[s, p, 0]
        low = cumulative_rate(model, d, p, arm, opens)
        high = cumulative_rate(model, d, p, arm, closes)
        return time_of_reaching(model, d, p, arm, high - rng.random() * (high - low), opens, closes)

    # A count of totals has a constant rate, so its next event is the first of those left, which are uniform.
    left = seen.total[s, p] - state.events[p]
    return now + (seen.until[s, p] - now) * (1 - rng.random() ** (1 / left))


@stage
def log_chance_of_event(
    seen: Followed, model: Rates, state: State, d: int, s: int, p: int, time: float, bounding: bool
) -> float:
    """What history adds to the log rate of a seen event; if bounding, the most that it could."""
    log_chance = np.log(state.by_scores[MOST, p])
    for q in range(len(state.events)):
        so_far = min(state.events[q], most_events_that_matter(model))
        if bounding and time > seen.unsure_from[s, q]:
            log_chance += np.log(model.most[d, p, q, so_far])
        else:
            log_chance += np.log(model.ratio[d, p, q, so_far])

    if model.assessed[p]:
        # Found at an assessment with hazard h, it has the chance 1 - exp(-h), where an exact time has h exp(-h).
        arm = model.arm[s, p, 0]
        by_this_assessment = cumulative_rate(model, d, p, arm, time)
        by_the_last = cumulative_rate(model, d, p, arm, assessment_before(model.edges[p], time))
        hazard = state.risk[p] * (by_this_assessment - by_the_last)
        if hazard > 0:
            log_chance += hazard + np.log(-np.expm1(-hazard) / hazard)
    return log_chance


@stage
def pass_further_events(
    seen: Followed, model: Rates, state: State, s: int, p: int, now: float, then: float, log_ratio: float,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """Count those of a very large count up to `then`. Return what history adds to their log-likelihood.

    `log_ratio` is what it adds for one event between `now` and `then`.
    """
    before = state.events[p]
    first = seen.first_date[s, p]
    if first >= 0:
        dates = seen.all_dates[first : first + seen.total[s, p]]
        state.events[p] = events_by(dates, then)
        state.counted[p] = events_by(dates, min(then, model.counted_until[p]))
    else:
        until = seen.until[s, p]
        end = min(then, until)
        add_stretch(state.stretches, p, now, end, np.exp(log_ratio) * (end - now))
        if then >= until:
            state.events[p] = seen.total[s, p]
            state.counted[p] = seen.total[s, p]
            log_ratio = log_mean_ratio(state.stretches, p, log_ratio)
            listed = seen.listed[s, p]
            date_stand_ins(state.stretches, p, rng.random(), state.times[p, listed : listed + STAND_INS])
    return (state.events[p] - before) * log_ratio


@stage
def pass_event_after_the_horizon(seen: Followed, model: Rates, state: State, d: int, s: int, p: int) -> float:
    """Go on to an undated event that fell after the horizon, where history stands still. Return its log chance."""
    date = state.next_seen[p]
    if not (np.isfinite(seen.found_by[s, p]) and np.isfinite(date)):
        return 0.0
    rise = cumulative_rate(model, d, p, model.arm[s, p, 0], date) - state.cumulative[p]
    state.expected_seen[p] += state.risk[p] * rise
    return log_chance_of_event(seen, model, state, d, s, p, date, False)


@stage
def log_chance_of_total(seen: Followed, model: Rates, state: State, d: int, s: int, p: int) -> float:
    """`log_chance_of_no_other_event` for a whole path, over any latent classes."""
    if not model.n_classes[p]:
        return log_chance_of_no_other_event(state.expected_seen[p], seen.total[s, p], model.frailty[d, p])
    log_chance = -np.inf
    for c in range(model.n_classes[p]):
        log_chance = np.logaddexp(log_chance, log_chance_in_class(seen, model, state, d, s, p, c))
    return log_chance


@stage
def log_chance_in_class(seen: Followed, model: Rates, state: State, d: int, s: int, p: int, c: int) -> float:
    """The log chance of being in one latent class and of having had the events that were seen, up to a constant."""
    multiple = model.class_multiples[d, s, p, c]
    total = seen.total[s, p]
    log_chance = np.log(model.class_chances[d, s, p, c])
    if total:
        log_chance += total * np.log(multiple)
    return log_chance + log_chance_of_no_other_event(multiple * state.expected_seen[p], total, model.frailty[d, p])


@stage
def log_chance_of_no_other_event(expected: float, total: int, frailty_variance: float) -> float:
    """The part of a process's log-likelihood that depends on the number of events expected while it was seen.

    Integrating a gamma frailty of variance v out of `total` events leaves (1 + v expected) ** -(total + 1 / v).
    """
    if frailty_variance:
        return -((total + 1 / frailty_variance) * np.log1p(frailty_variance * expected))
    return -expected
