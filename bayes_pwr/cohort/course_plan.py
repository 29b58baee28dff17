"""What is to be read from a trial's course through time, and how far down its layers that can go."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement, RecurrentEvents
from bayes_pwr.errors import InputError, quoted, require_flag
from bayes_pwr.pairs.rule import Rule

_STEPS = 12


@dataclass(frozen=True)
class CoursePlan:
    """It is false if nothing is asked for."""

    n_in_favour: int = 0  # the leading layers that time in favour covers
    rates: tuple[int, ...] = ()  # the counts that get a rate while alive
    n_over_time: int = 0  # the leading layers that have a curve over time
    times: tuple[float, ...] = ()  # of those curves
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.n_in_favour or self.n_over_time)

    @classmethod
    def of(cls, cohort: Cohort, time_in_favour: bool, over_time: bool) -> "CoursePlan":
        """The plan for these two keys. One that not even the first layer allows is refused."""
        notes: list[str] = []
        n_in_favour = 0
        rates: list[int] = []
        if time_in_favour:
            n_in_favour = _leading(cohort, "Time in favour", "time_in_favour", list(_without_states(cohort)), notes)
            rates = [e for e, one in enumerate(cohort.endpoint_data) if isinstance(one, RecurrentEvents)]
            notes += _of_ignored_rules(cohort.layers[:n_in_favour])
        n_over_time = 0
        if over_time:
            n_over_time = _leading(cohort, "The course over time", "over_time", list(_without_paths(cohort)), notes)
        return cls(n_in_favour, tuple(rates), n_over_time, _times(cohort) if over_time else (), tuple(notes))


def course_options(time_in_favour: bool, over_time: bool) -> list[str]:
    """The options of `support.py` that the two keys ask for. Each must be true or false."""
    keys = {"time_in_favour": time_in_favour, "over_time": over_time}
    for key, value in keys.items():
        require_flag(key, value)
    return [key for key, value in keys.items() if value]


def _leading(cohort: Cohort, what: str, key: str, obstacles: list[str | None], notes: list[str]) -> int:
    """How many layers come before the first with an obstacle. Where it stops short, that is added to the notes."""
    n_layers = next((k for k, obstacle in enumerate(obstacles) if obstacle), len(obstacles))
    if n_layers == len(obstacles):
        return n_layers
    where = f"layer '{cohort.layers[n_layers].name}', {obstacles[n_layers]}"
    if n_layers == 0:
        raise InputError(
            f"`{key}` needs a first layer that is followed through time, but that is {where}. Leave it out."
        )
    notes.append(f"{what} covers {quoted(rule.name for rule in cohort.layers[:n_layers])}. It stops at {where}.")
    return n_layers


def _without_paths(cohort: Cohort) -> Iterator[str | None]:
    """For each layer, why nothing says what it stood at earlier; or None."""
    for rule in cohort.layers:
        endpoint = cohort.endpoint_data[rule.endpoint]
        if isinstance(endpoint, RecurrentEvents) and endpoint.recorded_once:
            yield "whose totals have no dates"
        elif endpoint.completed is not None and not (isinstance(endpoint, EventTime) or endpoint.recorded_once):
            yield f"of which {cohort.completer} gives only the last value"
        else:
            yield None


def _without_states(cohort: Cohort) -> Iterator[str | None]:
    """For each layer, why it has no state at every time up to the horizon; or None."""
    for rule, obstacle in zip(cohort.layers, _without_paths(cohort), strict=True):
        endpoint = cohort.endpoint_data[rule.endpoint]
        if isinstance(endpoint, Measurement):
            yield "which is no time and no count"
        elif min(rule.horizon, endpoint.horizon) < cohort.horizon:
            yield "which has an earlier horizon of its own"
        else:
            yield obstacle


def _of_ignored_rules(rules: tuple[Rule, ...]) -> Iterator[str]:
    with_rules = [rule.name for rule in rules if rule.has_margin or rule.responder is not None]
    if any(rule.weight != 1 for rule in rules):
        yield "Time in favour counts every moment once, without the layers' weights."
    if with_rules:
        yield f"Time in favour counts all the time in a better state, without the margins of {quoted(with_rules)}."


def _times(cohort: Cohort) -> tuple[float, ...]:
    """Even steps up to the horizon, and the visits at which a score changes."""
    if np.isinf(cohort.horizon):
        raise InputError("`over_time` needs a `horizon` to run up to. Set one, or leave it out.")
    times = {float(f"{cohort.horizon * step / _STEPS:.12g}") for step in range(1, _STEPS)}
    for endpoint in cohort.endpoint_data:
        if isinstance(endpoint, Measurement) and endpoint.has_visits:
            times.update(endpoint.visits[: endpoint.compared + 1])
    return (*sorted(time for time in times if 0 < time < cohort.horizon), float(cohort.horizon))
