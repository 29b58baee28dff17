"""The search for the departure at which a verdict changes."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq

from bayes_pwr.pairs.statistics import Tally, finite_sd, quantiles
from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.results.success_rule import Condition

# In SDs of the log win ratio: about the Monte Carlo error of a tail quantile of 4,000 draws.
_CLOSE_ENOUGH = 0.03
_MOST_STEPS = 20


def lead(weighted: Weighted, conditions: Sequence[Condition]) -> float:
    """How far the posterior is ahead of the success rule's weakest condition, in SDs of its statistic.

    It is positive where the rule is met. Unlike the probability, it still moves when every draw meets the rule.
    """
    draws = weighted.tally.select(weighted.resample())
    return min(_lead_of(condition, draws) for condition in conditions)


def _lead_of(condition: Condition, draws: Tally) -> float:
    values = condition.statistic(draws)
    lower_limit = float(quantiles(values, (1 - condition.stated.probability,))[0])
    ahead = lower_limit - np.log(condition.as_ratio)
    sd = finite_sd(values)
    if sd > 0:
        ahead = ahead / sd
    return float(np.clip(np.nan_to_num(ahead, nan=-np.inf), -50, 50))


def tipping_point(lead_at: Callable[[float], float], limit: float, unit: float, steps: Iterable[float]) -> float:
    """The departure between 0 and `limit` at which the lead changes sign, or NaN if it does not.

    The `steps` on the way are tried first, and the first change among them is the one that is refined.
    """
    on_the_way = sorted((step for step in steps if 0 < step / limit < 1), key=abs)
    near = 0.0
    for far in (*on_the_way, limit):
        if (lead_at(far) > 0) != (lead_at(0.0) > 0):
            return _root_between(lead_at, near, far, unit)
        near = far
    return np.nan


def _root_between(lead_at: Callable[[float], float], near: float, far: float, unit: float) -> float:
    """A departure between two whose leads differ in sign, at which the lead is close enough to 0.

    The effect of a departure levels off, so the search is on a scale that does too: x / (unit + |x|).
    """
    # The ends are looked up, as a rounding error on the way back would cost another rerun.
    ends = {end / (unit + abs(end)): end for end in (near, far)}

    def departure(place: float) -> float:
        return ends.get(place, unit * place / (1 - abs(place)))

    @cache
    def rounded_lead(place: float) -> float:
        exact_lead = lead_at(departure(place))
        if abs(exact_lead) < _CLOSE_ENOUGH and place not in ends:
            return 0.0
        return exact_lead

    root = brentq(rounded_lead, *ends, xtol=1e-9, maxiter=_MOST_STEPS, disp=False)
    return departure(root)
