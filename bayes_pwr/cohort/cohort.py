"""The subjects that every estimator works on, and that the bootstrap resamples."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.afterwards import Afterwards
from bayes_pwr.cohort.histories import FirstEvent, History, Measurement, RecurrentEvents, Status, TerminalEvent
from bayes_pwr.errors import require_choice
from bayes_pwr.pairs.rule import Rule


@dataclass(frozen=True)
class Cohort:
    treated: Bools
    stratum: Ints
    pooling: Floats  # each stratum's weight in the whole trial's wins and losses
    horizon: float  # infinity when there is none
    histories: tuple[History, ...]  # by endpoint. Several layers may compare one, with shrinking margins
    layers: tuple[Rule, ...]
    afterwards: Afterwards | None = None  # None if every unseen outcome is ignorable

    def __len__(self) -> int:
        return len(self.treated)

    def take(self, rows: Ints) -> "Cohort":
        histories = tuple(history.take(rows) for history in self.histories)
        treated, stratum = self.treated[rows], self.stratum[rows]
        afterwards = self.afterwards.take(rows) if self.afterwards else None
        return replace(self, treated=treated, stratum=stratum, histories=histories, afterwards=afterwards)

    @cached_property
    def assumed(self) -> Afterwards:
        return self.afterwards or Afterwards.ignorable(len(self), len(self.histories))

    def shifted(self, endpoint: int, by: Floats) -> "Cohort":
        return replace(self, afterwards=self.assumed.shifted(endpoint, by))

    def open_ended(self, endpoint: int) -> Bools:
        """Whose outcome is unseen, with nothing recorded after it in the same layer."""
        history, status = self.histories[endpoint], self.status[endpoint]
        if isinstance(history, Measurement):
            return status.missing & (history.last_recorded < history.compared)
        if not (isinstance(history, RecurrentEvents) and history.times is None):
            status = self.whole_status[endpoint]
        return status.censored | status.missing

    def higher_wins(self, endpoint: int) -> bool:
        return next(rule.higher_wins for rule in self.layers if rule.endpoint == endpoint)

    def resample(self, rng: np.random.Generator, share: float = 1.0) -> "Cohort":
        """With replacement, within each arm of each stratum; `share` of each."""
        order, sizes = np.argsort(self.cell, kind="stable"), self.sizes.ravel()
        taken = np.ceil(share * sizes).astype(int)
        return self.take(order[np.repeat(np.cumsum(sizes) - sizes, taken) + rng.integers(np.repeat(sizes, taken))])

    @property
    def n_strata(self) -> int:
        return len(self.pooling)

    @cached_property
    def arms(self) -> tuple[Ints, Ints]:
        """The treated subjects, and the controls."""
        return np.flatnonzero(self.treated), np.flatnonzero(~self.treated)

    @cached_property
    def cell(self) -> Ints:
        """Each subject's stratum-and-arm group; within a stratum, treatment comes first."""
        return 2 * self.stratum + ~self.treated

    @cached_property
    def sizes(self) -> Ints:
        """(strata, 2): treated and control subjects."""
        return np.bincount(self.cell, minlength=2 * self.n_strata).reshape(-1, 2)

    @cached_property
    def equal_weights(self) -> Floats:
        return 1 / self.sizes.ravel()[self.cell]

    def paired_strata(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Each stratum that has both arms, with its treated and control subjects."""
        members = np.split(np.argsort(self.cell, kind="stable"), np.cumsum(self.sizes.ravel())[:-1])
        for stratum in np.flatnonzero(self.sizes.min(axis=1)):
            yield int(stratum), members[2 * stratum], members[2 * stratum + 1]

    @cached_property
    def terminal(self) -> dict[int, TerminalEvent]:
        return {e: history for e, history in enumerate(self.histories) if isinstance(history, TerminalEvent)}

    @cached_property
    def stop(self) -> Floats:
        """The time of an observed terminal event by the horizon, otherwise infinity."""
        stop = np.min([np.full(len(self), np.inf), *(event.event_time for event in self.terminal.values())], axis=0)
        return np.where(stop <= self.horizon, stop, np.inf)

    @cached_property
    def end(self) -> Floats:
        """The last moment at which anything that counts can happen."""
        return np.minimum(self.stop, self.horizon)

    def horizon_of(self, endpoint: int) -> float:
        """Up to which its outcome is needed. A terminal event's is the trial's, as it ends the other layers."""
        return min(self.horizon, self.histories[endpoint].horizon)

    @cached_property
    def status(self) -> tuple[Status, ...]:
        return tuple(history.status(self.stop, self.horizon_of(e)) for e, history in enumerate(self.histories))

    @cached_property
    def whole_status(self) -> tuple[Status, ...]:
        """At the trial's horizon, up to which each endpoint's record predicts the others."""
        pairs = zip(self.histories, self.status, strict=True)
        return tuple(one.status(self.stop, self.horizon) if one.horizon < self.horizon else own for one, own in pairs)

    def status_of(self, rule: Rule) -> Status:
        """At the layer's horizon."""
        if rule.ends_early:
            return self.histories[rule.endpoint].status(self.stop, rule.horizon)
        return self.status[rule.endpoint]

    @property
    def worst_only(self) -> bool:
        """Whether a subject's worst outcome hides their others."""
        return any(history.applies is not None for history in self.histories)

    def special_keys(self, rule: Rule) -> list[str]:
        """The layer's keys that only drawn or observed outcomes can be compared by."""
        history = self.histories[rule.endpoint]
        keys = {
            "horizon": rule.ends_early or history.horizon < self.horizon,
            "margin_ratio": rule.ratio > 1,
            "responder": rule.responder is not None,
            'compare = "rate"': isinstance(history, RecurrentEvents) and history.as_rate,
        }
        return [key for key, given in keys.items() if given]

    def higher_partner(self, endpoint: int) -> int | None:
        """Of two endpoints from the same events, the lower is drawn given the higher."""
        partner = self.histories[endpoint].partner
        return partner if partner is not None and partner < endpoint else None

    def follows(self, endpoint: int) -> int | None:
        """The higher count from which this first event follows, with no model of its own."""
        return self.higher_partner(endpoint) if isinstance(self.histories[endpoint], FirstEvent) else None

    @property
    def modelled(self) -> list[int]:
        """The endpoints that need a working model."""
        return [e for e, status in enumerate(self.status) if len(status.coarsened) and self.follows(e) is None]

    def endpoint_of(self, layer: str) -> int:
        endpoints = {rule.name: rule.endpoint for rule in self.layers}
        require_choice("layer", layer, list(endpoints))
        return endpoints[layer]

    def digest(self) -> str:
        """A hash of the analysed values, in single precision so that a text export and its binary source agree."""
        digest = hashlib.sha256(self.cell.astype("<i8").tobytes())
        for history in self.histories:
            parts = [*(values for values in history.arrays.values() if values.ndim == 1), history.covariates.values]
            parts += [times[np.isfinite(times)] for times in history.arrays.values() if times.ndim == 2]
            if (history.value == -1).any():
                # Otherwise -1 stands for an empty cell alone.
                parts.append(np.isnan(history.value))
            if isinstance(history, Measurement) and history.recorded is not None:
                parts += [np.isnan(history.recorded), np.array(history.visits)]
            for values in parts:
                digest.update(np.where(np.isnan(values), -1, values).astype("<f4").tobytes())
        return digest.hexdigest()
