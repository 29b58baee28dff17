"""What happens next on a path: something that the data fix, or an unseen event that is drawn before it."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.caches.kernels import stage
from bayes_pwr.cohort.followed import Followed
from bayes_pwr.prediction.forward_simulation.rates import Rates, cumulative_rate, time_of_reaching
from bayes_pwr.prediction.forward_simulation.seen_events import log_chance_in_class
from bayes_pwr.prediction.forward_simulation.state import LEAST, State, most_events_that_matter

NO_EVENT = -1


class Step(NamedTuple):
    """Every rate's multiplier is constant from now until the step's end."""

    end: float
    event: int  # the process that has an event then, or NO_EVENT
    drawn: bool  # the event is an unseen one


@stage
def next_fixed_step(seen: Followed, state: State, s: int, now: float, next_visit: float) -> Step:
    """Up to the next moment that the data fix: an event, the loss of a layer, a visit, or the end."""
    end = seen.end[s]
    event = NO_EVENT
    for p in range(len(state.events)):
        if state.next_seen[p] <= end:
            end = state.next_seen[p]
            event = p
    for p in range(len(state.events)):
        for change in (seen.unseen_from[s, p], seen.unsure_from[s, p]):
            if now < change < end:
                end = change
                event = NO_EVENT
    if next_visit < end:
        end = next_visit
        event = NO_EVENT
    return Step(end, event, False)


@stage
def with_unseen_events(
    seen: Followed, model: Rates, state: State, d: int, s: int, now: float, step: Step, bounding: bool,
    rng: np.random.Generator,
) -> Step:  # fmt: skip
    """Set every process's risk, and cut the step short at the first unseen event, if one comes before its end."""
    for p in range(len(state.events)):
        if state.waiting[p]:
            step = Step(now, p, True)

    for p in range(len(state.events)):
        state.due[p] = now if state.waiting[p] else np.inf
        phase = int(now >= seen.unseen_from[s, p])
        arm = model.arm[s, p, phase]
        if arm != model.arm[s, p, 0]:
            # The subject has jumped to the other arm's model, whose baseline is another.
            state.cumulative[p] = cumulative_rate(model, d, p, arm, now)
        state.risk[p] = _risk(seen, model, state, d, s, p, now, bounding)

        if bounding or now < seen.unseen_from[s, p] or not state.risk[p] or now >= step.end:
            continue
        if model.departure[s, p] == np.inf:
            step = Step(np.nextafter(now, np.inf), p, True)
            continue
        state.risk[p] *= model.departure[s, p] * _frailty(seen, model, state, d, s, p, rng)
        if state.events[p] < most_events_that_matter(model):
            target = state.cumulative[p] + rng.standard_exponential() / state.risk[p]
            if target < cumulative_rate(model, d, p, arm, step.end):
                state.due[p] = time_of_reaching(model, d, p, arm, target, now, step.end)
                step = Step(state.due[p], p, True)
    return _first_of_simultaneous_events(model, state, step)


@stage
def _risk(seen: Followed, model: Rates, state: State, d: int, s: int, p: int, now: float, bounding: bool) -> float:
    """What the covariates and the history multiply the baseline rate by; if bounding, the least that they could."""
    recurrent = model.frailty[d, p] > 0
    if state.events[p] and not recurrent:
        return 0.0
    if bounding and now >= seen.unsure_from[s, p] and np.isfinite(seen.found_by[s, p]):
        # Its undated event may come at once.
        return 0.0

    phase = int(now >= seen.unseen_from[s, p])
    risk = model.risk[d, s, p, phase] * state.by_scores[LEAST, p]
    for q in range(len(state.events)):
        so_far = min(state.events[q], most_events_that_matter(model))
        if bounding and now >= seen.unsure_from[s, q]:
            risk *= model.least[d, p, q, so_far]
        else:
            risk *= model.ratio[d, p, q, so_far]
    return risk


@stage
def _frailty(seen: Followed, model: Rates, state: State, d: int, s: int, p: int, rng: np.random.Generator) -> float:
    """A count's frailty, drawn once a path from its gamma posterior given the events that were seen; 1 for a time."""
    variance = model.frailty[d, p]
    if not variance > 0:
        return 1.0
    if state.frailty[p] < 0:
        size = 1 / variance
        multiple = _multiple_of_class(seen, model, state, d, s, p, rng)
        gamma = rng.standard_gamma(size + seen.total[s, p])
        state.frailty[p] = multiple * gamma / (size + multiple * state.expected_seen[p])
    return state.frailty[p]


@stage
def _multiple_of_class(
    seen: Followed, model: Rates, state: State, d: int, s: int, p: int, rng: np.random.Generator
) -> float:
    """That of a latent class which is drawn given the events that were seen; 1 for a count without classes."""
    multiple = 1.0
    best = -np.inf
    for c in range(model.n_classes[p]):
        # The class whose log chance plus a Gumbel variable is the largest has that chance of being so.
        perturbed = log_chance_in_class(seen, model, state, d, s, p, c) - np.log(rng.standard_exponential())
        if perturbed > best:
            best = perturbed
            multiple = model.class_multiples[d, s, p, c]
    return multiple


@stage
def _first_of_simultaneous_events(model: Rates, state: State, step: Step) -> Step:
    """One assessment can find several events. The others wait for the next steps, and a terminal one goes last."""
    event = step.event
    for p in range(len(state.events)):
        state.waiting[p] = step.drawn and state.due[p] == step.end
        if state.waiting[p] and model.terminal[event]:
            event = p
    if step.drawn:
        state.waiting[event] = False
    return Step(step.end, event, step.drawn)
