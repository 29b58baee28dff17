"""Reading `entry` and `cutoff`: when subjects joined, and the trial as it stood on a date."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.cutting import cut_back, runs_past
from bayes_pwr.cohort.endpoint_data import Measurement, RecurrentEvents
from bayes_pwr.columns.cells import Column, is_number
from bayes_pwr.columns.dates import holds_numbers, local_days
from bayes_pwr.columns.units import DAYS_IN, as_unit
from bayes_pwr.errors import InputError, counted, require_number
from bayes_pwr.trial.follow_up.leaving import Reasons
from bayes_pwr.trial.specification.analysis_plan import Moment
from bayes_pwr.trial.subjects.subjects import Subjects

_EPOCH = dt.date(1970, 1, 1)


@dataclass(frozen=True)
class Calendar:
    """When each subject joined, and any cutoff. Moments are in the unit of the trial's times."""

    column: str
    entry: Floats  # minus infinity for an external control, whose record is whole on any date
    days: float | None = None  # in that unit, if the column holds dates
    cutoff: float | None = None
    first_day: int | None = None  # the time, 0 or 1, that the data give to the day of entry, if they show it

    @classmethod
    def read(cls, subjects: Subjects, name: str, cutoff: Moment | None) -> Self:
        """From the column of entries, which may hold numbers or dates."""
        column = subjects.at_baseline(name, "Entry dates")
        column.reject(column.empty(), "is empty", "Every subject needs the date of their entry.")
        if holds_numbers(column):
            found = cls(column.name, column.numbers())
        else:
            days = 1.0 if subjects.origin is not None else DAYS_IN.get(as_unit(subjects.time_unit or ""))
            if days is None:
                remedy = 'Give `time_unit` as "days", "weeks", "months" or "years".'
                raise InputError(f"Column '{column.name}' holds dates, but the times' unit is unknown. {remedy}")
            found = cls(column.name, local_days(column, subjects.date_order) / days, days)
        return found if cutoff is None else replace(found, cutoff=found.moment("cutoff", cutoff))

    def moment(self, key: str, given: Moment) -> float:
        """A date or a time that a user gave for `key`, on this calendar."""
        if self.days is None:
            given = float(given) if isinstance(given, str) and is_number(given) else given
            require_number(f"As column '{self.column}' holds numbers, not dates, `{key}`", given)
            return float(given)  # type: ignore[arg-type]
        column = Column(key, pd.Series([str(given)]))
        try:
            (day,) = local_days(column, None)
        except InputError:
            problem = f"As column '{self.column}' holds dates, `{key}` must be one"
            raise InputError(f"{problem}, written as YYYY-MM-DD, not {given!r}.") from None
        # Where entries have a time of day, a date includes all of its day.
        with_hours = not day % 1 and (np.round(self.entry[np.isfinite(self.entry)] * self.days, 6) % 1).any()
        return float((day + (1 - 1e-6) * with_hours) / self.days)

    def in_words(self, moment: float) -> str:
        """A moment as the data would write it."""
        if self.days is None:
            return f"{moment:.6g}"
        return (_EPOCH + dt.timedelta(days=float(np.floor(moment * self.days + 1e-7)))).isoformat()

    def take(self, rows: Ints | Bools) -> Self:
        """The calendar of these subjects."""
        return replace(self, entry=self.entry[rows])


def keep_entered(subjects: Subjects, calendar: Calendar, treated: Bools) -> Bools:
    """Leave out those who joined after the cutoff, and return who stays."""
    if calendar.cutoff is None:
        return np.ones(len(subjects), dtype=bool)
    inside = calendar.entry <= calendar.cutoff
    when = calendar.in_words(calendar.cutoff)
    if treated[inside].all() or not treated[inside].any():
        first = calendar.in_words(max(calendar.entry[treated].min(), calendar.entry[~treated].min()))
        raise InputError(f"By the `cutoff` {when} an arm had nobody. By '{calendar.column}', both had from {first}.")
    subjects.keep(inside, f"who entered after {when}")
    return inside


def at_cutoff(
    cohort: Cohort, reasons: Reasons | None, calendar: Calendar, subjects: Subjects, order: Ints
) -> tuple[Cohort, Reasons | None]:
    """Without all that was recorded later. A reason for leaving counts only for those who had left."""
    assert calendar.cutoff is not None
    on_study = calendar.cutoff - calendar.entry
    when = calendar.in_words(calendar.cutoff)
    if cohort.worst_only:
        raise InputError("The hce layout cannot take a `cutoff`: a worse outcome hides those before it.")
    for endpoint in cohort.endpoint_data:
        layer = f"Layer '{endpoint.name}'"
        later = runs_past(endpoint, on_study, cohort.horizon)
        if isinstance(endpoint, Measurement) and np.isinf(endpoint.times(cohort.horizon)).any():
            raise InputError(f"{layer} has no time, so it cannot be cut back to {when}. Give the `horizon`.")
        if isinstance(endpoint, RecurrentEvents) and endpoint.times is None and later.any():
            problem = f"{layer} has totals that run past {when}, for {subjects.where(later[np.argsort(order)])}"
            raise InputError(f"{problem}. Give the events' dates, or the totals as they stood then.")
        if whom := int((later & (cohort.stop > on_study)).sum()):
            what = "a value" if isinstance(endpoint, Measurement) else "an event"
            subjects.notes.append(f"{layer}: {counted(whom, 'subject')} had {what} after {when}, which is not used.")
    if reasons is not None:
        reasons = reasons.only(_had_left(cohort, on_study))
    return cut_back(cohort, on_study), reasons


def _had_left(cohort: Cohort, on_study: Floats) -> Bools:
    """Whose record had ended, or had stopped in some layer."""
    left = on_study >= cohort.end
    timed = [e for e, endpoint in enumerate(cohort.endpoint_data) if not isinstance(endpoint, Measurement)]
    for e in timed:
        left |= cohort.whole_status[e].censored & (cohort.whole_status[e].seen_until < on_study)
    for e, endpoint in enumerate(cohort.endpoint_data):
        if isinstance(endpoint, Measurement) and set(timed) <= set(cohort.terminal):
            missed = np.r_[endpoint.times(cohort.horizon), np.inf][endpoint.last_recorded + 1]
            left |= cohort.open_ended(e) & (missed <= on_study)
    return left
