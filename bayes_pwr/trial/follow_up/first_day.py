"""Whether the day of entry is day 0 or day 1, which decides if an event on the day of a cutoff is in."""

from dataclasses import replace

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, RecurrentEvents
from bayes_pwr.columns.cells import column_of, find_name
from bayes_pwr.columns.dates import holds_numbers, local_days
from bayes_pwr.errors import InputError, counted
from bayes_pwr.trial.follow_up.calendar import Calendar
from bayes_pwr.trial.subjects.subjects import Subjects


def counted_as_in_adtte(calendar: Calendar, subjects: Subjects) -> Calendar:
    """ADT shows how AVAL was counted. If it is ADT - entry + 1, time 0 is the day before entry."""
    if find_name("ADT", subjects.rows.columns) is None:
        return calendar
    days_in_unit = calendar.days or 1.0
    try:
        dates = column_of(subjects.rows, "ADT")
        times = column_of(subjects.rows, "AVAL").numbers()
        if dates.empty().all():
            return calendar
        day = dates.numbers() if holds_numbers(dates) else local_days(dates, subjects.date_order)
    except InputError:
        return calendar
    extra_days = (times + calendar.entry[subjects.owner]) * days_in_unit - day
    extra_days = np.round(extra_days[~np.isnan(extra_days)])
    if np.sum(extra_days == 0) > len(extra_days) / 2:
        return replace(calendar, first_day=0)
    if np.sum(extra_days == 1) <= len(extra_days) / 2:
        return calendar
    subjects.notes.append(f"AVAL counts '{calendar.column}' as day 1, so an event on the day of a cutoff is included.")
    return replace(calendar, entry=calendar.entry - 1 / days_in_unit, first_day=1)


def question_first_day(cohort: Cohort, calendar: Calendar, subjects: Subjects, layout: str) -> None:
    """Where nothing shows how days were counted, and the cutoff drops an event that day 1 would keep."""
    if calendar.days is None or calendar.cutoff is None or calendar.first_day is not None or subjects.origin:
        return
    day_after = calendar.cutoff - calendar.entry + 1 / calendar.days
    on_that_day = np.zeros(len(cohort), dtype=bool)
    goes_further = False
    for endpoint in cohort.endpoint_data:
        if isinstance(endpoint, EventTime):
            on_that_day |= np.isclose(endpoint.event_time, day_after, rtol=1e-9) & endpoint.event
            goes_further |= bool((endpoint.value > day_after * (1 + 1e-9)).any())
        elif isinstance(endpoint, RecurrentEvents) and endpoint.times is not None:
            dates = endpoint.times
            on_that_day |= dates.who_has(np.isclose(dates.time, day_after[dates.owner], rtol=1e-9))
    if not on_that_day.any():
        return
    words = (
        f"{counted(int(on_that_day.sum()), 'subject')} had an event on the day after the cutoff, with "
        f"'{calendar.column}' as day 0. If the times count it as day 1, give a cutoff that is one day later."
    )
    # ADaM counts from day 1. So, it seems, do data that all end a day past their cutoff.
    if layout == "adtte" or not goes_further:
        subjects.warn("first_day", words)
    else:
        subjects.notes.append(words)
