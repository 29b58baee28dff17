"""The normal hierarchical model: estimates scatter about their own effects, and those about a common mean.

The mean has a flat prior and the effects' SD a half-normal one. Given that SD all is normal, so one quadrature
over it gives the posterior (Gelman et al., Bayesian Data Analysis, third edition, section 5.4).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, ndtr, softmax

from bayes_pwr.arrays import Floats

_NODES = 1000


class Shrinkage(NamedTuple):
    """The posterior of the effects, as a mixture over a grid of the SD between them."""

    spread: Floats  # (nodes,): the SD between effects
    weight: Floats
    means: Floats  # (estimates, nodes), like the next: each effect's posterior at that SD
    sds: Floats
    mean: Floats  # (nodes,), like the next: the common mean's posterior at that SD
    variance_of_mean: Floats

    @classmethod
    def of(cls, estimates: Floats, errors: Floats, scale: float) -> Self:
        """From estimates with their standard errors, under a half-normal prior of this scale on that SD."""
        # Nodes crowd towards 0, where precise estimates that agree put the posterior.
        root = (np.arange(_NODES) + 0.5) / _NODES
        spread = root**2 * (8 * scale + np.ptp(estimates))
        own = estimates[:, None]
        variance = errors[:, None] ** 2
        precision = 1 / (variance + spread**2)
        mean = np.average(np.broadcast_to(own, precision.shape), 0, precision)
        of_mean = 1 / precision.sum(axis=0)
        log_likelihood = (np.log(of_mean) + (np.log(precision) - precision * (own - mean) ** 2).sum(axis=0)) / 2
        weight = softmax(log_likelihood - (spread / scale) ** 2 / 2 + np.log(root))
        pull = variance * precision
        sds = np.sqrt((1 - pull) * variance + pull**2 * of_mean)
        return cls(spread, weight, own + pull * (mean - own), sds, mean, of_mean)

    def of_a_new_effect(self) -> Self:
        """With one effect, of which there is no estimate."""
        return self._replace(means=self.mean[None], sds=np.sqrt(self.variance_of_mean + self.spread**2)[None])

    def above(self, k: int, value: float) -> float:
        """The posterior probability that effect k is above a value."""
        return float(self.weight @ ndtr((self.means[k] - value) / self.sds[k]))

    def quantiles(self, k: int, probabilities: Sequence[float]) -> Floats:
        """Quantiles of the posterior of effect k."""
        from scipy.optimize import brentq

        ends = (self.means[k] - 10 * self.sds[k]).min(), (self.means[k] + 10 * self.sds[k]).max()
        return np.array([brentq(lambda x, p: 1 - self.above(k, x) - p, *ends, (p,)) for p in probabilities])

    def quantiles_of_spread(self, probabilities: Sequence[float]) -> Floats:
        """Quantiles of the posterior of the SD between effects."""
        return np.interp(probabilities, np.cumsum(self.weight) - self.weight / 2, self.spread)


def cochran(estimates: Floats, errors: Floats) -> tuple[float, float]:
    """Q, and its p-value if all estimate one effect."""
    statistic = float((((estimates - np.average(estimates, weights=errors**-2)) / errors) ** 2).sum())
    return statistic, float(chdtrc(len(estimates) - 1, statistic))
