"""Each subject run forward in time, all layers together, given all that was seen of them.

Where one layer was seen after another was lost, a walk is accepted with probability equal to the likelihood of what
was seen, over an upper bound on it. That is exact. If none is accepted, one of the rejected walks is resampled.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches import kernel
from bayes_pwr.cohort.followed import Followed

_MOST_TRIES = 200


class Rates(NamedTuple):
    """An `Intensity` for each draw and process, with what multiplies it."""

    starts: Floats  # (processes, pieces), in horizons; padded with infinity
    rates: Floats  # (draws, processes, arms, pieces)
    reached: Floats  # the same shape: the cumulative rate at each start
    shape: Floats  # (draws, processes)
    frailty: Floats  # (draws, processes); 0 for a time
    risk: Floats  # (draws, subjects, processes)
    departure: Floats  # (subjects, processes): multiplies the rate where it is unseen
    ratio: Floats  # (draws, processes, sources, events so far): multiplies the rate
    least: Floats  # the same shape: the ratio's least and most after that many events or more
    most: Floats
    arm: Ints  # (subjects,); 0 is treatment
    terminal: Bools  # (processes,)
    horizon: float


class Walks(NamedTuple):
    total: Floats  # (draws, subjects, processes)
    times: Floats  # (draws, subjects, processes, kept): the first events, padded with infinity


@kernel(error_model="numpy")
def walk(seen: Followed, model: Rates, kept: int, rng: np.random.Generator) -> Walks:
    n_draws, n_subjects, n = model.risk.shape
    totals, all_times = np.zeros((n_draws, n_subjects, n)), np.full((n_draws, n_subjects, n, kept), np.inf)
    starts, rates, reached, shape, horizon = model.starts, model.rates, model.reached, model.shape, model.horizon
    last_state = model.ratio.shape[3] - 1
    so_far, times = np.zeros(n, np.int64), np.empty((n, kept))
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
            arm, conditioned = model.arm[s], seen.conditioned[s]
            log_bound, log_rejected = 0.0, -np.inf
            # The first pass draws nothing, and finds the bound.
            for attempt in range(-1 if conditioned else 0, _MOST_TRIES):
                bounding, now, log_likelihood = attempt < 0, 0.0, 0.0
                for p in range(n):
                    so_far[p], frailty[p], clock[p], mean_seen[p], mean_beyond[p] = 0, -1.0, 0.0, 0.0, 0.0
                    next_seen[p] = next_date(s, p, now, bounding)
                    for k in range(kept):
                        times[p, k] = np.inf
                while True:
                    # The next moment that the data fix: an event, the loss of a layer, or the end.
                    then, event, drawn = seen.end[s], -1, False
                    for p in range(n):
                        if next_seen[p] <= then:
                            then, event = next_seen[p], p
                    for p in range(n):
                        for change in (seen.unseen_from[s, p], seen.unsure_from[s, p]):
                            if now < change < then:
                                then, event = change, -1

                    # An unseen event may come first.
                    for p in range(n):
                        recurrent = model.frailty[d, p] > 0
                        risk[p] = model.risk[d, s, p] if recurrent or not so_far[p] else 0.0
                        for q in range(n):
                            state, unsure = min(so_far[q], last_state), bounding and now >= seen.unsure_from[s, q]
                            risk[p] *= model.least[d, p, q, state] if unsure else model.ratio[d, p, q, state]
                        if bounding or now < seen.unseen_from[s, p] or not risk[p] or now >= then:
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
                        before, clock[p] = clock[p], cumulative(d, p, arm, then)
                        if now < seen.unseen_from[s, p]:
                            mean_seen[p] += risk[p] * (clock[p] - before)
                        elif so_far[p] >= last_state:
                            # Further events change nothing else, so they are drawn all at once.
                            mean_beyond[p] += risk[p] * (clock[p] - before)
                    if event >= 0:
                        if conditioned and not drawn:
                            for q in range(n):
                                state, unsure = min(so_far[q], last_state), bounding and then > seen.unsure_from[s, q]
                                table = model.most if unsure else model.ratio
                                log_likelihood += np.log(table[d, event, q, state])
                        if so_far[event] < kept:
                            times[event, so_far[event]] = then
                        so_far[event] += 1
                        next_seen[event] = next_date(s, event, then, bounding)
                    now = then
                    if (drawn and model.terminal[event]) or (event < 0 and now >= seen.end[s]):
                        break

                accepted = keep = not conditioned
                if conditioned:
                    for p in range(n):
                        variance, total = model.frailty[d, p], seen.total[s, p]
                        mixed = (total + 1 / variance) * np.log1p(variance * mean_seen[p]) if variance else mean_seen[p]
                        log_likelihood -= mixed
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
                        totals[d, s, p] = so_far[p] + beyond
                        for k in range(kept):
                            all_times[d, s, p, k] = times[p, k]
                if accepted:
                    break
    return Walks(totals, all_times)
