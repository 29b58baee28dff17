"""The search for the departure at which a verdict changes."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from bayes_pwr.pairs.statistics import finite_sd, quantiles
from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.results.posterior_estimate import SuccessRule

# In SDs of the log win ratio: about the Monte Carlo error of a tail quantile of 4,000 draws.
_CLOSE_ENOUGH = 0.03
_MOST_STEPS = 20


def lead(weighted: Weighted, rule: SuccessRule) -> float:
    """Positive where the rule is met. Unlike the probability, it still moves when every draw meets the rule."""
    logs = weighted.log_ratio[weighted.resample()]
    ahead = float(quantiles(logs, (1 - rule.probability,))[0]) - np.log(rule.above)
    spread = finite_sd(logs)
    return float(np.clip(np.nan_to_num(ahead / (spread if spread > 0 else 1.0), nan=-np.inf), -50, 50))


def tipping_point(lead_at: Callable[[float], float], limit: float, unit: float, steps: Iterable[float]) -> float:
    """The departure between 0 and `limit` at which the lead changes sign, or NaN if it does not.

    The `steps` on the way are tried first, and the first change among them is the one that is refined.
    """
    near = 0.0
    for far in (*sorted((x for x in steps if 0 < x / limit < 1), key=abs), limit):
        if (lead_at(far) > 0) != (lead_at(0.0) > 0):
            break
        near = far
    else:
        return np.nan
    # The effect of a departure levels off, so the search is on a scale that does too.
    ends = {x / (unit + abs(x)): x for x in (near, far)}

    def departure(place: float) -> float:
        return ends.get(place, unit * place / (1 - abs(place)))

    @cache
    def off(place: float) -> float:
        found = lead_at(departure(place))
        return 0.0 if abs(found) < _CLOSE_ENOUGH and place not in ends else found

    return departure(brentq(off, *ends, xtol=1e-9, maxiter=_MOST_STEPS, disp=False))
