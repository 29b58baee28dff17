"""A layer's visits against the horizon and against terminal events."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.columns.round_off import decimals_of_differences
from bayes_pwr.errors import InputError, counted
from bayes_pwr.trial.endpoints.recorded import Recorded, Series
from bayes_pwr.trial.subjects.subjects import Subjects

# Beyond this share of a terminal layer's follow-up, the time that only visits vouch for may bias its hazard.
_MUCH_ADDED = 0.05
_ROUND_OFF = 1e-10


def check_against_terminal(name: str, series: Series, ending: str, stop: Floats, subjects: Subjects) -> None:
    """Refuse a value that was measured after the terminal event `ending`, which each subject had at `stop`.

    A value with no time of its own may have been taken a little before its visit's, and then only warns.
    """
    times = np.array(series.times)  # (visits,)
    measured_at = series.measured_at  # (subjects, visits)
    has_timed_value = ~np.isnan(series.values) & np.isfinite(times)
    late = has_timed_value & (measured_at * (1 - _ROUND_OFF) > stop[:, None])

    # At the earliest, a value was measured halfway from the visit before.
    previous_times = np.r_[0, times[:-1]]
    earliest = (times + previous_times) / 2
    if series.actual is not None:
        earliest = np.where(np.isnan(series.actual), earliest, measured_at)
    impossible = late & (earliest > stop[:, None])

    problem = f"Layer '{name}' has a value at a visit after the terminal event '{ending}'"
    if impossible.any():
        remedy = "Correct the times, or remove the values if they were carried forward or imputed."
        raise InputError(f"{problem}, in {series.where(impossible)}. {remedy}")
    if late.any():
        subjects.disagree(late.any(axis=1), f"'{name}' has a value at a visit after '{ending}'")
        subjects.warn(
            "value_after_terminal",
            f"{problem}, in {series.where(late)}. The event is nearer to that visit than to the one before, so the "
            "value is taken to have been measured early. Remove it if it was not.",
        )


def alive_at_visits(name: str, terminal: Recorded, last_visit: Floats, subjects: Subjects) -> Recorded:
    """The terminal layer with each survivor followed at least to their last visit."""
    assert terminal.event is not None
    followed = np.nan_to_num(terminal.value)
    seen_later = ~terminal.event & (last_visit > followed)
    if seen_later.any():
        subjects.disagree(seen_later, f"A visit comes after follow-up in '{name}' ends")
        whom = counted(int(seen_later.sum()), "subject")
        remark = f"Layer '{name}': {whom} with a later visit count as alive until then."
        added_time = (last_visit - followed)[seen_later].sum()
        if added_time > _MUCH_ADDED * followed.sum():
            doubt = "If deaths over that time would have gone unrecorded, survival is overstated; complete the layer."
            subjects.warn("taken_as_alive", f"{remark} {doubt}")
        else:
            subjects.notes.append(remark)
    return replace(terminal, value=np.where(seen_later, last_visit, terminal.value))


def as_measurement(series: Series, order: Ints, subjects: Subjects, **common: Any) -> Measurement:
    """A score with visits as a cohort holds it. Its value is that of the last visit by the horizon, or its change."""
    name = common["name"]
    compared = _compared_visit(name, series, common["horizon"], subjects)

    values = series.values
    baseline = None
    decimals = decimals_of_differences([values, np.zeros(1)]) if series.averaged else 0
    if series.baseline is not None:
        unknown = np.isnan(series.baseline)
        _question_missing_baselines(name, unknown, subjects)
        values = np.where(unknown[:, None], np.nan, values)
        decimals = decimals_of_differences([values, series.baseline])
        median = np.quantile(series.baseline[~unknown], 0.5, method="lower")
        baseline = np.where(unknown, median, series.baseline)[order]

    measurement = Measurement(
        **common,
        visits=series.times,
        compared=compared,
        recorded=values[order],
        baseline=baseline,
        decimals=decimals,
        relative=series.relative,
        averaged=series.averaged,
        actual=None if series.actual is None else series.actual[order],
    )
    return replace(measurement, value=measurement.as_of(compared, measurement.series))


def _compared_visit(name: str, series: Series, horizon: float, subjects: Subjects) -> int:
    """The place of the last visit by the horizon. An infinite time stands for the horizon itself."""
    times = series.times
    by_horizon = [k for k, time in enumerate(times) if time <= horizon or time == np.inf]
    if not by_horizon:
        problem = f"Layer '{name}' has no visit by the horizon {horizon:g}; its first is at {times[0]:g}"
        raise InputError(f"{problem}. Give the visits' times in the horizon's unit, or choose a later horizon.")
    compared = by_horizon[-1]
    if times[compared] < horizon < np.inf:
        how = "averaged up to" if series.averaged else "compared at"
        subjects.notes.append(f"Layer '{name}' is {how} {times[compared]:g}, its last visit by the horizon.")
    return compared


def _question_missing_baselines(name: str, unknown: Bools, subjects: Subjects) -> None:
    if unknown.all():
        raise InputError(f"Layer '{name}' has no baseline for anybody. Check `change_from`.")
    if unknown.any():
        subjects.warn(
            "missing_baseline",
            f"Layer '{name}' has no baseline for {subjects.where(unknown)}, so their change is missing at every visit. "
            "The working model gives them the median baseline.",
        )
