"""An interval's level, and the part of a result that depends on it."""

from math import inf, nan
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import require_number
from bayes_pwr.pairs.statistics import finite_sd, quantiles, ratio
from bayes_pwr.records import Number, Record

DEFAULT_LEVEL = 0.95


def require_level(level: float) -> None:
    """Refuse a level that is not between 0 and 1."""
    require_number("`level`, a share such as 0.9,", level, above=0, below=1)


def median_and_tails(level: float) -> tuple[float, float, float]:
    """The probabilities of the median and of an equal-tailed interval's limits."""
    return 0.5, round((1 - level) / 2, 12), round((1 + level) / 2, 12)


def median_and_limits(draws: Floats, level: float) -> Floats:
    """The median of some draws, and then the limits of their equal-tailed interval."""
    return quantiles(draws, median_and_tails(level))


def normal_limits(level: float, freedom: float = inf) -> tuple[float, float]:
    """The limits of a standard normal's central interval, or with finite degrees of `freedom` those of Student's t."""
    _, _, upper_tail = median_and_tails(level)
    upper_tail = min(upper_tail, 1 - 1e-12)
    z = NormalDist().inv_cdf(upper_tail) if freedom == inf else float(stdtrit(freedom, upper_tail))
    return -z, z


def in_words(level: float) -> str:
    """A level as a percentage, such as "95%"."""
    return f"{100 * level:.10g}%"


class Limits(Record):
    """An interval."""

    lower: Number
    upper: Number


class Quantity(Record):
    """An estimate and its interval."""

    estimate: Number
    lower: Number
    upper: Number
    log_sd: Number = nan  # of whole-trial win ratios only

    @classmethod
    def of(cls, values: Floats) -> Self:
        """A quantity from its estimate, its lower limit and its upper limit, in that order."""
        return cls(estimate=values[0], lower=values[1], upper=values[2])

    @classmethod
    def of_logs(cls, log_ratios: Floats, level: float) -> Self:
        """The median and interval of a ratio, from draws of its logarithm."""
        values = np.exp(median_and_limits(log_ratios, level))
        return cls.of(values).replace(log_sd=finite_sd(log_ratios))


UNKNOWN = Quantity.model_construct(estimate=nan, lower=nan, upper=nan)


class NumberNeeded(Quantity):
    """One over the net benefit, so negative for harm.

    Where that may be 0, the interval runs from `lower` up through infinity and back to `upper` (Altman 1998, BMJ 317,
    1309-1312).
    """

    through_infinity: bool = False


class Benefit(NamedTuple):
    """The net benefit in clinical terms."""

    probability_better: Quantity  # win + tie / 2
    number_needed_to_treat: NumberNeeded


def benefit_of(net_benefit: Quantity) -> Benefit:
    """The probability of a better outcome and the number needed to treat, both of which follow from the net benefit."""
    values = np.array([net_benefit.estimate, net_benefit.lower, net_benefit.upper])
    probability_better = Quantity.of((1 + values) / 2)

    without_rounding_error = np.where(np.abs(values) < 1e-12, 0.0, values)
    # Taking one over an interval swaps its limits.
    estimate, upper, lower = ratio(np.ones(3), without_rounding_error)
    through_infinity = net_benefit.lower <= 0 <= net_benefit.upper
    needed = NumberNeeded(estimate=estimate, lower=lower, upper=upper, through_infinity=through_infinity)
    return Benefit(probability_better, needed)


class LayerQuantities(Record):
    """One layer's statistics, each with its interval."""

    name: str
    reach: Quantity
    win: Quantity
    loss: Quantity
    net_benefit: Quantity
    decided_share: Quantity
    win_ratio: Quantity
    cumulative_win_ratio: Quantity  # of the hierarchy cut after this layer, like the next
    cumulative_net_benefit: Quantity = UNKNOWN
    benefit_share: Quantity = UNKNOWN  # of the whole net benefit, unless that may be 0
    time_in_favour: Quantity | None = None


class Quantities(Record):
    """The win statistics of one stratum, or of the whole trial."""

    win_ratio: Quantity
    net_benefit: Quantity
    win_odds: Quantity
    win: Quantity
    loss: Quantity
    tie: Quantity
    layers: tuple[LayerQuantities, ...]


TOTALS = tuple(name for name in Quantities.model_fields if name != "layers")
PER_LAYER = tuple(name for name in LayerQuantities.model_fields if name not in ("name", "time_in_favour"))


class BootstrapLimits(Record):
    """The win ratio's two bootstrap intervals."""

    percentile: Limits
    normal: Limits


class WithoutPrior(Record):
    """The win ratio under a flat prior."""

    flat_win_ratio: Quantity


class ExternalQuantities(Record):
    """The win ratio between the two sets of controls, and that of the trial without the external ones."""

    randomised_against_external: Quantity
    trial_alone: Quantity


class SourceQuantities(Record):
    """The win ratio of the randomised controls against one source's. A prior has none."""

    randomised_against_external: Quantity


class AccountQuantities(Record):
    """The win ratios in the account of what was borrowed."""

    trial_alone: Quantity
    sources: tuple[SourceQuantities, ...]
    result: Quantity


class SubgroupQuantities(Record):
    """A subgroup's own win ratio, and its shrunk one."""

    win_ratio: Quantity
    shrunk_win_ratio: Quantity
    shrunk_probability: Number


class InteractionQuantities(Record):
    """The test of whether one column's subgroups differ, and by how much they do."""

    statistic: Number
    df: int
    p: Number
    heterogeneity: Quantity  # the SD between the subgroups' log win ratios


class RatesWhileAlive(Record):
    """Each arm's events in a unit of time alive, and the treatment's rate over the control's."""

    treatment: Quantity
    control: Quantity
    ratio: Quantity


class PointInTime(Record):
    """One layer, or all, with some time as the horizon. The `band` holds the net benefit at all the times at once."""

    net_benefit: Quantity
    band: Limits
    win_ratio: Quantity


class Intervals(Quantities):
    """All of a result that depends on the level of its intervals."""

    level: float = DEFAULT_LEVEL
    strata: tuple[Quantities, ...]
    bootstrap: BootstrapLimits | None = None
    working_model_uncertainty: Quantity | None = None
    prior: WithoutPrior | None = None
    induced_prior: Quantity | None = None
    without_priors: Quantity | None = None  # where a working model has priors of the plan's own
    external_comparison: ExternalQuantities | None = None
    borrowing: AccountQuantities | None = None
    effects: tuple[Quantity, ...] = ()
    total_effects: tuple[Quantity, ...] = ()
    probability_better: Quantity | None = None
    number_needed_to_treat: NumberNeeded | None = None
    subgroups: tuple[SubgroupQuantities, ...] = ()
    interactions: tuple[InteractionQuantities, ...] = ()
    time_in_favour: Quantity | None = None
    while_alive: tuple[RatesWhileAlive, ...] = ()
    over_time: tuple[PointInTime, ...] = ()
