"""R-hat and effective sizes, and the limits that they are held to."""

from collections.abc import Iterable

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.posterior import mixing
from bayes_pwr.results.posterior_estimate import Convergence
from bayes_pwr.working_models.base import Fit

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400


def worst(part: str, series: Iterable[Floats], chains: int, divergences: int) -> Convergence:
    """The largest R-hat and the least effective sizes, over the series of draws that vary."""
    varying = (values.reshape(chains, -1) for values in series if np.ptp(values) > 0)
    checks = [(mixing.r_hat(draws), mixing.bulk_size(draws), mixing.tail_size(draws)) for draws in varying]
    r_hat, bulk, tail = np.array(checks or [(np.nan,) * 3]).T
    r_hat = np.fmax.reduce(r_hat)
    bulk = np.fmin.reduce(bulk)
    tail = np.fmin.reduce(tail)
    return Convergence(part=part, r_hat=r_hat, ess_bulk=bulk, ess_tail=tail, divergences=divergences)


def of_fit(fit: Fit, chains: int) -> Convergence:
    """The checks of a working model, over the parameters that it reports."""
    return worst(f"model of {fit.name}", fit.reported().values(), chains, fit.divergences)


def fails_by_r_hat_alone(found: Convergence) -> bool:
    """Whether R-hat is over its limit, though the effective sizes are enough."""
    return found.r_hat > MOST_R_HAT and min(found.ess_bulk, found.ess_tail) >= LEAST_EFFECTIVE_SIZE
