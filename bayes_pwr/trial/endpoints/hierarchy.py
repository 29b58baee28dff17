"""From recorded layers to endpoints: shared outcomes, terminal events and the horizon."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.covariates import Covariates
from bayes_pwr.cohort.endpoint_data import (
    EndpointData,
    EventTime,
    FirstEvent,
    Measurement,
    RecurrentEvents,
    TerminalEvent,
)
from bayes_pwr.columns.round_off import equalise
from bayes_pwr.errors import InputError, counted, require_number, suggestion
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.trial.endpoints.assessments import on_its_schedule
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.endpoints.repeats import require_a_fair_repeat
from bayes_pwr.trial.endpoints.schedule_search import Clock
from bayes_pwr.trial.endpoints.visit_checks import alive_at_visits, as_measurement, check_against_terminal
from bayes_pwr.trial.specification.endpoint import Horizon
from bayes_pwr.trial.specification.layers import Continuous, Count, Layer, Measured, TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects


class Hierarchy:
    """A trial's endpoints and rules, checked against each other.

    `endpoints[e]` is the first layer to compare endpoint e, and `recorded[e]` its outcomes.
    """

    def __init__(
        self, layers: Sequence[Layer], recorded: Sequence[Recorded], horizon: Horizon, subjects: Subjects
    ) -> None:
        self.subjects = subjects
        self.endpoints: list[Layer] = []
        self.recorded: list[Recorded] = []
        self.layers: list[Rule] = []  # each with its own horizon, if it has one
        for layer, record in zip(layers, recorded, strict=True):
            self._add(layer, record)
        self.terminal = [isinstance(layer, TimeToEvent) and layer.terminal for layer in self.endpoints]
        self._equalise_scores()
        self._equalise_times(horizon)
        self._stop_at_terminal_events()
        self.horizon = self._resolve(horizon)
        self.horizons = [self._horizon_of(e) for e in range(len(self.endpoints))]
        for e, layer in enumerate(self.endpoints):
            if isinstance(layer, Count):
                self.recorded[e] = self._count_by_horizon(layer, self.recorded[e], self.horizons[e])
        self.first_of = [self._link(e) for e in range(len(self.endpoints))]
        # Last, as a visit says nothing of the events in a layer that borrows the terminal one's follow-up.
        self._take_visits_as_proof_of_life()
        self._place_on_schedules()

    def endpoint_data(self, e: int, order: Ints, covariates: Covariates) -> EndpointData:
        """Endpoint e as a cohort holds it, with the subjects in this order."""
        layer = self.endpoints[e]
        record = self.recorded[e]

        def in_order(values: Any) -> Any:
            return None if values is None else values[order]

        common: dict[str, Any] = {
            "name": layer.name,
            "kind": layer.kind,
            "covariates": covariates,
            "value": record.value[order],
            "horizon": self.horizons[e],
            "applies": in_order(record.applies),
        }
        if record.exposure is not None:
            return RecurrentEvents(
                **common,
                exposure=record.exposure[order],
                times=None if record.dates is None else record.dates.take(order),
                partner=self.first_of.index(e) if e in self.first_of else None,
                as_rate=_is_rate(layer),
            )
        if record.series:
            series = record.series._replace(averaged=_is_a_mean(layer))
            return as_measurement(series, order, self.subjects, **common, levels=record.levels)
        if record.event is None:
            return Measurement(**common, levels=record.levels)

        common |= {
            "event": record.event[order],
            "schedule": record.schedule,
            "last_free": in_order(record.last_free),
            "actual": in_order(record.actual),
        }
        if (count := self.first_of[e]) is not None:
            return FirstEvent(**common, partner=count)
        if self.terminal[e]:
            return TerminalEvent(**common)
        return EventTime(**common)

    def rules(self) -> Iterator[Rule]:
        """Each layer's rule, with its final margin and horizon."""
        endpoints = [rule.endpoint for rule in self.layers]
        for rule in self.layers:
            margin = rule.margin
            # A margin of at most one step changes nothing, and without it the linear route stays open.
            if margin <= self._least_step(rule.endpoint) and endpoints.count(rule.endpoint) == 1:
                margin = 0.0
            horizon = np.inf
            if isinstance(self.endpoints[rule.endpoint], TimeToEvent):
                horizon = min(rule.horizon, self.horizon)
            yield replace(rule, margin=margin, horizon=horizon, ends_early=horizon < self.horizons[rule.endpoint])

    def _least_step(self, e: int) -> float:
        """The least difference that two of an endpoint's values can have; 0 if there is no such."""
        layer = self.endpoints[e]
        if _is_rate(layer) or getattr(layer, "change_from", None):
            return 0.0
        if isinstance(layer, Count):
            return 1.0
        return min(np.diff(self.recorded[e].levels), default=0.0)

    def _add(self, layer: Layer, record: Recorded) -> None:
        sources = [known.source for known in self.recorded]
        endpoint = sources.index(record.source) if record.source in sources else len(sources)
        rule = Rule(
            name=layer.name,
            endpoint=endpoint,
            margin=float(layer.margin),
            higher_wins=layer.better in ("higher", "later"),
            horizon=layer.horizon or np.inf,
            last_common_visit=isinstance(layer, Measured) and layer.compare == "last_common_visit",
            ratio=float(layer.margin_ratio or 1),
            responder=record.responder,
            weight=float(layer.weight),
        )
        if endpoint < len(sources):
            earlier = [one for one in self.layers if one.endpoint == endpoint]
            require_a_fair_repeat((self.endpoints[endpoint], layer), (self.recorded[endpoint], record), earlier, rule)
        else:
            self.endpoints.append(layer)
            self.recorded.append(record)
        self.layers.append(rule)

    def _equalise_scores(self) -> None:
        """Remove round-off from each score, on a scale of its own."""
        for e, (layer, record) in enumerate(zip(self.endpoints, self.recorded, strict=True)):
            if not isinstance(layer, Continuous):
                continue
            if record.series:
                (values,) = equalise([record.series.values])
                self.recorded[e] = replace(record, series=record.series._replace(values=values))
            else:
                (values,) = equalise([record.value])
                self.recorded[e] = replace(record, value=values)

    def _equalise_times(self, horizon: Horizon) -> None:
        """Remove round-off from all times together, as they share one clock with the horizon on it."""
        timed_fields = []
        for e, (layer, record) in enumerate(zip(self.endpoints, self.recorded, strict=True)):
            fields = ("value", "last_free") if isinstance(layer, TimeToEvent) else ("exposure", "dates")
            timed_fields += [(e, field) for field in fields if getattr(record, field) is not None]
        visited = {e: record.series for e, record in enumerate(self.recorded) if record.series}

        times = [self.recorded[e].times_in(field) for e, field in timed_fields]
        times += [np.array(series.times) for series in visited.values()]
        times.append(np.array([rule.horizon for rule in self.layers]))
        anchor = float(horizon) if isinstance(horizon, Real) else np.inf
        equalised = iter(equalise(times, anchor))

        for e, field in timed_fields:
            self.recorded[e] = self.recorded[e].with_times_in(field, next(equalised))
        for e, series in visited.items():
            visits = tuple(next(equalised).tolist())
            self.recorded[e] = replace(self.recorded[e], series=series._replace(times=visits))
        horizons = next(equalised)
        self.layers = [replace(rule, horizon=float(time)) for rule, time in zip(self.layers, horizons, strict=True)]

    def _stop_at_terminal_events(self) -> None:
        for t in np.flatnonzero(self.terminal):
            ending = self.endpoints[t].name
            stop = self.recorded[t].event_time
            for e in range(len(self.endpoints)):
                self._require_nothing_after(e, ending, stop)
                self._end_follow_up(e, ending, stop)

    def _require_nothing_after(self, e: int, ending: str, stop: Floats) -> None:
        name = self.endpoints[e].name
        record = self.recorded[e]
        if record.series:
            check_against_terminal(name, record.series, ending, stop, self.subjects)
        if record.dates is not None:
            late = record.dates.who_has(record.dates.time > stop[record.dates.owner])
        elif record.event is not None:
            late = record.event & (record.value > stop)
        else:
            return
        problem = f"Layer '{name}' has an event after the terminal event '{ending}'"
        self._refuse(late, problem, f"Correct the times, or do not mark '{ending}' terminal.")

    def _end_follow_up(self, e: int, ending: str, stop: Floats) -> None:
        name = self.endpoints[e].name
        record = self.recorded[e]
        field = "value" if record.event is not None else "exposure"
        followed = getattr(record, field)
        if followed is None:
            return
        self.recorded[e] = replace(record, **{field: np.minimum(followed, stop)})

        beyond = followed > stop
        follow_up = self.subjects.follow_up
        if follow_up is not None:
            # One `follow_up` for all says nothing of those who died before it.
            beyond &= follow_up.is_stated | ~np.isclose(followed, follow_up.end)
        if beyond.any():
            whom = counted(int(beyond.sum()), "subject")
            self.subjects.notes.append(
                f"Layer '{name}': follow-up recorded beyond '{ending}' was ended there for {whom}."
            )
            self.subjects.disagree(beyond, f"Follow-up in '{name}' runs past '{ending}'")

    def _take_visits_as_proof_of_life(self) -> None:
        last_visits = [record.series.last_visit for record in self.recorded if record.series]
        if not last_visits:
            return
        last_visit = np.max(last_visits, axis=0)
        for t in np.flatnonzero(self.terminal):
            self.recorded[t] = alive_at_visits(self.endpoints[t].name, self.recorded[t], last_visit, self.subjects)

    def _place_on_schedules(self) -> None:
        """Terminal events come first, as they end the others' follow-up."""
        stop = np.full(len(self.subjects), np.inf)
        times = [record.value for record in self.recorded if record.event is not None]
        visits = [record.series.times for record in self.recorded if record.series]
        clock = Clock(self.horizon, np.concatenate([*times, *visits, [rule.horizon for rule in self.layers]]))
        for e in sorted(range(len(self.endpoints)), key=lambda e: not self.terminal[e]):
            layer = self.endpoints[e]
            record = self.recorded[e]
            if not isinstance(layer, TimeToEvent):
                continue
            self.recorded[e] = placed = on_its_schedule(layer, record, clock, stop, self.subjects)
            moved = placed.actual is not None
            if self.first_of[e] is not None and (moved or placed.last_free is not None):
                problem = f"Layer '{layer.name}' is the first event of a count, whose events have exact times"
                raise InputError(f"{problem}. Remove its `assessed_at` and `last_event_free`.")
            if self.terminal[e] and moved:
                problem = f"Layer '{layer.name}' is terminal, and has events between the times of `assessed_at`"
                raise InputError(f"{problem}. Its dates end the other layers, and cannot be moved. Leave that key out.")
            if self.terminal[e]:
                stop = np.minimum(stop, placed.event_time)

    def _horizon_of(self, e: int) -> float:
        """A terminal event is needed up to the plan's horizon, as it ends the other layers."""
        rules = [rule for rule in self.layers if rule.endpoint == e]
        for rule in rules:
            if self.horizon < rule.horizon < np.inf:
                problem = (
                    f"Layer '{rule.name}' has the horizon {rule.horizon:g}, which is past the plan's {self.horizon:g}"
                )
                raise InputError(f"{problem}. Make the plan's the latest of all.")
        return self.horizon if self.terminal[e] else min(self.horizon, max(rule.horizon for rule in rules))

    def _resolve(self, horizon: Horizon) -> float:
        if horizon is None:
            return np.inf
        if not isinstance(horizon, Mapping):
            require_number("horizon", horizon, above=0)
            return float(horizon)
        if set(horizon) != {"quantile"}:
            raise InputError('The horizon is a number, or {"quantile": q} of first-layer follow-up.')
        if horizon["quantile"] != 1:
            require_number("The horizon's quantile", horizon["quantile"], above=0, below=1)
        first = self.recorded[0]
        followed = first.value if first.event is not None else first.exposure
        if followed is None or np.isnan(followed).all():
            raise InputError("A quantile horizon needs follow-up times in the first layer. Give a number.")
        value = float(np.nanquantile(followed, horizon["quantile"]))
        require_number("The horizon at that quantile", value, above=0)
        nearest = float(followed[np.nanargmin(np.abs(followed - value))])
        return nearest if math.isclose(value, nearest, rel_tol=1e-12) else value

    def _count_by_horizon(self, layer: Count, record: Recorded, horizon: float) -> Recorded:
        """Dated events are kept up to the plan's horizon, as they are history for the other layers."""
        value = record.value
        exposure = record.exposure
        dates = record.dates
        if dates is not None:
            horizon = self.horizon
            dates = dates.by(self.horizon)
            value = np.where(np.isnan(value), np.nan, dates.counts)
        elif exposure is not None:
            self._refuse(
                (exposure > horizon) & (value > 0),
                f"Layer '{layer.name}': column '{layer.exposure}' runs past the horizon",
                "Count only events by the horizon and cap the exposure there, or use an event list.",
            )
        else:
            exposure = self._borrowed_exposure(layer, value, horizon)
        assert exposure is not None
        exposure = np.minimum(exposure, horizon)
        if _is_rate(layer) and np.isinf(exposure).any():
            raise InputError(f"Layer '{layer.name}' is a rate, which needs follow-up. Give `exposure` or `follow_up`.")
        return replace(record, value=value, exposure=exposure, dates=dates)

    def _borrowed_exposure(self, layer: Count, value: Floats, horizon: float) -> Floats:
        ending = [self.recorded[t] for t in np.flatnonzero(self.terminal)]
        follow_up = self.subjects.follow_up
        if follow_up is not None:
            exposure = np.min([follow_up.end, *(one.event_time for one in ending)], axis=0)
            source = "`follow_up`"
        elif ending:
            exposure = ending[0].value
            name = self.endpoints[self.terminal.index(True)].name
            problem = f"Layer '{layer.name}' takes its exposure from '{name}'"
            source = f"the follow-up of '{name}'"
            remedy = "Give the count an `exposure` column."
            self._refuse(np.isnan(exposure) & ~np.isnan(value), f"{problem}, which is missing", remedy)
        else:
            effect = "so every count is taken to be complete"
            self.subjects.notes.append(f"Layer '{layer.name}' has no exposure column, {effect}.")
            return np.full(len(value), horizon)
        self.subjects.notes.append(f"Layer '{layer.name}' takes its exposure from {source}.")
        if beyond := int(((exposure > horizon) & (value > 0)).sum()):
            self.subjects.warn(
                "count_past_horizon",
                f"Layer '{layer.name}': {counted(beyond, 'subject')} with events had follow-up past the horizon. "
                f"Column '{layer.column}' must count events by the horizon only; an `exposure` column "
                "capped at the horizon confirms that it does.",
            )
        return exposure

    def _link(self, e: int) -> int | None:
        """The count endpoint whose first event endpoint e is."""
        layer = self.endpoints[e]
        times = self.recorded[e]
        if not isinstance(layer, TimeToEvent):
            return None
        counts = {c.name: c.endpoint for c in self.layers if self.endpoints[c.endpoint].kind == "count"}
        if layer.first_of is None:
            same = [c for c in counts.values() if self.recorded[c].source[1:] == times.source[1:]]
        elif layer.first_of in counts:
            same = [counts[layer.first_of]]
        else:
            hint = suggestion(layer.first_of, counts)
            raise InputError(f"Layer '{layer.name}': first_of must name a count layer. {hint}")
        if not same:
            return None
        self._require_one_history(e, same[0])
        return same[0]

    def _require_one_history(self, e: int, c: int) -> None:
        """Endpoint e is the first event of the count c, so the two must agree for every subject."""
        layer = self.endpoints[e]
        times = self.recorded[e]
        count = self.recorded[c]
        name = self.endpoints[c].name
        if self.terminal[e]:
            raise InputError(f"Layer '{name}' counts the terminal event '{layer.name}', which cannot recur.")
        if self.horizons[e] != self.horizons[c]:
            raise InputError(f"Layers '{layer.name}' and '{name}' describe one event history. Give both one horizon.")
        assert count.exposure is not None
        first = times.event_time
        horizon = self.horizons[e]
        had_event = np.isfinite(first) & (first <= horizon)
        followed = np.minimum(times.value, horizon)
        exposure = np.minimum(count.exposure, horizon)
        agree = np.where(had_event, followed <= exposure, followed == exposure)
        by_horizon = count.value if count.dates is None else count.dates.by(horizon).counts
        agree &= had_event == (by_horizon > 0)
        self._refuse(
            np.where(np.isnan(count.value), ~np.isnan(times.value), ~agree),
            f"Layers '{layer.name}' and '{name}' describe one event history, but disagree",
            "They must be missing together, have an event together, and end follow-up together.",
        )

    def _refuse(self, mask: Bools, problem: str, remedy: str) -> None:
        if mask.any():
            raise InputError(f"{problem} for {self.subjects.where(mask)}. {remedy}")


def _is_rate(layer: Layer) -> bool:
    return isinstance(layer, Count) and layer.compare == "rate"


def _is_a_mean(layer: Layer) -> bool:
    return isinstance(layer, Measured) and layer.compare == "mean"
