"""A trial as plain arrays: what every estimator works on, and what the bootstrap resamples."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

MEASURED = ("binary", "ordinal", "continuous")


@dataclass(frozen=True)
class Covariates:
    """Centred, scaled model columns. The first is the arm; those marked `by_arm` multiply the arm."""

    values: Floats  # (n, p)
    names: tuple[str, ...]
    scales: Floats  # (p,) the original units in one scaled unit
    by_arm: Bools  # (p,)

    @classmethod
    def standardise(cls, raw: Floats, names: tuple[str, ...], by_arm: tuple[bool, ...]) -> "Covariates":
        """Scale by the range of a two-valued column and by two SDs otherwise, so one prior suits all."""
        low, high = raw.min(axis=0), raw.max(axis=0)
        two_valued = ((raw == low) | (raw == high)).all(axis=0)
        scales = np.where(two_valued, high - low, 2 * raw.std(axis=0))
        constant = high - low <= 1e-12 * np.abs(high)
        scales[constant] = 1.0
        values = np.where(constant, 0.0, (raw - raw.mean(axis=0)) / scales)
        return cls(
            np.column_stack([np.ones(len(raw)), values]),
            ("treatment", *names),
            np.r_[1.0, scales],
            np.array([True, *by_arm]),
        )

    def matrix(self, treated: Bools) -> Floats:
        """The arm enters as ±1/2, so that priors treat the two arms alike."""
        return self.values * np.where(self.by_arm, treated[:, None] - 0.5, 1.0)

    def only(self, columns: list[int]) -> "Covariates":
        names = tuple(self.names[column] for column in columns)
        return Covariates(self.values[:, columns], names, self.scales[columns], self.by_arm[columns])


@dataclass(frozen=True)
class Outcome:
    """One endpoint. Several layers may compare the same endpoint, with shrinking margins."""

    name: str
    kind: str
    value: Floats  # follow-up time, count by the horizon, or measurement; NaN where not recorded
    covariates: Covariates
    event: Bools | None = None  # times
    terminal: bool = False
    first_of: int | None = None  # times: the count endpoint whose first event this is
    exposure: Floats | None = None  # counts: follow-up, up to the horizon
    history: Floats | None = None  # counts: (n, most) sorted event times, padded with infinity
    levels: tuple[float, ...] = ()  # grades: the values that a grade can take

    def take(self, rows: Ints) -> "Outcome":
        return replace(
            self,
            value=self.value[rows],
            covariates=replace(self.covariates, values=self.covariates.values[rows]),
            event=None if self.event is None else self.event[rows],
            exposure=None if self.exposure is None else self.exposure[rows],
            history=None if self.history is None else self.history[rows],
        )

    def event_time(self) -> Floats:
        """The time of an observed event, otherwise infinity."""
        assert self.event is not None
        return np.where(self.event, self.value, np.inf)


@dataclass(frozen=True)
class Comparison:
    """One layer: which endpoint it compares, and how."""

    name: str
    endpoint: int
    margin: float = 0.0
    higher_wins: bool = True


@dataclass(frozen=True)
class Status:
    """What is known of one endpoint at the horizon."""

    known: Floats  # the outcome; infinity if event-free; NaN if coarsened or if it does not exist
    censored: Bools
    missing: Bools
    seen_until: Floats  # follow-up so far; -1 where missing

    @cached_property
    def coarsened(self) -> Ints:
        return np.flatnonzero(self.censored | self.missing)


@dataclass(frozen=True)
class TrialData:
    treated: Bools
    stratum: Ints
    n_strata: int
    horizon: float  # infinity when there is none
    outcomes: tuple[Outcome, ...]
    layers: tuple[Comparison, ...]

    def __len__(self) -> int:
        return len(self.treated)

    def take(self, rows: Ints) -> "TrialData":
        outcomes = tuple(outcome.take(rows) for outcome in self.outcomes)
        return replace(self, treated=self.treated[rows], stratum=self.stratum[rows], outcomes=outcomes)

    @cached_property
    def cell(self) -> Ints:
        """Each subject's stratum-and-arm group; within a stratum, treatment comes first."""
        return 2 * self.stratum + ~self.treated

    @cached_property
    def sizes(self) -> Ints:
        """(strata, 2): treated and control subjects."""
        return np.bincount(self.cell, minlength=2 * self.n_strata).reshape(-1, 2)

    @cached_property
    def stop(self) -> Floats:
        """The time of an observed terminal event by the horizon, otherwise infinity."""
        stop = np.full(len(self), np.inf)
        for outcome in self.outcomes:
            if outcome.terminal:
                stop = np.minimum(stop, outcome.event_time())
        return np.where(stop <= self.horizon, stop, np.inf)

    @cached_property
    def end(self) -> Floats:
        """The last moment at which anything that counts can happen."""
        return np.minimum(self.stop, self.horizon)

    @cached_property
    def status(self) -> tuple[Status, ...]:
        return tuple(map(self._status, self.outcomes))

    def digest(self) -> str:
        """A hash of the analysed values, in single precision so that a text export and its binary source agree."""
        digest = hashlib.sha256(self.cell.astype("<i8").tobytes())
        for outcome in self.outcomes:
            parts = [outcome.value, outcome.event, outcome.exposure, outcome.covariates.values]
            if outcome.history is not None:
                parts.append(outcome.history[np.isfinite(outcome.history)])
            if (outcome.value == -1).any():
                # Otherwise -1 stands for an empty cell alone.
                parts.append(np.isnan(outcome.value))
            for values in parts:
                if values is not None:
                    digest.update(np.where(np.isnan(values), -1, values).astype("<f4").tobytes())
        return digest.hexdigest()

    def partner(self, endpoint: int) -> int | None:
        """The other endpoint read from the same event history, if any."""
        counted_by = [e for e, outcome in enumerate(self.outcomes) if outcome.first_of == endpoint]
        return counted_by[0] if counted_by else self.outcomes[endpoint].first_of

    def _status(self, outcome: Outcome) -> Status:
        missing = np.isnan(outcome.value)
        if outcome.kind in MEASURED:
            nobody = np.zeros(len(self), dtype=bool)
            return Status(outcome.value, nobody, missing & np.isinf(self.stop), np.where(missing, -1.0, 0.0))
        if outcome.exposure is not None:
            followed, known = outcome.exposure, outcome.value
            censored = ~missing & (followed < self.end)
        else:
            followed, known = outcome.value, outcome.event_time()
            known[known > self.horizon] = np.inf
            censored = ~missing & np.isinf(known) & (followed < self.end)
        known = np.where(censored | missing, np.nan, known)
        return Status(known, censored, missing, np.where(missing, -1.0, followed))
