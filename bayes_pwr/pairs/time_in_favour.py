"""The net time that a treated subject spends in a better state than a control: Mao (2023), Biometrics 79, 61-72.

At any time a subject is in the state of the most important event that they have had, and a count has a state for each
number of events. A pair belongs to the layer of its more important state. The net share of pairs in each layer changes
only at an event, so one sweep through the events in order of time integrates it exactly.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.caches.kernels import kernel, stage

_TREATMENT = 0
_CONTROL = 1


class Events(NamedTuple):
    """Every subject's events, as (draws, places). A place whose time is infinite or whose size is 0 is empty."""

    owner: Ints
    time: Floats
    size: Floats  # how many events come at once
    layer: Ints  # (places,)


class _Sweep(NamedTuple):
    """The arms' states in one draw, as far as the sweep has come."""

    in_layer: Floats  # (strata, arms, layers + 1): the weight in each layer's states, and last that with no event
    by_level: Floats  # (strata, arms, layers, levels + 1): the same by the number of events, as a Fenwick tree
    fewer: Floats  # (strata, layers): of the pairs with both in the layer, the net share whose treated one has fewer
    swept_to: Floats  # (strata,)
    area: Floats  # (strata, layers): the integral so far


def net_time_free_of_events(
    events: Events, arm: Ints, stratum: Ints, weights: Floats, n_strata: int, n_layers: int, horizon: float
) -> Floats:
    """(draws, strata, layers): the net time in favour up to the horizon, if every event is a bad one.

    `arm` is 0 for treatment and 1 for control, and `weights` are (draws, subjects).
    """
    area = np.zeros((len(weights), n_strata, n_layers))
    counts = np.where(events.time <= horizon, events.size, 0.0)
    in_order = np.argsort(np.where(counts > 0, events.time, np.inf), axis=1)
    _fill(area, events._replace(size=counts), in_order, arm, stratum, weights, horizon)
    return area


@kernel()
def _fill(
    area: Floats, events: Events, in_order: Ints, arm: Ints, stratum: Ints, weights: Floats, horizon: float
) -> None:
    n_draws, n_strata, n_layers = area.shape
    for d in range(n_draws):
        places = in_order[d, : np.count_nonzero(events.size[d])]
        level, n_levels = _levels(events, d, places, n_layers, len(arm))
        sweep = _Sweep(
            np.zeros((n_strata, 2, n_layers + 1)),
            np.zeros((n_strata, 2, n_layers, n_levels + 1)),
            np.zeros((n_strata, n_layers)),
            np.zeros(n_strata),
            area[d],
        )
        for subject in range(len(arm)):
            sweep.in_layer[stratum[subject], arm[subject], n_layers] += weights[d, subject]
        layer_of = np.full(len(arm), n_layers)
        level_of = np.zeros(len(arm), np.int64)

        for number, place in enumerate(places):
            subject = events.owner[d, place]
            if events.layer[place] > layer_of[subject]:
                continue
            s = stratum[subject]
            _advance(sweep, s, events.time[d, place])
            _add(sweep, s, arm[subject], layer_of[subject], level_of[subject], -weights[d, subject])
            layer_of[subject] = events.layer[place]
            level_of[subject] = level[number]
            _add(sweep, s, arm[subject], layer_of[subject], level_of[subject], weights[d, subject])
        for s in range(n_strata):
            _advance(sweep, s, horizon)


@kernel()
def _levels(events: Events, d: int, places: Ints, n_layers: int, n_subjects: int) -> tuple[Ints, int]:
    """Each event's level, and how many there are. Levels number, from 1, the counts that events bring anybody to."""
    so_far = np.zeros((n_layers, n_subjects))
    reached = np.empty(len(places))
    for number, place in enumerate(places):
        so_far[events.layer[place], events.owner[d, place]] += events.size[d, place]
        reached[number] = so_far[events.layer[place], events.owner[d, place]]
    if not len(places) or reached.max() <= len(places):
        return reached.astype(np.int64), int(reached.max()) if len(places) else 0
    # Some count rises by many at once, and most numbers are never reached.
    distinct = np.unique(reached)
    return 1 + np.searchsorted(distinct, reached), len(distinct)


@stage
def _advance(sweep: _Sweep, s: int, time: float) -> None:
    """Integrate one stratum's net shares of pairs up to this time."""
    n_layers = sweep.area.shape[1]
    treated_below = sweep.in_layer[s, _TREATMENT, n_layers]
    controls_below = sweep.in_layer[s, _CONTROL, n_layers]
    for k in range(n_layers - 1, -1, -1):
        treated = sweep.in_layer[s, _TREATMENT, k]
        controls = sweep.in_layer[s, _CONTROL, k]
        net_share = treated_below * controls - controls_below * treated + sweep.fewer[s, k]
        sweep.area[s, k] += net_share * (time - sweep.swept_to[s])
        treated_below += treated
        controls_below += controls
    sweep.swept_to[s] = time


@stage
def _add(sweep: _Sweep, s: int, arm: int, k: int, level: int, weight: float) -> None:
    """Put weight in a state. A negative weight leaves it."""
    sweep.in_layer[s, arm, k] += weight
    if level == 0:
        return
    opponents_with_fewer = _up_to(sweep, s, 1 - arm, k, level - 1)
    opponents_with_more = sweep.in_layer[s, 1 - arm, k] - _up_to(sweep, s, 1 - arm, k, level)
    in_own_favour = weight * (opponents_with_more - opponents_with_fewer)
    sweep.fewer[s, k] += in_own_favour if arm == _TREATMENT else -in_own_favour
    while level < sweep.by_level.shape[3]:
        sweep.by_level[s, arm, k, level] += weight
        level += level & -level


@stage
def _up_to(sweep: _Sweep, s: int, arm: int, k: int, level: int) -> float:
    """The weight of an arm that is in a layer at this level or below."""
    total = 0.0
    while level > 0:
        total += sweep.by_level[s, arm, k, level]
        level -= level & -level
    return total
