"""What a study needs from a trial generator, and pieces that generators share."""

import zlib
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.inference.scoring import equal_weights, tally_known
from bayes_pwr.trial.data import Comparison, Covariates, Outcome, TrialData
from bayes_pwr.trial.trial import Trial


class Generator(Protocol):
    def _describe(self) -> dict[str, Any]:
        """Every setting, as plain values."""

    def _generate(self, rng: np.random.Generator) -> tuple[Trial, float]:
        """A trial, and the classical win ratio of the same subjects had nothing been coarsened."""

    def population_win_ratio(self) -> float: ...


def key_of(generator: Generator) -> int:
    """A scenario's trials depend on its settings, not on its place in a grid."""
    return zlib.crc32(repr(sorted(generator._describe().items())).encode())


def complete_win_ratio(
    treated: Bools,
    values: Sequence[Floats],
    kinds: Sequence[str],
    layers: Sequence[Comparison],
    horizon: float,
) -> float:
    """The win ratio of outcomes at the horizon: infinity if event-free, NaN if nonexistent."""
    none = Covariates(np.empty((0, 0)), (), np.empty(0), np.empty(0, dtype=bool))
    outcomes = tuple(Outcome("", kind, value, none) for kind, value in zip(kinds, values, strict=True))
    data = TrialData(treated, np.zeros(len(treated), dtype=np.int64), 1, horizon, outcomes, tuple(layers))
    tally = tally_known(data, [value[None] for value in values], equal_weights(data)[None])
    return float(np.exp(tally.log_win_ratio(data.sizes)[0]))


def go_missing(log_odds: Floats, eligible: Bools, rate: float, rng: np.random.Generator) -> Bools:
    """Missing with these log odds, shifted so that the expected share among the eligible is `rate`."""
    uniform = rng.random(len(log_odds))
    if not rate or not eligible.any():
        return np.zeros(len(log_odds), dtype=bool)
    level = brentq(lambda level: expit(level + log_odds[eligible]).mean() - rate, -100, 100)
    return eligible & (uniform < expit(level + log_odds))
