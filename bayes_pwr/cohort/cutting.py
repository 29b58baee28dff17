"""A cohort as it stood earlier, or as it might stand when more has been seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime, Measurement, RecurrentEvents
from bayes_pwr.cohort.event_dates import EventDates

# As the end of a follow-up: nothing of that endpoint was recorded.
UNRECORDED = -1.0
# A difference of two dates may fall this share short of the time that was recorded for it.
_ROUND_OFF = 1e-9


def cut_back(cohort: Cohort, on_study: Floats) -> Cohort:
    """With what had happened by each subject's time on study. A count must have dates where that cuts it."""
    until = np.where(_by(cohort.stop, on_study), np.inf, on_study)
    return replace(
        cohort, endpoint_data=tuple(_cut(endpoint, until, cohort.horizon) for endpoint in cohort.endpoint_data)
    )


def runs_past(endpoint: EndpointData, on_study: Floats, horizon: float) -> Bools:
    """Who has an event or a score after their time on study; of totals, who may have."""
    if isinstance(endpoint, Measurement):
        return (~np.isnan(endpoint.series) & ~_by(endpoint.measured_at(horizon), on_study[:, None])).sum(axis=1) > 0
    if isinstance(endpoint, EventTime):
        recorded = endpoint.value if endpoint.actual is None else endpoint.actual
        return np.isfinite(endpoint.event_time) & ~_by(recorded, on_study)
    assert isinstance(endpoint, RecurrentEvents)
    if endpoint.times is None:
        return (endpoint.value > 0) & ~_by(endpoint.exposure, on_study)
    return endpoint.times.who_has(~_dated_by(endpoint.times, on_study))


def seen_until(cohort: Cohort, outcomes: Sequence[Floats], until: Floats, rng: np.random.Generator) -> Cohort:
    """Had these been the outcomes at the horizon, and each endpoint followed `until` (subjects, endpoints).

    An outcome says no more than a count's total and a score's compared visit. New events are dated evenly at random,
    and the other unseen visits stay unseen.
    """
    stop = np.min([cohort.stop, *(outcomes[e] for e in cohort.terminal)], axis=0)
    endpoint_data = []
    for e, (endpoint, status) in enumerate(zip(cohort.endpoint_data, cohort.status, strict=True)):
        unseen = status.censored | status.missing
        end = np.minimum(stop, cohort.horizon_of(e))
        whole: EndpointData
        if isinstance(endpoint, Measurement):
            whole = _with_scores(endpoint, outcomes[e], unseen)
        elif isinstance(endpoint, EventTime):
            event = np.isfinite(outcomes[e])
            unseen = unseen & ~endpoint.undated
            value = np.where(unseen, np.where(event, outcomes[e], np.fmax(end, endpoint.value)), endpoint.value)
            actual = None if endpoint.actual is None else np.where(unseen, value, endpoint.actual)
            whole = replace(endpoint, value=value, event=np.where(unseen, event, endpoint.event), actual=actual)
        else:
            assert isinstance(endpoint, RecurrentEvents)
            first = np.full(len(cohort), np.inf) if endpoint.partner is None else outcomes[endpoint.partner]
            whole = _with_events(endpoint, outcomes[e], first, unseen, end, rng)
        shown = _cut(whole, until[:, e], cohort.horizon)
        if isinstance(shown, RecurrentEvents) and isinstance(endpoint, RecurrentEvents) and endpoint.times is None:
            shown = replace(shown, times=None)
        endpoint_data.append(shown)
    return replace(cohort, endpoint_data=tuple(endpoint_data))


def _by(time: Floats, until: Floats) -> Bools:
    return time * (1 - _ROUND_OFF) <= until


def _dated_by(dates: EventDates, until: Floats) -> Bools:
    """Which events come by their own subject's time."""
    return _by(dates.time, until[dates.owner])


def _cut(endpoint: EndpointData, until: Floats, horizon: float) -> EndpointData:
    if isinstance(endpoint, Measurement):
        series = np.where(_by(endpoint.measured_at(horizon), until[:, None]), endpoint.series, np.nan)
        value = np.where(np.isnan(series[:, endpoint.compared]), np.nan, endpoint.value)
        actual = None if endpoint.actual is None else np.where(np.isnan(series), np.nan, endpoint.actual)
        return replace(endpoint, value=value, recorded=None if endpoint.recorded is None else series, actual=actual)
    absent = np.isnan(endpoint.value) | (until == UNRECORDED)
    if isinstance(endpoint, EventTime):
        return _cut_times(endpoint, until, absent)
    assert isinstance(endpoint, RecurrentEvents)
    exposure = np.where(_by(endpoint.exposure, until), endpoint.exposure, until)
    value = endpoint.value
    times = None
    if endpoint.times is not None:
        times = endpoint.times.only(_dated_by(endpoint.times, until))
        value = times.counts.astype(float)
        exposure = np.fmax(exposure, times.last)
    return replace(endpoint, value=np.where(absent, np.nan, value), exposure=np.maximum(exposure, 0), times=times)


def _cut_times(endpoint: EventTime, until: Floats, absent: Bools) -> EventTime:
    recorded = endpoint.value if endpoint.actual is None else endpoint.actual
    whole = _by(recorded, until)
    followed = until
    if endpoint.last_free is not None or endpoint.actual is not None:
        # An event that was found later may already have happened.
        followed = np.where(endpoint.event, np.minimum(until, endpoint.window_start), until)
    value = np.where(absent, np.nan, np.where(whole, endpoint.value, followed))
    actual = None if endpoint.actual is None else np.where(whole, recorded, value)
    return replace(endpoint, value=value, event=endpoint.event & whole, actual=actual)


def _with_scores(endpoint: Measurement, outcome: Floats, unseen: Bools) -> Measurement:
    if endpoint.recorded is None:
        return replace(endpoint, value=outcome)
    score = outcome
    recorded = endpoint.recorded.copy()
    if endpoint.baseline is not None:
        score = outcome * endpoint.baseline if endpoint.relative else outcome + endpoint.baseline
    recorded[unseen, endpoint.compared] = score[unseen]
    return replace(endpoint, value=outcome, recorded=recorded)


def _with_events(
    endpoint: RecurrentEvents, outcome: Floats, first: Floats, unseen: Bools, end: Floats, rng: np.random.Generator
) -> RecurrentEvents:
    """Totals get dates too, so that they can be cut."""
    dated = endpoint.times or EventDates.of_table(np.empty((len(outcome), 0)))
    so_far = np.nan_to_num(endpoint.value)
    had = dated.counts
    total = np.nan_to_num(np.round(outcome * end) if endpoint.as_rate else outcome)
    # A vague model may draw millions, which rank no differently.
    total = np.where(unseen, np.clip(total, so_far, 50 + 10 * so_far.max()), so_far)
    exposure = np.where(unseen, end, endpoint.exposure)
    start = np.where(np.isnan(endpoint.value) | (endpoint.times is None), 0, endpoint.exposure)
    anchored = (had == 0) & np.isfinite(first)
    start = np.minimum(np.where(anchored, first, start), exposure)
    new = (total - had).astype(int)
    owner, number, share = _uniform_draws(np.maximum(new, 0), rng)
    drawn = start[owner] + (exposure - start)[owner] * share
    drawn = np.where(anchored[owner] & (number == 0), first[owner], drawn)
    times = EventDates.of(np.r_[dated.owner, owner], np.r_[dated.time, drawn], len(outcome))
    return replace(endpoint, value=total, exposure=exposure, times=times)


def _uniform_draws(counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
    """So many for each subject. Returns each draw's subject, its place among theirs, and its value."""
    # A row for each subject keeps a seed's released results. Its width is bounded, and the rest are drawn singly.
    width = int(np.clip(counts.max(), 1, limits.QUICK_COUNT))
    table = rng.random((len(counts), width))
    owner, number = np.nonzero(np.arange(width) < counts[:, None])
    owner_of_rest = np.repeat(np.arange(len(counts)), np.maximum(counts - width, 0))
    values = np.r_[table[owner, number], rng.random(len(owner_of_rest))]
    return np.r_[owner, owner_of_rest], np.r_[number, np.full(len(owner_of_rest), width)], values
