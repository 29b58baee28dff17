"""What a gamma frailty adds to a model of recurrent events."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.endpoint_data import Gap
from bayes_pwr.pairs.curves import Baseline, CountCurves
from bayes_pwr.working_models.graph import Shapes, pad, padded_size

_TABLE = 128
LOG_FRAILTY_PRIOR = (-0.5, 1.25)
FRAILTY_IN_WORDS = {"frailty variance": "Normal({:g}, {:g}) on the log".format(*LOG_FRAILTY_PRIOR)}
# A frailty variance this small is Poisson for every purpose.
LEAST_LOG_FRAILTY = -18.0


class Mixture(NamedTuple):
    """The log-likelihood of counts but for the log rates at their events, and its derivatives in the log frailty."""

    value: float
    slope: float
    curvature: float  # minus the second derivative


def exceeding(count: Floats, weight: Floats) -> Floats:
    """For j = 0, 1, ..., the weight of the counts that exceed j.

    The table turns the likelihood's gamma functions into a short sum that is stable near the Poisson limit.
    """
    return np.maximum(weight.sum() - np.cumsum(np.bincount(count.astype(int), weight)), 0)


def mixture(count: Floats, mean: Floats, frailty: float, weight: Floats) -> Mixture:
    """The `Mixture` of counts with these means, under a gamma frailty of this variance."""
    beyond = exceeding(count, weight)
    steps = np.arange(len(beyond)) * frailty
    inflation = 1 + frailty * mean
    log_inflation = np.log1p(frailty * mean)
    rising = steps / (1 + steps)
    share = frailty * mean / inflation
    rest = log_inflation / frailty - mean / inflation
    value = beyond @ np.log1p(steps) - weight @ ((count + 1 / frailty) * log_inflation)
    slope = beyond @ rising + weight @ (rest - count * share)
    curvature = weight @ (rest + share * (count - mean) / inflation) - beyond @ (rising * (1 - rising))
    return Mixture(value, slope, curvature)


def table_of_counts(count: Floats, weight: Floats) -> dict[str, Floats]:
    """What `rising_factorials` needs. Where some counts are very large, the table stops short and lists those."""
    if count.max(initial=0) <= limits.QUICK_COUNT:
        beyond = exceeding(count, weight)
        return {"beyond": pad(beyond, padded_size(len(beyond), _TABLE))}
    past_the_table = count > _TABLE
    large, which = np.unique(count[past_the_table], return_inverse=True)
    size = padded_size(len(large), _TABLE)
    return {
        "beyond": exceeding(np.minimum(count, _TABLE), weight)[:_TABLE],
        "excess": pad(large - _TABLE, size),
        "excess_weight": pad(np.bincount(which, weight[past_the_table]).astype(float), size),
    }


def rising_factorials(pm: Any, data: Mapping[str, Any], shapes: Shapes, frailty: Any) -> Any:
    """The same short sum in a PyMC graph. Its terms past the table have a closed form in gamma functions."""
    total = (data["beyond"] * pm.math.log(1 + np.arange(shapes["beyond"][0]) * frailty)).sum()
    if "excess" not in data:
        return total
    from pytensor.tensor import gammaln

    start = _TABLE + 1 / frailty
    rest = data["excess"] * pm.math.log(frailty) + gammaln(start + data["excess"]) - gammaln(start)
    return total + (data["excess_weight"] * rest).sum()


def remaining_events(gap: Gap, rate: Floats, frailty: Floats, clock: Baseline | None = None) -> CountCurves:
    """A subject's events so far inform their frailty. `rate` is per unit of `clock`, by default of time."""
    seen = np.maximum(gap.start, 0)
    end = gap.end
    if clock is not None:
        seen = clock.cumulative(seen)
        end = clock.cumulative(end)
    updated = rate * (1 + frailty * gap.events) / (1 + frailty * rate * seen)
    mean = updated * np.exp(gap.shift) * np.maximum(end - seen, 0)
    return CountCurves(gap.events, np.broadcast_to(1 / frailty + gap.events, mean.shape), mean, clock)
