"""Subgroups' own estimates, from which their shrunk ones and the evidence for interaction derive."""

from collections.abc import Sequence
from math import nan

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.records import Number, Record
from bayes_pwr.results.intervals import (
    InteractionQuantities,
    Quantity,
    SubgroupQuantities,
    median_and_limits,
    median_and_tails,
    normal_limits,
)
from bayes_pwr.results.shrinkage import Shrinkage, cochran
from bayes_pwr.trial.description.overview import Sizes

_NOTHING = Quantity(estimate=nan, lower=nan, upper=nan)


class Subgroup(Record):
    """One subgroup's own estimate."""

    column: str
    value: str
    n: Sizes
    log_estimate: Number
    log_sd: Number  # NaN where the log is far from normal; it is then neither shrunk nor tested
    degrees_of_freedom: Number = np.inf
    probability: Number = nan  # a posterior's, that the win ratio exceeds 1

    @property
    def error(self) -> float:
        """The SD of its t."""
        return self.log_sd / np.sqrt(1 - 2 / max(self.degrees_of_freedom, 3))


class Interaction(Record):
    """A column of subgroups, and the scale of the prior on the SD between them."""

    column: str
    prior_scale: float


def at_level(
    subgroups: Sequence[Subgroup], interactions: Sequence[Interaction], draws: Floats, level: float
) -> tuple[tuple[SubgroupQuantities, ...], tuple[InteractionQuantities, ...]]:
    """`draws` has a row of log win ratios for each subgroup, or is empty where intervals are Wald's."""
    tails = median_and_tails(level)
    found = []
    tested = []
    for k, one in enumerate(subgroups):
        limits = one.log_estimate + one.log_sd * np.array(normal_limits(level, one.degrees_of_freedom))
        own = Quantity.of(
            np.exp([one.log_estimate, *(median_and_limits(draws[k], level)[1:] if draws.size else limits)])
        )
        found.append(SubgroupQuantities(win_ratio=own, shrunk_win_ratio=_NOTHING, shrunk_probability=nan))
    for interaction in interactions:
        members = [k for k, one in enumerate(subgroups) if one.column == interaction.column and np.isfinite(one.log_sd)]
        if len(members) < 2:
            tested.append(InteractionQuantities(statistic=nan, df=0, p=nan, heterogeneity=_NOTHING))
            continue
        estimates, errors = np.array([(subgroups[k].log_estimate, subgroups[k].error) for k in members]).T
        model = Shrinkage.of(estimates, errors, interaction.prior_scale)
        statistic, p = cochran(estimates, errors)
        spread = Quantity.of(model.quantiles_of_spread(tails))
        tested.append(InteractionQuantities(statistic=statistic, df=len(members) - 1, p=p, heterogeneity=spread))
        for place, k in enumerate(members):
            shrunk = Quantity.of(np.exp(model.quantiles(place, tails)))
            found[k] = found[k].replace(shrunk_win_ratio=shrunk, shrunk_probability=model.above(place, 0))
    return tuple(found), tuple(tested)
