"""A cohort as it stood earlier, or as it might stand when more has been seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, History, Measurement, RecurrentEvents
from bayes_pwr.cohort.event_dates import EventDates

# As the end of a follow-up: nothing of that endpoint was recorded.
UNRECORDED = -1.0
# A difference of two dates may fall this share short of the time that was recorded for it.
_ROUND_OFF = 1e-9


def cut_back(cohort: Cohort, on_study: Floats) -> Cohort:
    """With what had happened by each subject's time on study. A count must have dates where that cuts it."""
    until = np.where(_by(cohort.stop, on_study), np.inf, on_study)
    return replace(cohort, histories=tuple(_cut(history, until, cohort.horizon) for history in cohort.histories))


def runs_past(history: History, on_study: Floats, horizon: float) -> Bools:
    """Who has an event or a score after their time on study; of totals, who may have."""
    if isinstance(history, Measurement):
        return (~np.isnan(history.series) & ~_by(history.measured_at(horizon), on_study[:, None])).sum(axis=1) > 0
    if isinstance(history, EventTime):
        recorded = history.value if history.actual is None else history.actual
        return np.isfinite(history.event_time) & ~_by(recorded, on_study)
    assert isinstance(history, RecurrentEvents)
    if history.times is None:
        return (history.value > 0) & ~_by(history.exposure, on_study)
    return history.times.who_has(~_dated_by(history.times, on_study))


def seen_until(cohort: Cohort, outcomes: Sequence[Floats], until: Floats, rng: np.random.Generator) -> Cohort:
    """Had these been the outcomes at the horizon, and each endpoint followed `until` (subjects, endpoints).

    An outcome says no more than a count's total and a score's compared visit. New events are dated evenly at random,
    and the other unseen visits stay unseen.
    """
    stop = np.min([cohort.stop, *(outcomes[e] for e in cohort.terminal)], axis=0)
    histories = []
    for e, (history, status) in enumerate(zip(cohort.histories, cohort.status, strict=True)):
        unseen, end = status.censored | status.missing, np.minimum(stop, cohort.horizon_of(e))
        whole: History
        if isinstance(history, Measurement):
            whole = _with_scores(history, outcomes[e], unseen)
        elif isinstance(history, EventTime):
            event, unseen = np.isfinite(outcomes[e]), unseen & ~history.undated
            value = np.where(unseen, np.where(event, outcomes[e], np.fmax(end, history.value)), history.value)
            actual = None if history.actual is None else np.where(unseen, value, history.actual)
            whole = replace(history, value=value, event=np.where(unseen, event, history.event), actual=actual)
        else:
            assert isinstance(history, RecurrentEvents)
            first = np.full(len(cohort), np.inf) if history.partner is None else outcomes[history.partner]
            whole = _with_events(history, outcomes[e], first, unseen, end, rng)
        shown = _cut(whole, until[:, e], cohort.horizon)
        if isinstance(shown, RecurrentEvents) and isinstance(history, RecurrentEvents) and history.times is None:
            shown = replace(shown, times=None)
        histories.append(shown)
    return replace(cohort, histories=tuple(histories))


def _by(time: Floats, until: Floats) -> Bools:
    return time * (1 - _ROUND_OFF) <= until


def _dated_by(dates: EventDates, until: Floats) -> Bools:
    """Which events come by their own subject's time."""
    return _by(dates.time, until[dates.owner])


def _cut(history: History, until: Floats, horizon: float) -> History:
    if isinstance(history, Measurement):
        series = np.where(_by(history.measured_at(horizon), until[:, None]), history.series, np.nan)
        value = np.where(np.isnan(series[:, history.compared]), np.nan, history.value)
        actual = None if history.actual is None else np.where(np.isnan(series), np.nan, history.actual)
        return replace(history, value=value, recorded=None if history.recorded is None else series, actual=actual)
    absent = np.isnan(history.value) | (until == UNRECORDED)
    if isinstance(history, EventTime):
        return _cut_times(history, until, absent)
    assert isinstance(history, RecurrentEvents)
    exposure, value, times = np.where(_by(history.exposure, until), history.exposure, until), history.value, None
    if history.times is not None:
        times = history.times.only(_dated_by(history.times, until))
        value = times.counts.astype(float)
        exposure = np.fmax(exposure, times.last)
    return replace(history, value=np.where(absent, np.nan, value), exposure=np.maximum(exposure, 0), times=times)


def _cut_times(history: EventTime, until: Floats, absent: Bools) -> EventTime:
    recorded = history.value if history.actual is None else history.actual
    whole, followed = _by(recorded, until), until
    if history.last_free is not None or history.actual is not None:
        # An event that was found later may already have happened.
        followed = np.where(history.event, np.minimum(until, history.window_start), until)
    value = np.where(absent, np.nan, np.where(whole, history.value, followed))
    actual = None if history.actual is None else np.where(whole, recorded, value)
    return replace(history, value=value, event=history.event & whole, actual=actual)


def _with_scores(history: Measurement, outcome: Floats, unseen: Bools) -> Measurement:
    if history.recorded is None:
        return replace(history, value=outcome)
    score, recorded = outcome, history.recorded.copy()
    if history.baseline is not None:
        score = outcome * history.baseline if history.relative else outcome + history.baseline
    recorded[unseen, history.compared] = score[unseen]
    return replace(history, value=outcome, recorded=recorded)


def _with_events(
    history: RecurrentEvents, outcome: Floats, first: Floats, unseen: Bools, end: Floats, rng: np.random.Generator
) -> RecurrentEvents:
    """Totals get dates too, so that they can be cut."""
    dated = history.times or EventDates.of_table(np.empty((len(outcome), 0)))
    so_far, had = np.nan_to_num(history.value), dated.counts
    total = np.nan_to_num(np.round(outcome * end) if history.as_rate else outcome)
    # A vague model may draw millions, which rank no differently.
    total = np.where(unseen, np.clip(total, so_far, 50 + 10 * so_far.max()), so_far)
    exposure = np.where(unseen, end, history.exposure)
    start = np.where(np.isnan(history.value) | (history.times is None), 0, history.exposure)
    anchored = (had == 0) & np.isfinite(first)
    start, new = np.minimum(np.where(anchored, first, start), exposure), (total - had).astype(int)
    owner, number, share = _uniform_draws(np.maximum(new, 0), rng)
    drawn = start[owner] + (exposure - start)[owner] * share
    drawn = np.where(anchored[owner] & (number == 0), first[owner], drawn)
    times = EventDates.of(np.r_[dated.owner, owner], np.r_[dated.time, drawn], len(outcome))
    return replace(history, value=total, exposure=exposure, times=times)


def _uniform_draws(counts: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, Floats]:
    """So many for each subject. Returns each draw's subject, its place among theirs, and its value."""
    # A row for each subject keeps a seed's released results. Its width is bounded, and the rest are drawn singly.
    width = int(np.clip(counts.max(), 1, limits.QUICK_COUNT))
    table = rng.random((len(counts), width))
    owner, number = np.nonzero(np.arange(width) < counts[:, None])
    owner_of_rest = np.repeat(np.arange(len(counts)), np.maximum(counts - width, 0))
    values = np.r_[table[owner, number], rng.random(len(owner_of_rest))]
    return np.r_[owner, owner_of_rest], np.r_[number, np.full(len(owner_of_rest), width)], values
