"""What a gamma frailty adds to a model of recurrent events."""

from typing import Any, NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.histories import Gap
from bayes_pwr.pairs.curves import Baseline, CountCurves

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
    beyond = exceeding(count, weight)
    steps = np.arange(len(beyond)) * frailty
    inflation, log_inflation = 1 + frailty * mean, np.log1p(frailty * mean)
    rising, share = steps / (1 + steps), frailty * mean / inflation
    rest = log_inflation / frailty - mean / inflation
    value = beyond @ np.log1p(steps) - weight @ ((count + 1 / frailty) * log_inflation)
    slope = beyond @ rising + weight @ (rest - count * share)
    curvature = weight @ (rest + share * (count - mean) / inflation) - beyond @ (rising * (1 - rising))
    return Mixture(value, slope, curvature)


def rising_factorials(pm: Any, beyond: Any, size: int, frailty: Any) -> Any:
    """The same short sum in a PyMC graph."""
    return (beyond * pm.math.log(1 + np.arange(size) * frailty)).sum()


def remaining_events(gap: Gap, rate: Floats, frailty: Floats, clock: Baseline | None = None) -> CountCurves:
    """A subject's events so far inform their frailty. `rate` is per unit of `clock`, by default of time."""
    seen, end = np.maximum(gap.start, 0), gap.end
    if clock is not None:
        seen, end = clock.cumulative(seen), clock.cumulative(end)
    updated = rate * (1 + frailty * gap.events) / (1 + frailty * rate * seen)
    mean = updated * np.exp(gap.shift) * np.maximum(end - seen, 0)
    return CountCurves(gap.events, np.broadcast_to(1 / frailty + gap.events, mean.shape), mean, clock)
