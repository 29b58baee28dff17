"""R-hat and effective sizes, and the limits that they are held to."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.results.posterior_estimate import Convergence
from bayes_pwr.working import compat
from bayes_pwr.working.base import Fit

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400


def worst(part: str, series: Iterable[Floats], chains: int, divergences: int) -> Convergence:
    checks = [_of_draws(values.astype(float).tobytes(), chains) for values in series if np.ptp(values) > 0]
    r_hat, bulk, tail = np.array(checks or [(np.nan,) * 3]).T
    r_hat, bulk, tail = np.fmax.reduce(r_hat), np.fmin.reduce(bulk), np.fmin.reduce(tail)
    return Convergence(part=part, r_hat=r_hat, ess_bulk=bulk, ess_tail=tail, divergences=divergences)


@lru_cache(maxsize=256)
def _of_draws(draws: bytes, chains: int) -> tuple[float, float, float]:
    """Variants of an analysis share most of their parameters' draws."""
    return compat.convergence(np.frombuffer(draws).reshape(chains, -1).copy())


def of_fit(fit: Fit, chains: int) -> Convergence:
    return worst(f"model of {fit.name}", fit.reported().values(), chains, fit.divergences)


def fails_by_r_hat_alone(found: Convergence) -> bool:
    return found.r_hat > MOST_R_HAT and min(found.ess_bulk, found.ess_tail) >= LEAST_EFFECTIVE_SIZE
