"""A layer's visits against the horizon and against terminal events."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.columns.round_off import decimals_of_differences
from bayes_pwr.errors import InputError, counted
from bayes_pwr.trial.endpoints.recorded import Recorded, Series
from bayes_pwr.trial.subjects.subjects import Subjects

# Beyond this share of a terminal layer's follow-up, the time that only visits vouch for may bias its hazard.
_MUCH_ADDED = 0.05
_ROUND_OFF = 1e-10


def check_against_terminal(name: str, series: Series, ending: str, stop: Floats, subjects: Subjects) -> None:
    """A value with no time of its own may have been taken a little before its visit's."""
    times = np.array(series.times)
    measured_at = series.measured_at
    late = ~np.isnan(series.values) & (measured_at * (1 - _ROUND_OFF) > stop[:, None]) & np.isfinite(times)
    earliest = (times + np.r_[0, times[:-1]]) / 2
    if series.actual is not None:
        earliest = np.where(np.isnan(series.actual), earliest, measured_at)
    impossible = late & (earliest > stop[:, None])
    words = f"Layer '{name}' has a value at a visit after the terminal event '{ending}', in"
    if impossible.any():
        remedy = "Correct the times, or remove the values if they were carried forward or imputed."
        raise InputError(f"{words} {series.where(impossible)}. {remedy}")
    if late.any():
        subjects.disagree(late.any(axis=1), f"'{name}' has a value at a visit after '{ending}'")
        subjects.warn(
            "value_after_terminal",
            f"{words} {series.where(late)}. The event is nearer to that visit than to the one before, so the value is "
            "taken to have been measured early. Remove it if it was not.",
        )


def alive_at_visits(name: str, terminal: Recorded, last_visit: Floats, subjects: Subjects) -> Recorded:
    """The terminal layer with each survivor followed at least to their last visit."""
    assert terminal.event is not None
    followed = np.nan_to_num(terminal.value)
    proved = ~terminal.event & (last_visit > followed)
    if proved.any():
        subjects.disagree(proved, f"A visit comes after follow-up in '{name}' ends")
        words = f"Layer '{name}': {counted(int(proved.sum()), 'subject')} with a later visit count as alive until then."
        if (last_visit - followed)[proved].sum() > _MUCH_ADDED * followed.sum():
            doubt = "If deaths over that time would have gone unrecorded, survival is overstated; complete the layer."
            subjects.warn("taken_as_alive", f"{words} {doubt}")
        else:
            subjects.notes.append(words)
    return replace(terminal, value=np.where(proved, last_visit, terminal.value))


def as_measurement(series: Series, order: Ints, subjects: Subjects, **common: Any) -> Measurement:
    """A score with visits as a cohort holds it. Its value is that of the last visit by the horizon, or its change."""
    horizon = common["horizon"]
    layer = f"Layer '{common['name']}'"
    values = series.values
    baseline = series.baseline
    decimals = 0
    by_horizon = [k for k, time in enumerate(series.times) if time <= horizon or time == np.inf]
    if not by_horizon:
        problem = f"{layer} has no visit by the horizon {horizon:g}; its first is at {series.times[0]:g}"
        raise InputError(f"{problem}. Give the visits' times in the horizon's unit, or choose a later horizon.")
    if series.times[by_horizon[-1]] < horizon < np.inf:
        when = f"{series.times[by_horizon[-1]]:g}, its last visit by the horizon"
        subjects.notes.append(f"{layer} is compared at {when}.")
    if baseline is not None:
        if (unknown := np.isnan(baseline)).all():
            raise InputError(f"{layer} has no baseline for anybody. Check `change_from`.")
        if unknown.any():
            subjects.warn(
                "missing_baseline",
                f"{layer} has no baseline for {subjects.where(unknown)}, so their change is missing at every visit. "
                "The working model gives them the median baseline.",
            )
        values = np.where(unknown[:, None], np.nan, values)
        decimals = decimals_of_differences([values, baseline])
        baseline = np.where(unknown, np.quantile(baseline[~unknown], 0.5, method="lower"), baseline)[order]
    measurement = Measurement(
        **common, visits=series.times, compared=by_horizon[-1], recorded=values[order], baseline=baseline,
        decimals=decimals, relative=series.relative, actual=None if series.actual is None else series.actual[order],
    )  # fmt: skip
    return replace(measurement, value=measurement.change(measurement.series[:, measurement.compared]))
