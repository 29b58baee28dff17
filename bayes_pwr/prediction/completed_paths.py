"""The paths of a completed trial. They obey the same rules as its outcomes, and end in them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement, RecurrentEvents
from bayes_pwr.cohort.paths import CountPath, DrawnEvents, EndpointPath, ScorePath, TimePath
from bayes_pwr.prediction.source import Source


def path_of(
    cohort: Cohort, e: int, source: Source, totals: Sequence[Floats], outcomes: Sequence[Floats], stop: Floats
) -> EndpointPath | None:
    """One endpoint's paths, or None if it was recorded at the horizon only, or another model drew only its last value.

    `totals` are the `outcomes` before a count became a rate, and `stop` is the time of any terminal event.
    """
    endpoint = cohort.endpoint_data[e]
    if endpoint.recorded_once:
        return None
    if isinstance(endpoint, EventTime):
        return TimePath(outcomes[e])
    if endpoint.completed is not None:
        return None
    if isinstance(endpoint, RecurrentEvents):
        seen = endpoint.up_to(cohort.horizon_of(e))
        return CountPath(seen, _drawn_events(cohort, e, seen, source, totals, stop))
    assert isinstance(endpoint, Measurement)
    return _score_path(cohort, e, endpoint, source, outcomes[e], stop)


def _drawn_events(
    cohort: Cohort, e: int, seen: RecurrentEvents, source: Source, totals: Sequence[Floats], stop: Floats
) -> DrawnEvents:
    status = cohort.status[e]
    if not len(status.coarsened):
        return DrawnEvents.none(len(totals[e]))
    so_far = np.nan_to_num(seen.value)
    end = np.minimum(stop[..., status.coarsened], cohort.horizon_of(e))
    worst = cohort.assumed_worst(e)

    # At the worst, no event is drawn. All that there can be come at once.
    drawn_totals = [*totals]
    drawn_totals[e] = totals[e].copy()
    drawn_totals[e][:, worst] = so_far[worst]
    events = source.unseen_events(e, end, drawn_totals)
    events = replace(events, size=np.where(np.isin(events.owner, worst), 0.0, events.size))
    at_once = np.nextafter(np.maximum(status.seen_until[worst], 0), np.inf)
    size = (totals[e][:, worst] - so_far[worst])[..., None]
    of_the_worst = DrawnEvents.of_subjects(worst, np.broadcast_to(at_once[:, None], size.shape), size)

    if seen.partner is not None:
        # The layer of the first event may have recorded it at a later assessment. None is counted sooner.
        first = np.take_along_axis(totals[seen.partner], events.owner, axis=1)
        events = replace(events, time=np.maximum(events.time, np.where(np.isfinite(first), first, 0)))
    return DrawnEvents.joined([events, of_the_worst])


def _score_path(cohort: Cohort, e: int, layer: Measurement, source: Source, outcome: Floats, stop: Floats) -> ScorePath:
    n_visits = layer.compared + 1
    visits = np.array(layer.visits[:n_visits])
    recorded = layer.series[:, :n_visits]
    scores = np.tile(recorded, (len(outcome), 1, 1))  # (draws, subjects, visits)
    rows = cohort.with_unseen_visits(e)
    if len(rows):
        scores[:, rows] = np.where(np.isnan(recorded[rows]), source.unseen_visits(e), recorded[rows])
    values = np.stack([layer.as_of(visit, scores) for visit in range(n_visits)], axis=-1)

    worst = cohort.assumed_worst(e)
    after_the_last = np.arange(n_visits) > layer.last_recorded[worst, None]
    at_worst = layer.worst(cohort.status[e], cohort.higher_wins(e))[worst, None]
    values[:, worst] = np.where(after_the_last, at_worst, values[:, worst])

    after_a_terminal_event = np.isnan(recorded) & (stop[..., None] <= visits)
    values = np.where(after_a_terminal_event, np.nan, values)
    values[:, :, -1] = outcome
    return ScorePath(np.minimum(visits, cohort.horizon_of(e)), values)
