"""Each subject run forward in time, all layers together, given all that was seen of them.

Where something was seen after something else was missed, a walk must be drawn given it. There are three ways.

- Gaps between the visits of one normal score have a closed form, and one walk is exact.
- Gaps before several recorded visits of other scores are proposed by that closed form. One of the proposed walks is
  then resampled by its importance weight.
- Otherwise a walk is accepted with probability equal to the likelihood of what was seen, over an upper bound on it.
  That is exact. If none is accepted, one of the rejected walks is resampled.

Resampling is not exact, so each walk reports how uneven its weights were.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.cohort.followed import STAND_INS, Followed
from bayes_pwr.prediction.forward_simulation.gap_guide import Guide, guide_for, propose
from bayes_pwr.prediction.forward_simulation.large_counts import (
    Stretches,
    add_stretch,
    date_stand_ins,
    events_by,
    forget_stretches,
    log_mean_ratio,
)
from bayes_pwr.prediction.forward_simulation.visits import MEANS, RANK, VALUE, Scores, bisect, take_visit

REJECTION, GUIDED, CLOSED_FORM = range(3)


class Effort(NamedTuple):
    """How long a walk that is not exact goes on."""

    most_tries: int = 200
    fewest_guided: int = 6
    unevenness: float = 0.01  # guided tries stop once their weights are no more uneven than this


class Rates(NamedTuple):
    """An `Intensity` for each draw and process, with what multiplies it."""

    starts: Floats  # (processes, pieces), in horizons; padded with infinity
    rates: Floats  # (draws, processes, arms, pieces)
    reached: Floats  # the same shape: the cumulative rate at each start
    shape: Floats  # (draws, processes)
    frailty: Floats  # (draws, processes); 0 for a time
    risk: Floats  # (draws, subjects, processes, 2): while the process was seen, and afterwards
    departure: Floats  # (subjects, processes): multiplies the rate where it is unseen
    ratio: Floats  # (draws, processes, sources, events so far): multiplies the rate
    least: Floats  # the same shape: the ratio's least and most after that many events or more
    most: Floats
    per_score: Floats  # (draws, processes, score layers): adds to the log rate, times the latest normal score
    arm: Ints  # (subjects, processes, 2), as for the risk; 0 is treatment
    terminal: Bools  # (processes,), like the next
    counted_until: Floats  # later events are history for the others, but not in the total
    horizon: float
    edges: Floats  # (processes, most): each `Schedule.edges`, padded with infinity
    assessed: Bools  # (processes,): it has a schedule, and its cumulative rate rises only at the assessments


class Walks(NamedTuple):
    total: Floats  # (draws, subjects, processes)
    times: Floats  # (draws, subjects, processes, kept): the first events, padded with infinity
    scores: Floats  # (draws, subjects, visits); NaN after a terminal event
    # (draws, subjects): NaN for an exact walk. Otherwise the squared coefficient of variation of the weights that it
    # was resampled by, over their number. The bias of resampling, in SDs of what is drawn, is of this order.
    unevenness: Floats


@kernel(error_model="numpy")
def walk(
    seen: Followed, model: Rates, scores: Scores, way: Ints, effort: Effort, kept: int, rng: np.random.Generator
) -> Walks:
    """`way` says how each subject is drawn given what was seen later. Each process keeps `kept` event times."""
    (n_draws, n_subjects, n, _), n_visits = model.risk.shape, len(scores.time)
    all_scores, past = np.full((n_draws, n_subjects, n_visits), np.nan), np.zeros((MEANS + 2, n_visits))
    # The latest normal score of each layer at its least and most, and what these do to each process's rate.
    latest, by_scores = np.zeros((2, model.per_score.shape[2])), np.ones((2, n))
    totals, all_times = np.zeros((n_draws, n_subjects, n)), np.full((n_draws, n_subjects, n, kept), np.inf)
    starts, rates, reached, shape, horizon = model.starts, model.rates, model.reached, model.shape, model.horizon
    last_state = model.ratio.shape[3] - 1
    so_far, counted, times = np.zeros(n, np.int64), np.zeros(n, np.int64), np.empty((n, kept))
    next_seen, risk, frailty = np.empty(n), np.empty(n), np.empty(n)
    clock, mean_seen, mean_beyond = np.empty(n), np.empty(n), np.empty(n)
    # When each process's next unseen event is due, and those due at this assessment that have yet to be entered.
    due, waiting = np.empty(n), np.zeros(n, np.bool_)
    unevenness, noises = np.full((n_draws, n_subjects), np.nan), np.empty(n_visits)
    guide, edges = Guide(np.empty(0, np.int64), np.empty(0), np.empty((0, 0))), model.edges
    # A stretch ends at an event, at a visit, or at one of the three changes in how a process is seen.
    room = n * (seen.times.shape[2] + last_state + 3) + n_visits + 2
    passed = Stretches(np.empty((n, room)), np.empty((n, room)), np.zeros(n, np.int64))

    def next_assessment(p: int, time: float) -> float:
        return edges[p, bisect(edges[p], 0, edges.shape[1] - 1, time)]

    def assessment_before(p: int, time: float) -> float:
        return edges[p, max(bisect(edges[p], 0, edges.shape[1] - 1, time) - 1, 0)]

    def cumulative(d: int, p: int, arm: int, time: float) -> float:
        if model.assessed[p]:
            time = assessment_before(p, np.nextafter(time, np.inf))
        at, k = (time / horizon) if shape[d, p] == 1 else (time / horizon) ** shape[d, p], 0
        while k + 1 < starts.shape[1] and starts[p, k + 1] < at:
            k += 1
        return reached[d, p, arm, k] + rates[d, p, arm, k] * (at - starts[p, k])

    def inverse(d: int, p: int, arm: int, target: float) -> float:
        k = 0
        while k + 1 < starts.shape[1] and reached[d, p, arm, k + 1] < target:
            k += 1
        return horizon * (starts[p, k] + (target - reached[d, p, arm, k]) / rates[d, p, arm, k]) ** (1 / shape[d, p])

    def as_found(p: int, time: float, after: float, by: float) -> float:
        """A drawn time, kept within its limits against round-off, and then put on any schedule."""
        time = min(max(time, np.nextafter(after, np.inf)), by)
        return min(next_assessment(p, time), by) if model.assessed[p] else time

    def next_date(d: int, s: int, p: int, now: float, bounding: bool) -> float:
        """Of the next event that was seen. One without a date is proposed in proportion to the baseline rate."""
        left = seen.total[s, p] - so_far[p]
        date = seen.times[s, p, so_far[p]] if so_far[p] < seen.listed[s, p] else np.inf
        if np.isnan(date) and bounding:
            date = np.inf
        elif np.isnan(date) and np.isfinite(seen.found_by[s, p]):
            opens, closes, arm = seen.unsure_from[s, p], seen.found_by[s, p], model.arm[s, p, 0]
            low, high = cumulative(d, p, arm, opens), cumulative(d, p, arm, closes)
            date = as_found(p, inverse(d, p, arm, high - rng.random() * (high - low)), opens, closes)
        elif np.isnan(date):
            # A count of totals has a constant rate.
            date = now + (seen.until[s, p] - now) * (1 - rng.random() ** (1 / left))
        return date

    def log_chance_of_event(d: int, s: int, p: int, time: float, bounding: bool) -> float:
        """What history adds to the log rate of a seen event; if bounding, the most that it could."""
        total = np.log(by_scores[1, p])
        for q in range(n):
            state, unsure = min(so_far[q], last_state), bounding and time > seen.unsure_from[s, q]
            total += np.log(model.most[d, p, q, state] if unsure else model.ratio[d, p, q, state])
        if model.assessed[p]:
            # Found at an assessment with hazard h, it has the chance 1 - exp(-h), where an exact time has h exp(-h).
            arm = model.arm[s, p, 0]
            hazard = risk[p] * (cumulative(d, p, arm, time) - cumulative(d, p, arm, assessment_before(p, time)))
            total += hazard + np.log(-np.expm1(-hazard) / hazard) if hazard > 0 else 0.0
        return total

    def pass_further_events(d: int, s: int, p: int, now: float, then: float, bounding: bool) -> float:
        """Count those of a very large count up to `then`. Return what history adds to their log-likelihood."""
        log_ratio, first = log_chance_of_event(d, s, p, then, bounding), seen.first_date[s, p]
        before, listed, until = so_far[p], seen.listed[s, p], seen.until[s, p]
        if first >= 0:
            dates = seen.all_dates[first : first + seen.total[s, p]]
            so_far[p] = events_by(dates, then)
            counted[p] = events_by(dates, min(then, model.counted_until[p]))
        else:
            add_stretch(passed, p, now, min(then, until), log_ratio)
            if then >= until:
                so_far[p] = counted[p] = seen.total[s, p]
                log_ratio = log_mean_ratio(passed, p, log_ratio)
                date_stand_ins(passed, p, rng.random(), times[p, listed : listed + STAND_INS])
        return (so_far[p] - before) * log_ratio

    for d in range(n_draws):
        for s in range(n_subjects):
            conditioned = seen.conditioned[s]
            guided = way[s] != REJECTION
            if guided:
                guide = guide_for(seen, scores, d, s)
            noises[:] = np.nan
            log_bound, log_weights, log_squared_weights = 0.0, -np.inf, -np.inf
            # For rejection, a first pass draws nothing and finds the bound.
            for attempt in range(-1 if conditioned and not guided else 0, effort.most_tries):
                bounding, now = attempt < 0, 0.0
                log_likelihood = propose(guide, noises, rng) if guided else 0.0
                visit, most_by_scores = 0, 0.0
                forget_stretches(passed)
                for layer in range(latest.shape[1]):
                    latest[0, layer], latest[1, layer] = 0.0, 0.0
                for p in range(n):
                    so_far[p], frailty[p], clock[p], mean_seen[p], mean_beyond[p] = 0, -1.0, 0.0, 0.0, 0.0
                    next_seen[p], by_scores[0, p], by_scores[1, p] = next_date(d, s, p, now, bounding), 1.0, 1.0
                    counted[p], waiting[p] = 0, False
                    for k in range(kept):
                        times[p, k] = np.inf
                while True:
                    # The next moment that the data fix: an event, the loss of a layer, a visit, or the end.
                    then, event, drawn = seen.end[s], -1, False
                    for p in range(n):
                        if next_seen[p] <= then:
                            then, event = next_seen[p], p
                    for p in range(n):
                        for change in (seen.unseen_from[s, p], seen.unsure_from[s, p]):
                            if now < change < then:
                                then, event = change, -1

                    if visit < n_visits and scores.time[visit] < then:
                        then, event = scores.time[visit], -1

                    # An unseen event may come first.
                    for p in range(n):
                        if waiting[p]:
                            then, event, drawn = now, p, True
                    for p in range(n):
                        due[p] = now if waiting[p] else np.inf
                        recurrent = model.frailty[d, p] > 0
                        phase = int(now >= seen.unseen_from[s, p])
                        arm = model.arm[s, p, phase]
                        if arm != model.arm[s, p, 0]:
                            clock[p] = cumulative(d, p, arm, now)
                        risk[p] = model.risk[d, s, p, phase] * by_scores[0, p] if recurrent or not so_far[p] else 0.0
                        for q in range(n):
                            state, unsure = min(so_far[q], last_state), bounding and now >= seen.unsure_from[s, q]
                            risk[p] *= model.least[d, p, q, state] if unsure else model.ratio[d, p, q, state]
                        if bounding and now >= seen.unsure_from[s, p] and np.isfinite(seen.found_by[s, p]):
                            # Its undated event may come at once.
                            risk[p] = 0.0
                        if bounding or now < seen.unseen_from[s, p] or not risk[p] or now >= then:
                            continue
                        if model.departure[s, p] == np.inf:
                            then, event, drawn = np.nextafter(now, np.inf), p, True
                            continue
                        if recurrent and frailty[p] < 0:
                            size = 1 / model.frailty[d, p]
                            frailty[p] = rng.standard_gamma(size + seen.total[s, p]) / (size + mean_seen[p])
                        risk[p] *= model.departure[s, p] * (frailty[p] if recurrent else 1.0)
                        if so_far[p] < last_state:
                            target = clock[p] + rng.standard_exponential() / risk[p]
                            if target < cumulative(d, p, arm, then):
                                due[p] = as_found(p, inverse(d, p, arm, target), now, then)
                                then, event, drawn = due[p], p, True
                    # One assessment can find several events. A terminal one is entered last.
                    for p in range(n):
                        waiting[p] = drawn and due[p] == then
                        if waiting[p] and model.terminal[event]:
                            event = p
                    if drawn:
                        waiting[event] = False

                    for p in range(n):
                        arm = model.arm[s, p, int(now >= seen.unseen_from[s, p])]
                        before, clock[p] = clock[p], cumulative(d, p, arm, then)
                        if now < seen.unseen_from[s, p]:
                            mean_seen[p] += risk[p] * (clock[p] - before)
                            if conditioned and model.assessed[p] and now < then == next_seen[p]:
                                # Before anything else that the same assessment finds.
                                log_likelihood += log_chance_of_event(d, s, p, then, bounding)
                        elif so_far[p] >= last_state and now < model.counted_until[p]:
                            # Further events change nothing else, so they are drawn all at once.
                            until = model.counted_until[p]
                            after = clock[p] if then <= until else cumulative(d, p, arm, until)
                            mean_beyond[p] += risk[p] * (after - before)
                        if seen.listed[s, p] <= so_far[p] < seen.total[s, p]:
                            log_likelihood += pass_further_events(d, s, p, now, then, bounding)
                    if event >= 0:
                        if conditioned and not drawn and not model.assessed[event]:
                            log_likelihood += log_chance_of_event(d, s, event, then, bounding)
                        if so_far[event] < kept:
                            times[event, so_far[event]] = then
                        so_far[event] += 1
                        counted[event] += then <= model.counted_until[event]
                        next_seen[event] = next_date(d, s, event, then, bounding)
                    now = then
                    while event < 0 and visit < n_visits and scores.time[visit] <= now:
                        layer, value = scores.layer[visit], seen.scores[s, visit]
                        if bounding and np.isnan(value):
                            latest[0, layer] = scores.normal_scores[scores.first_value[visit]]
                            latest[1, layer] = scores.normal_scores[scores.first_value[visit + 1] - 1]
                        else:
                            weighed = seen.informs[s, visit] and not bounding
                            log_likelihood += take_visit(
                                scores, d, s, visit, value, weighed, so_far, past, noises[visit], rng
                            )
                            latest[0, layer], latest[1, layer] = past[RANK, visit], past[RANK, visit]
                        for p in range(n):
                            least, most = 0.0, 0.0
                            for other in range(latest.shape[1]):
                                slope = model.per_score[d, p, other]
                                least += min(slope * latest[0, other], slope * latest[1, other])
                                most += max(slope * latest[0, other], slope * latest[1, other])
                            by_scores[0, p], by_scores[1, p] = np.exp(least), np.exp(most)
                            most_by_scores = max(most_by_scores, most)
                        visit += 1
                    if (drawn and model.terminal[event]) or (event < 0 and now >= seen.end[s]):
                        break

                # A visit that came early was recorded, though a drawn death falls before its scheduled time.
                for k in range(visit, n_visits if conditioned and not bounding else 0):
                    if seen.informs[s, k:].any():
                        value, weighed = seen.scores[s, k], seen.informs[s, k]
                        log_likelihood += take_visit(scores, d, s, k, value, weighed, so_far, past, noises[k], rng)

                accepted = keep = not conditioned
                if conditioned:
                    for p in range(n):
                        if np.isfinite(seen.found_by[s, p]) and np.isfinite(next_seen[p]):
                            # The undated event falls after the horizon, where history stands still.
                            mean_seen[p] += risk[p] * (cumulative(d, p, model.arm[s, p, 0], next_seen[p]) - clock[p])
                            log_likelihood += log_chance_of_event(d, s, p, next_seen[p], False)
                        variance, total = model.frailty[d, p], seen.total[s, p]
                        mixed = (total + 1 / variance) * np.log1p(variance * mean_seen[p]) if variance else mean_seen[p]
                        log_likelihood -= mixed
                        log_likelihood += (total - so_far[p]) * most_by_scores if bounding else 0.0
                        for q in range(n if bounding else 0):
                            log_likelihood += (total - so_far[p]) * np.log(model.most[d, p, q, 0])
                    if bounding:
                        log_bound = log_likelihood
                        continue
                    log_weight = log_likelihood - log_bound
                    accepted = keep = way[s] == CLOSED_FORM or (
                        not guided and log_weight >= -rng.standard_exponential()
                    )
                    unevenness[d, s] = np.nan
                    if not accepted:
                        if not guided:
                            # Rejected walks lack the likely ones, which weighing by the odds puts back.
                            log_weight -= np.log(-np.expm1(log_weight))
                        log_weights = np.logaddexp(log_weights, log_weight)
                        log_squared_weights = np.logaddexp(log_squared_weights, 2 * log_weight)
                        keep = not attempt or log_weight - log_weights >= -rng.standard_exponential()
                        squared_shares = np.exp(log_squared_weights - 2 * log_weights) if log_weights > -np.inf else 1.0
                        unevenness[d, s] = max(squared_shares - 1 / (attempt + 1), 0.0)
                        enough_tries = guided and attempt + 1 >= effort.fewest_guided
                        accepted = enough_tries and unevenness[d, s] <= effort.unevenness
                if keep:
                    for p in range(n):
                        beyond = rng.poisson(min(mean_beyond[p], 1e12)) if mean_beyond[p] > 0 else 0
                        totals[d, s, p] = counted[p] + beyond
                        for k in range(kept):
                            all_times[d, s, p, k] = times[p, k]
                    for k in range(n_visits):
                        all_scores[d, s, k] = past[VALUE, k] if k < visit else np.nan
                if accepted:
                    break
    return Walks(totals, all_times, all_scores, unevenness)
