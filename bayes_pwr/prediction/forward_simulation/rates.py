"""The fitted hazards and event rates as arrays, with their cumulative rates and the inverses of those."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.caches.kernels import stage
from bayes_pwr.prediction.forward_simulation.search import first_at_least


class Rates(NamedTuple):
    """An `Intensity` for each draw and process, with what multiplies it.

    The baseline rate is constant in pieces of the transformed time (t / horizon) ** shape.
    """

    starts: Floats  # (processes, pieces), in horizons; padded with infinity
    rates: Floats  # (draws, processes, baselines, pieces): one for each arm, or under a custom model for each subject
    reached: Floats  # the same shape: the cumulative rate at each start
    shape: Floats  # (draws, processes)
    frailty: Floats  # (draws, processes): its variance; 0 for a time
    n_classes: Ints  # (processes,): a custom count's latent classes; 0 for any other
    class_multiples: Floats  # (draws, subjects, processes, classes), like the next
    class_chances: Floats
    risk: Floats  # (draws, subjects, processes, 2): while the process was seen, and afterwards
    departure: Floats  # (subjects, processes): multiplies the rate where it is unseen
    ratio: Floats  # (draws, processes, sources, events so far): multiplies the rate
    least: Floats  # the same shape: the ratio's least and most after that many events or more
    most: Floats
    per_score: Floats  # (draws, processes, score layers): adds to the log rate, times the latest normal score
    arm: Ints  # (subjects, processes, 2), as for the risk: the subject's baseline, where 0 is treatment's
    terminal: Bools  # (processes,), like the next
    counted_until: Floats  # later events are history for the others, but not in the total
    horizon: float
    edges: Floats  # (processes, most): each `Schedule.edges`, padded with infinity
    assessed: Bools  # (processes,): it has a schedule, and its cumulative rate rises only at the assessments


@stage
def cumulative_rate(model: Rates, d: int, p: int, arm: int, time: float) -> float:
    """The integral of an arm's baseline rate from 0 to the time."""
    if model.assessed[p]:
        time = assessment_before(model.edges[p], np.nextafter(time, np.inf))
    transformed = time / model.horizon
    if model.shape[d, p] != 1:
        transformed = transformed ** model.shape[d, p]

    piece = 0
    while piece + 1 < model.starts.shape[1] and model.starts[p, piece + 1] < transformed:
        piece += 1
    return model.reached[d, p, arm, piece] + model.rates[d, p, arm, piece] * (transformed - model.starts[p, piece])


@stage
def time_of_reaching(model: Rates, d: int, p: int, arm: int, target: float, after: float, by: float) -> float:
    """When the cumulative rate reaches the target, which it does `after` one time and `by` another.

    For a process with a schedule, this is the assessment that finds the event.
    """
    piece = 0
    while piece + 1 < model.starts.shape[1] and model.reached[d, p, arm, piece + 1] < target:
        piece += 1
    into_the_piece = (target - model.reached[d, p, arm, piece]) / model.rates[d, p, arm, piece]
    time = model.horizon * (model.starts[p, piece] + into_the_piece) ** (1 / model.shape[d, p])

    # Round-off can put it just outside its limits.
    time = min(max(time, np.nextafter(after, np.inf)), by)
    if model.assessed[p]:
        edges = model.edges[p]
        return min(edges[first_at_least(edges, 0, len(edges) - 1, time)], by)
    return time


@stage
def assessment_before(edges: Floats, time: float) -> float:
    """The last of a schedule's edges that comes strictly before the time."""
    following = first_at_least(edges, 0, len(edges) - 1, time)
    return edges[max(following - 1, 0)]
