"""What a study needs from a trial generator, and pieces that generators share."""

import zlib
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.trial.trial import Trial


class Generator(Protocol):
    """Anything that a study can draw trials from."""

    def describe(self) -> dict[str, Any]:
        """Every setting, as plain values."""

    def generate(self, rng: np.random.Generator) -> tuple[Trial, float]:
        """A trial, and the classical win ratio of the same subjects had nothing been coarsened."""

    def population_win_ratio(self) -> float:
        """The true win ratio, which intervals should cover."""


def key_of(generator: Generator) -> int:
    """A scenario's trials depend on its settings, not on its place in a grid."""
    return zlib.crc32(repr(sorted(generator.describe().items())).encode())


def complete_win_ratio(treated: Bools, outcomes: Sequence[Floats], layers: Sequence[Rule]) -> float:
    """The win ratio of outcomes at the horizon: infinity if event-free, NaN if nonexistent."""
    cohort = Cohort(treated, np.zeros(len(treated), dtype=np.int64), np.ones(1), np.inf, (), tuple(layers))
    return float(np.exp(Completed(cohort, [outcome[None] for outcome in outcomes]).tally().log_win_ratio[0]))


def go_missing(log_odds: Floats, eligible: Bools, rate: float, rng: np.random.Generator) -> Bools:
    """Missing with these log odds, shifted so that the expected share among the eligible is `rate`."""
    uniform = rng.random(len(log_odds))
    if not rate or not eligible.any():
        return np.zeros(len(log_odds), dtype=bool)
    level = brentq(lambda level: expit(level + log_odds[eligible]).mean() - rate, -100, 100)
    return eligible & (uniform < expit(level + log_odds))
