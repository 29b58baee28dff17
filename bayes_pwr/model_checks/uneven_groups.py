"""A warning for group effects where the groups lose their subjects at unequal rates.

Shrinking draws a site that loses many towards the sites that lose few. If the sickest sites lose most, their unseen
outcomes are then predicted too kindly.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import Measurement, RecurrentEvents
from bayes_pwr.errors import Caution
from bayes_pwr.working_models.base import Fit

_BEYOND_CHANCE = 0.01


def uneven_groups(cohort: Cohort, fits: Mapping[int, Fit]) -> Iterator[Caution]:
    """One warning for each grouping in which some layer's rate of loss varies beyond chance."""
    p_values: dict[str, list[float]] = {}
    for e in fits:
        covariates = cohort.endpoint_data[e].covariates
        for grouping, columns in covariates.columns_by_grouping.items():
            group = covariates.values[:, columns].argmax(axis=1)
            p_values.setdefault(grouping, []).append(_p_of_equal_loss(cohort, e, group))

    for grouping, of_layers in p_values.items():
        if min(of_layers) * len(of_layers) < _BEYOND_CHANCE:
            yield Caution(
                "uneven_groups",
                f"The groups of '{grouping}' differ in how fast they lose subjects. Their effects are shrunk, which "
                f"leaves some bias if those that lose most also fare differently. Compare with `C({grouping})` in "
                f"place of `(1|{grouping})`, which shrinks none.",
            )


def _p_of_equal_loss(cohort: Cohort, e: int, group: Ints) -> float:
    """By Pearson's chi-squared test, that an endpoint is lost at one rate in every group."""
    is_lost, at_risk = _losses(cohort, e)
    at_risk = at_risk * cohort.randomised
    is_lost = is_lost & (at_risk > 0)
    if not is_lost.any():
        return 1.0
    rate = is_lost.sum() / at_risk.sum()
    expected = rate * np.bincount(group, at_risk)
    excess = np.bincount(group, is_lost) - expected
    # A score is missed once at most, so its number is binomial and not Poisson.
    variance = expected * (1 - rate) if isinstance(cohort.endpoint_data[e], Measurement) else expected
    varies = variance > 0
    if varies.sum() < 2:
        return 1.0
    return float(chdtrc(varies.sum() - 1, (excess[varies] ** 2 / variance[varies]).sum()))


def _losses(cohort: Cohort, e: int) -> tuple[Bools, Floats]:
    """Who was lost, and how long each was at risk of it. Plain shares would be lower wherever more subjects die."""
    endpoint = cohort.endpoint_data[e]
    status = cohort.status[e]
    if isinstance(endpoint, Measurement):
        is_known_alive = np.isinf(cohort.stop)
        for terminal in cohort.terminal:
            is_known_alive &= ~cohort.status[terminal].unseen
        return status.unseen, is_known_alive.astype(float)
    followed = endpoint.exposure if isinstance(endpoint, RecurrentEvents) else endpoint.value
    return status.censored, np.nan_to_num(np.minimum(followed, cohort.horizon_of(e)))
