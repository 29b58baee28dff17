"""An interval's level, and the part of a result that depends on it."""

from math import nan
from statistics import NormalDist
from typing import Self

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.statistics import finite_sd, quantiles
from bayes_pwr.records import Number, Record

DEFAULT_LEVEL = 0.95


def median_and_tails(level: float) -> tuple[float, float, float]:
    return 0.5, round((1 - level) / 2, 12), round((1 + level) / 2, 12)


def median_and_limits(draws: Floats, level: float) -> Floats:
    return quantiles(draws, median_and_tails(level))


def normal_limits(level: float) -> tuple[float, float]:
    z = NormalDist().inv_cdf(median_and_tails(level)[2])
    return -z, z


def in_words(level: float) -> str:
    return f"{100 * level:g}%"


class Limits(Record):
    lower: Number
    upper: Number


class Quantity(Record):
    estimate: Number
    lower: Number
    upper: Number
    log_sd: Number = nan  # of whole-trial win ratios only

    @classmethod
    def of(cls, values: Floats) -> Self:
        return cls(estimate=values[0], lower=values[1], upper=values[2])

    @classmethod
    def of_logs(cls, log_ratios: Floats, level: float) -> Self:
        """The median and interval of a ratio, from draws of its logarithm."""
        return cls.of(np.exp(median_and_limits(log_ratios, level))).replace(log_sd=finite_sd(log_ratios))


class LayerQuantities(Record):
    name: str
    reach: Quantity
    win: Quantity
    loss: Quantity
    net_benefit: Quantity
    decided_share: Quantity
    win_ratio: Quantity
    cumulative_win_ratio: Quantity


class Quantities(Record):
    """Of one stratum, or of the whole trial."""

    win_ratio: Quantity
    net_benefit: Quantity
    win_odds: Quantity
    win: Quantity
    loss: Quantity
    tie: Quantity
    layers: tuple[LayerQuantities, ...]


TOTALS = tuple(name for name in Quantities.model_fields if name != "layers")
PER_LAYER = tuple(name for name in LayerQuantities.model_fields if name != "name")


class BootstrapLimits(Record):
    percentile: Limits
    normal: Limits


class WithoutPrior(Record):
    flat_win_ratio: Quantity


class Intervals(Quantities):
    level: float = DEFAULT_LEVEL
    strata: tuple[Quantities, ...]
    bootstrap: BootstrapLimits | None = None
    working_model_uncertainty: Quantity | None = None
    prior: WithoutPrior | None = None
    induced_prior: Quantity | None = None
    effects: tuple[Quantity, ...] = ()
