"""Each subject run forward in time, all layers together, given all that was seen of them.

Where something was seen after something else was missed, a walk is accepted with probability equal to the likelihood
of what was seen, over an upper bound on it. That is exact. If none is accepted, one of the rejected walks is resampled.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import kernel
from bayes_pwr.cohort.followed import Followed
from bayes_pwr.working.latent import LOGISTIC, NORMAL

_MOST_TRIES = 200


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


class Walks(NamedTuple):
    total: Floats  # (draws, subjects, processes)
    times: Floats  # (draws, subjects, processes, kept): the first events, padded with infinity
    scores: Floats  # (draws, subjects, visits); NaN after a terminal event


# The rows of a walk's table of visits: the value, its normal score, its term in the layer's own later visits, and
# the means of that term in the treatment and in the control arm.
_VALUE, _RANK, _TERM, _MEANS = range(4)


@kernel(error_model="numpy")
def walk(seen: Followed, model: Rates, scores: Scores, kept: int, rng: np.random.Generator) -> Walks:
    (n_draws, n_subjects, n, _), n_visits = model.risk.shape, len(scores.time)
    all_scores, past = np.full((n_draws, n_subjects, n_visits), np.nan), np.zeros((_MEANS + 2, n_visits))
    # The latest normal score of each layer at its least and most, and what these do to each process's rate.
    latest, by_scores = np.zeros((2, model.per_score.shape[2])), np.ones((2, n))
    totals, all_times = np.zeros((n_draws, n_subjects, n)), np.full((n_draws, n_subjects, n, kept), np.inf)
    starts, rates, reached, shape, horizon = model.starts, model.rates, model.reached, model.shape, model.horizon
    last_state = model.ratio.shape[3] - 1
    so_far, counted, times = np.zeros(n, np.int64), np.zeros(n, np.int64), np.empty((n, kept))
    next_seen, risk, frailty = np.empty(n), np.empty(n), np.empty(n)
    clock, mean_seen, mean_beyond = np.empty(n), np.empty(n), np.empty(n)

    def cumulative(d: int, p: int, arm: int, time: float) -> float:
        at, k = (time / horizon) if shape[d, p] == 1 else (time / horizon) ** shape[d, p], 0
        while k + 1 < starts.shape[1] and starts[p, k + 1] < at:
            k += 1
        return reached[d, p, arm, k] + rates[d, p, arm, k] * (at - starts[p, k])

    def inverse(d: int, p: int, arm: int, target: float) -> float:
        k = 0
        while k + 1 < starts.shape[1] and reached[d, p, arm, k + 1] < target:
            k += 1
        return horizon * (starts[p, k] + (target - reached[d, p, arm, k]) / rates[d, p, arm, k]) ** (1 / shape[d, p])

    def next_date(s: int, p: int, now: float, bounding: bool) -> float:
        """Of the next event that was seen. Those without a date fall uniformly, as their rate is constant."""
        left = seen.total[s, p] - so_far[p]
        date = seen.times[s, p, so_far[p]] if left > 0 else np.inf
        if np.isnan(date):
            date = np.inf if bounding else now + (seen.until[s, p] - now) * (1 - rng.random() ** (1 / left))
        return date

    for d in range(n_draws):
        for s in range(n_subjects):
            conditioned = seen.conditioned[s]
            log_bound, log_rejected = 0.0, -np.inf
            # The first pass draws nothing, and finds the bound.
            for attempt in range(-1 if conditioned else 0, _MOST_TRIES):
                bounding, now, log_likelihood = attempt < 0, 0.0, 0.0
                visit, most_by_scores = 0, 0.0
                for layer in range(latest.shape[1]):
                    latest[0, layer], latest[1, layer] = 0.0, 0.0
                for p in range(n):
                    so_far[p], frailty[p], clock[p], mean_seen[p], mean_beyond[p] = 0, -1.0, 0.0, 0.0, 0.0
                    next_seen[p], by_scores[0, p], by_scores[1, p] = next_date(s, p, now, bounding), 1.0, 1.0
                    counted[p] = 0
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
                        recurrent = model.frailty[d, p] > 0
                        phase = int(now >= seen.unseen_from[s, p])
                        arm = model.arm[s, p, phase]
                        if arm != model.arm[s, p, 0]:
                            clock[p] = cumulative(d, p, arm, now)
                        risk[p] = model.risk[d, s, p, phase] * by_scores[0, p] if recurrent or not so_far[p] else 0.0
                        for q in range(n):
                            state, unsure = min(so_far[q], last_state), bounding and now >= seen.unsure_from[s, q]
                            risk[p] *= model.least[d, p, q, state] if unsure else model.ratio[d, p, q, state]
                        if bounding or now < seen.unseen_from[s, p] or not risk[p] or now >= then:
                            continue
                        if model.departure[s, p] == np.inf:
                            then, event, drawn = np.nextafter(now, np.inf), p, True
                            continue
                        if recurrent and frailty[p] < 0:
                            size = 1 / model.frailty[d, p]
                            frailty[p] = rng.standard_gamma(size + so_far[p]) / (size + mean_seen[p])
                        risk[p] *= model.departure[s, p] * (frailty[p] if recurrent else 1.0)
                        if so_far[p] < last_state:
                            target = clock[p] + rng.standard_exponential() / risk[p]
                            if target < cumulative(d, p, arm, then):
                                time = max(inverse(d, p, arm, target), np.nextafter(now, np.inf))
                                then, event, drawn = min(time, then), p, True

                    for p in range(n):
                        arm = model.arm[s, p, int(now >= seen.unseen_from[s, p])]
                        before, clock[p] = clock[p], cumulative(d, p, arm, then)
                        if now < seen.unseen_from[s, p]:
                            mean_seen[p] += risk[p] * (clock[p] - before)
                        elif so_far[p] >= last_state and now < model.counted_until[p]:
                            # Further events change nothing else, so they are drawn all at once.
                            until = model.counted_until[p]
                            after = clock[p] if then <= until else cumulative(d, p, arm, until)
                            mean_beyond[p] += risk[p] * (after - before)
                    if event >= 0:
                        if conditioned and not drawn:
                            log_likelihood += np.log(by_scores[1, event])
                            for q in range(n):
                                state, unsure = min(so_far[q], last_state), bounding and then > seen.unsure_from[s, q]
                                table = model.most if unsure else model.ratio
                                log_likelihood += np.log(table[d, event, q, state])
                        if so_far[event] < kept:
                            times[event, so_far[event]] = then
                        so_far[event] += 1
                        counted[event] += then <= model.counted_until[event]
                        next_seen[event] = next_date(s, event, then, bounding)
                    now = then
                    while event < 0 and visit < n_visits and scores.time[visit] <= now:
                        layer, value = scores.layer[visit], seen.scores[s, visit]
                        if bounding and np.isnan(value):
                            latest[0, layer] = scores.normal_scores[scores.first_value[visit]]
                            latest[1, layer] = scores.normal_scores[scores.first_value[visit + 1] - 1]
                        else:
                            weighed = seen.informs[s, visit] and not bounding
                            log_likelihood += _visit(scores, d, s, visit, value, weighed, so_far, past, rng)
                            latest[0, layer], latest[1, layer] = past[_RANK, visit], past[_RANK, visit]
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

                accepted = keep = not conditioned
                if conditioned:
                    for p in range(n):
                        variance, total = model.frailty[d, p], seen.total[s, p]
                        mixed = (total + 1 / variance) * np.log1p(variance * mean_seen[p]) if variance else mean_seen[p]
                        log_likelihood -= mixed
                        log_likelihood += (total - so_far[p]) * most_by_scores if bounding else 0.0
                        for q in range(n if bounding else 0):
                            log_likelihood += (total - so_far[p]) * np.log(model.most[d, p, q, 0])
                    if bounding:
                        log_bound = log_likelihood
                        continue
                    log_chance = log_likelihood - log_bound
                    accepted = keep = log_chance >= -rng.standard_exponential()
                    if not accepted:
                        log_odds = log_chance - np.log(-np.expm1(log_chance))
                        log_rejected = np.logaddexp(log_rejected, log_odds)
                        keep = not attempt or log_odds - log_rejected >= -rng.standard_exponential()
                if keep:
                    for p in range(n):
                        beyond = rng.poisson(min(mean_beyond[p], 1e12)) if mean_beyond[p] > 0 else 0
                        totals[d, s, p] = counted[p] + beyond
                        for k in range(kept):
                            all_times[d, s, p, k] = times[p, k]
                    for k in range(n_visits):
                        all_scores[d, s, k] = past[_VALUE, k] if k < visit else np.nan
                if accepted:
                    break
    return Walks(totals, all_times, all_scores)


@kernel(error_model="numpy")
def _visit(
    model: Scores, d: int, s: int, k: int, value: float, weighed: bool, so_far: Ints, past: Floats,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """Fill in visit k of `past`, drawing a `value` of NaN. If `weighed`, return its log-likelihood less the most
    that this could be."""
    arm, noise, cuts, log_chance, unseen = model.arm[s, k], model.noise[k], model.cuts, 0.0, np.isnan(value)
    scale, first, size = model.scale[d, k, arm], model.first_cut[d, k, arm], model.n_levels[k, arm]
    first_level, last_value = model.first_level[k, arm], model.first_value[k + 1] - 1

    def location(side: int, at_means: bool) -> float:
        total = model.static[d, s, k, side]
        for q in range(len(so_far)):
            total += model.by_events[d, k, side, q, min(so_far[q], model.by_events.shape[4] - 1)]
        for j in range(k):
            term = past[_RANK, j]
            if model.layer[j] == model.layer[k]:
                term = past[_MEANS + side, j] if at_means else past[_TERM, j]
                if model.jumps[s, k] and not model.jumps[s, j] and not at_means:
                    term += past[_MEANS + 1, j] - past[_MEANS, j]
            total += model.slopes[d, k, side, j] * term
        return total

    def normal_score(of: float) -> float:
        return model.normal_scores[_bisect(model.values, model.first_value[k], last_value, of)]

    reported, shift = value, model.shift[s, k]
    centre = location(arm, False) if unseen or weighed else 0.0
    if unseen:
        if noise == LOGISTIC:
            latent = centre + rng.logistic(0.0, 1.0)
        else:
            latent = centre + scale * (rng.standard_normal() if noise == NORMAL else rng.standard_t(noise))
        value, reported = latent, latent + shift
        if size:
            value = model.levels[first_level + _bisect(cuts, first, first + size - 1, latent) - first]
            reported = min(max(value + shift, model.levels[first_level]), model.levels[first_level + size - 1])
            if noise == LOGISTIC:
                reported = model.levels[first_level + _bisect(cuts, first, first + size - 1, latent + shift) - first]
    elif weighed and size:
        level = _bisect(model.levels, first_level, first_level + size - 1, value) - first_level
        low = (cuts[first + level - 1] - centre) / scale if level else -np.inf
        high = (cuts[first + level] - centre) / scale if level < size - 1 else np.inf
        reach = (high - low) / 2
        mass = _below(noise, high) - _below(noise, low) if high < -low else _below(noise, -low) - _below(noise, -high)
        log_chance = np.log(max(mass, 1e-300) / max(_below(noise, reach) - _below(noise, -reach), 1e-300))
    elif weighed:
        square = ((value - centre) / scale) ** 2
        log_chance = -square / 2 if noise == NORMAL else -(noise + 1) / 2 * np.log1p(square / noise)
    past[_VALUE, k], past[_RANK, k] = reported, normal_score(value)
    past[_TERM, k] = past[_RANK, k] if size else (value - model.centre[k]) / model.spread[k]

    jumps_later = False
    for later in range(k + 1, len(model.time)):
        jumps_later |= model.jumps[s, later] and model.layer[later] == model.layer[k]
    for side in range(2 if jumps_later and not model.jumps[s, k] else 0):
        mean = location(side, True)
        if noise == LOGISTIC:
            centre, mean, below = mean, 0.0, 0.0
            for level in range(model.n_levels[k, side]):
                last = level == model.n_levels[k, side] - 1
                up_to = 1.0 if last else _below(noise, cuts[model.first_cut[d, k, side] + level] - centre)
                mean += (up_to - below) * normal_score(model.levels[model.first_level[k, side] + level])
                below = up_to
        past[_MEANS + side, k] = mean if size else (mean - model.centre[k]) / model.spread[k]
    return min(log_chance, 0.0)


@kernel()
def _bisect(table: Floats, low: int, high: int, value: float) -> int:
    """The first place from `low` whose entry is at least the value, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle] < value else (low, middle)
    return low


@kernel(error_model="numpy")
def _below(noise: float, z: float) -> float:
    return 1 / (1 + np.exp(-z)) if noise == LOGISTIC else math.erfc(-z / np.sqrt(2)) / 2
