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
    """The cohort with what had happened by each subject's time on study. A count must have dates where that cuts it."""
    # After a terminal event there is nothing more to wait for.
    until = np.where(_by(cohort.stop, on_study), np.inf, on_study)
    endpoint_data = tuple(_cut(endpoint, until, cohort.horizon) for endpoint in cohort.endpoint_data)
    return replace(cohort, endpoint_data=endpoint_data)


def runs_past(endpoint: EndpointData, on_study: Floats, horizon: float) -> Bools:
    """Who has an event or a score after their time on study; of totals, who may have."""
    if isinstance(endpoint, Measurement):
        is_later = ~_by(endpoint.measured_at(horizon), on_study[:, None])
        n_later_values = (~np.isnan(endpoint.series) & is_later).sum(axis=1)
        return n_later_values > 0
    if isinstance(endpoint, EventTime):
        return np.isfinite(endpoint.event_time) & ~_by(_recorded_time(endpoint), on_study)
    assert isinstance(endpoint, RecurrentEvents)
    if endpoint.times is None:
        return (endpoint.value > 0) & ~_by(endpoint.exposure, on_study)
    return endpoint.times.who_has(~_dated_by(endpoint.times, on_study))


def seen_until(cohort: Cohort, outcomes: Sequence[Floats], until: Floats, rng: np.random.Generator) -> Cohort:
    """The cohort, had these been its outcomes at the horizon and each endpoint followed `until` (subjects, endpoints).

    An outcome says no more than a count's total and a score's compared visit. New events are dated evenly at random,
    and the other unseen visits stay unseen.
    """
    stop = cohort.stop_with(outcomes[e] for e in cohort.terminal)
    endpoint_data = []
    for e, endpoint in enumerate(cohort.endpoint_data):
        whole = _with_outcomes(cohort, e, outcomes, stop, rng)
        shown = _cut(whole, until[:, e], cohort.horizon)
        if isinstance(endpoint, RecurrentEvents) and endpoint.times is None:
            # Totals were dated only so that they could be cut.
            assert isinstance(shown, RecurrentEvents)
            shown = replace(shown, times=None)
        endpoint_data.append(shown)
    return replace(cohort, endpoint_data=tuple(endpoint_data))


def _by(time: Floats, until: Floats) -> Bools:
    """Whether each time is no later than `until`, but for round-off."""
    return time * (1 - _ROUND_OFF) <= until


def _dated_by(dates: EventDates, until: Floats) -> Bools:
    """Which events come by their own subject's time."""
    return _by(dates.time, until[dates.owner])


def _recorded_time(endpoint: EventTime) -> Floats:
    """The time of each event or last contact, before it was moved to any schedule."""
    return endpoint.value if endpoint.actual is None else endpoint.actual


def _cut(endpoint: EndpointData, until: Floats, horizon: float) -> EndpointData:
    """An endpoint's record without what came after each subject's time."""
    if isinstance(endpoint, Measurement):
        return _cut_scores(endpoint, until, horizon)
    absent = np.isnan(endpoint.value) | (until == UNRECORDED)
    if isinstance(endpoint, EventTime):
        return _cut_times(endpoint, until, absent)
    assert isinstance(endpoint, RecurrentEvents)
    return _cut_counts(endpoint, until, absent)


def _cut_scores(endpoint: Measurement, until: Floats, horizon: float) -> Measurement:
    in_time = _by(endpoint.measured_at(horizon), until[:, None])
    series = np.where(in_time, endpoint.series, np.nan)
    value = np.where(np.isnan(endpoint.as_of(endpoint.compared, series)), np.nan, endpoint.value)
    recorded = None if endpoint.recorded is None else series
    actual = None if endpoint.actual is None else np.where(np.isnan(series), np.nan, endpoint.actual)
    return replace(endpoint, value=value, recorded=recorded, actual=actual)


def _cut_counts(endpoint: RecurrentEvents, until: Floats, absent: Bools) -> RecurrentEvents:
    exposure = np.where(_by(endpoint.exposure, until), endpoint.exposure, until)
    value = endpoint.value
    times = None
    if endpoint.times is not None:
        times = endpoint.times.only(_dated_by(endpoint.times, until))
        value = times.counts.astype(float)
        exposure = np.fmax(exposure, times.last)
    return replace(endpoint, value=np.where(absent, np.nan, value), exposure=np.maximum(exposure, 0), times=times)


def _cut_times(endpoint: EventTime, until: Floats, absent: Bools) -> EventTime:
    recorded = _recorded_time(endpoint)
    whole = _by(recorded, until)
    followed = until
    if endpoint.last_free is not None or endpoint.actual is not None:
        # An event that was found later may already have happened.
        followed = np.where(endpoint.event, np.minimum(until, endpoint.window_start), until)
    value = np.where(whole, endpoint.value, followed)
    value = np.where(absent, np.nan, value)
    actual = None if endpoint.actual is None else np.where(whole, recorded, value)
    return replace(endpoint, value=value, event=endpoint.event & whole, actual=actual)


def _with_outcomes(
    cohort: Cohort, e: int, outcomes: Sequence[Floats], stop: Floats, rng: np.random.Generator
) -> EndpointData:
    """An endpoint's record, had everybody been followed to a terminal event at `stop` or to its horizon."""
    endpoint = cohort.endpoint_data[e]
    status = cohort.status[e]
    unseen = status.unseen
    end = np.minimum(stop, cohort.horizon_of(e))
    if isinstance(endpoint, Measurement):
        return _with_scores(endpoint, outcomes[e], unseen)
    if isinstance(endpoint, EventTime):
        return _with_times(endpoint, outcomes[e], unseen, end)
    assert isinstance(endpoint, RecurrentEvents)
    first = np.full(len(cohort), np.inf) if endpoint.partner is None else outcomes[endpoint.partner]
    return _with_events(endpoint, outcomes[e], first, unseen, end, rng)


def _with_times(endpoint: EventTime, outcome: Floats, unseen: Bools, end: Floats) -> EventTime:
    """The record with the unseen times filled in. An undated event keeps its window."""
    filled = unseen & ~endpoint.undated
    has_event = np.isfinite(outcome)
    new_value = np.where(has_event, outcome, np.fmax(end, endpoint.value))
    value = np.where(filled, new_value, endpoint.value)
    actual = None if endpoint.actual is None else np.where(filled, value, endpoint.actual)
    return replace(endpoint, value=value, event=np.where(filled, has_event, endpoint.event), actual=actual)


def _with_scores(endpoint: Measurement, outcome: Floats, unseen: Bools) -> Measurement:
    """The record with the compared visit filled in. An outcome may be a change, which the baseline turns back."""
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
    """The record with the unseen events filled in and dated. Totals get dates too, so that they can be cut.

    `first` is the time of each subject's first event, where a layer gives it, and otherwise infinity.
    """
    dated = endpoint.times
    if dated is None:
        dated = EventDates.of_table(np.empty((len(outcome), 0)))
    so_far = np.nan_to_num(endpoint.value)
    total = np.nan_to_num(np.round(outcome * end) if endpoint.as_rate else outcome)
    # A vague model may draw millions, which rank no differently.
    total = np.where(unseen, np.clip(total, so_far, 50 + 10 * so_far.max()), so_far)
    exposure = np.where(unseen, end, endpoint.exposure)

    # New dates fall after the follow-up that has dates already, or from the first event if that is one of them.
    has_no_dates = np.isnan(endpoint.value) | (endpoint.times is None)
    start = np.where(has_no_dates, 0, endpoint.exposure)
    begins_at_first = (dated.counts == 0) & np.isfinite(first)
    start = np.minimum(np.where(begins_at_first, first, start), exposure)

    n_new = np.maximum((total - dated.counts).astype(int), 0)
    owner, number, share = _uniform_draws(n_new, rng)
    drawn = start[owner] + (exposure - start)[owner] * share
    drawn = np.where(begins_at_first[owner] & (number == 0), first[owner], drawn)
    times = EventDates.of(np.r_[dated.owner, owner], np.r_[dated.time, drawn], len(outcome))
    return replace(endpoint, value=total, exposure=exposure, times=times)


def _uniform_draws(counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
    """Draw so many uniform numbers for each subject. Returns each draw's subject, place among theirs, and value."""
    # A row for each subject keeps a seed's released results. Its width is bounded, and the rest are drawn singly.
    width = int(np.clip(counts.max(), 1, limits.QUICK_COUNT))
    table = rng.random((len(counts), width))
    owner, number = np.nonzero(np.arange(width) < counts[:, None])
    owner_of_rest = np.repeat(np.arange(len(counts)), np.maximum(counts - width, 0))
    values = np.r_[table[owner, number], rng.random(len(owner_of_rest))]
    return np.r_[owner, owner_of_rest], np.r_[number, np.full(len(owner_of_rest), width)], values
