"""How a time layer was recorded: its schedule of assessments, and the intervals that its events lie in."""

from dataclasses import replace
from numbers import Real

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.schedule import Schedule
from bayes_pwr.errors import InputError, counted
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.endpoints.schedule_search import Clock, continued, find_schedule, through_follow_up
from bayes_pwr.trial.specification.layers import TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects

# An event further than this share of a stretch from every assessment is doubtfully of any.
_FAR_FROM_AN_ASSESSMENT = 1 / 3
_TOO_MANY_FAR = 0.1
_FEWER = "Times so fine are as good as exact: leave `assessed_at` out."


def with_last_event_free(layer: TimeToEvent, record: Recorded, last_free: Floats, subjects: Subjects) -> Recorded:
    """`last_free` has each subject's time, or NaN. Where it is NaN, an event's time stands as it is recorded."""
    column = f"Column '{layer.last_event_free}'"
    event_time = record.event_time
    too_late = (last_free > event_time) & ~np.isclose(last_free, event_time, rtol=1e-10, atol=0)
    if too_late.any():
        problem = f"{column} is later than the event of layer '{layer.name}' for {subjects.where(too_late)}"
        raise InputError(f"{problem}. Give the last time at which each was seen to be free of the event.")
    has_event = np.isfinite(event_time)
    if unknown := int((has_event & np.isnan(last_free)).sum()):
        words = f"{column} is empty for {counted(unknown, 'subject')} with an event of '{layer.name}'."
        subjects.notes.append(f"{words} Their times are taken as recorded. Give 0 if they were never seen free of it.")
    return replace(record, last_free=np.where(has_event, np.minimum(last_free, event_time), np.nan))


def on_its_schedule(layer: TimeToEvent, record: Recorded, clock: Clock, stop: Floats, subjects: Subjects) -> Recorded:
    """With the plan's schedule, or else any that the data show. `stop` is the time of each terminal event."""
    events = record.event_time[np.isfinite(record.event_time)]
    if layer.assessed_at is None:
        return replace(record, schedule=find_schedule(events, record.value, clock))
    if layer.assessed_at == ():
        return record
    schedule = _stated(layer, events, record.value, clock)
    if np.isin(events, schedule.edges).all():
        return replace(record, schedule=schedule)
    _question_the_schedule(layer, record, schedule, subjects)
    words = "each recorded time counts as that of the nearest assessment, in every method"
    subjects.notes.append(f"Layer '{layer.name}': {words}.")
    return _at_nearest_assessments(record, schedule, stop)


def _stated(layer: TimeToEvent, events: Floats, followed: Floats, clock: Clock) -> Schedule:
    """A list goes on at its last spacing only if events were found after it."""
    last_event = events.max(initial=0)
    horizon = clock.horizon
    if isinstance(layer.assessed_at, Real):
        step = float(layer.assessed_at)
        last_record = followed[np.isfinite(followed)].max(initial=0)
        listed = np.array([step])
        until = max(last_record + step / 2, horizon if np.isfinite(horizon) else 0)
        limits.require_within(f"assessments in layer '{layer.name}'", int(until / step), limits.ASSESSMENTS, _FEWER)
    else:
        listed = np.array(layer.assessed_at, dtype=float)
        until = last_event + np.diff(listed, prepend=0)[-1] / 2
    if listed[0] > max(horizon, 2 * last_event):
        problem = f"Layer '{layer.name}' is first assessed at {listed[0]:g}, after the horizon and all its events"
        raise InputError(f"{problem}. Give `assessed_at` in the horizon's unit.")
    assessments = continued(listed, until)
    if len(assessments) > len(listed):
        assessments = through_follow_up(assessments, events, followed)
    return clock.schedule(assessments, stated=True)


def _at_nearest_assessments(record: Recorded, schedule: Schedule, stop: Floats) -> Recorded:
    """An event comes after the assessment at which the subject was last free of it, and after the start."""
    assert record.event is not None
    value = schedule.nearest(record.value)
    last_free = None if record.last_free is None else schedule.nearest(record.last_free)
    free_until = np.zeros(len(value)) if last_free is None else np.nan_to_num(last_free)
    if record.last_free is not None:
        # An exact time has no visit before it to follow.
        free_until = np.where(record.last_free < record.value, free_until, 0.0)
    soonest = schedule.next_from(np.nextafter(free_until, np.inf))
    found_at = np.where(record.value > 0, np.maximum(value, np.minimum(soonest, schedule.assessments[-1])), 0.0)
    # Follow-up that a terminal event ended did not reach the next assessment.
    followed_to = np.where(record.value >= stop, record.value, np.minimum(value, stop))
    value = np.where(record.event, found_at, followed_to)
    return replace(record, value=value, last_free=last_free, schedule=schedule, actual=record.value)


def _question_the_schedule(layer: TimeToEvent, record: Recorded, schedule: Schedule, subjects: Subjects) -> None:
    assert record.event is not None
    time = np.where(record.event, record.value, np.nan)
    within = np.minimum(time, schedule.assessments[-1])
    stretch = schedule.next_from(within) - schedule.last_before(within)
    far = np.abs(time - np.maximum(schedule.nearest(time), schedule.assessments[0])) > _FAR_FROM_AN_ASSESSMENT * stretch
    if (far & (time > 0)).sum() > _TOO_MANY_FAR * record.event.sum():
        subjects.warn(
            "off_schedule",
            f"Layer '{layer.name}' has events far from every time in `assessed_at`, for {subjects.where(far)}. "
            "Check the schedule and its unit. Events that have exact dates, such as deaths, need a layer of their own.",
        )
