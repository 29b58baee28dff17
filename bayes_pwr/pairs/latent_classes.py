"""A count whose subjects fall into unseen classes, each of which multiplies the rate, on top of a gamma frailty."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax, xlogy

from bayes_pwr.arrays import Floats
from bayes_pwr.limits import POISSON_MEAN


def log_mean_over_frailty(count: Floats, expected: Floats, variance: Floats) -> Floats:
    """The log of E[W^count exp(-W expected)], for a gamma W with mean 1 and this variance. The three broadcast."""
    size = 1 / variance
    return gammaln(count + size) - gammaln(size) - count * np.log(size) - (count + size) * np.log1p(expected / size)


class LatentClasses(NamedTuple):
    """Both arrays are (draws, subjects, classes). The methods' arguments broadcast to (draws, subjects)."""

    multiples: Floats
    chances: Floats

    def log_mean(self, count: Floats, expected: Floats, variance: Floats) -> Floats:
        """The log of E[V^count exp(-V expected)], where V is the class's multiple times the frailty."""
        return logsumexp(self._log_joint(count, expected, variance), axis=2)

    def draw(self, count: Floats, expected: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        """Each subject's multiple, given that they had this count where so many events were expected."""
        up_to = softmax(self._log_joint(count, expected, variance), axis=2).cumsum(axis=2)
        chosen = (up_to[..., :-1] < rng.random(up_to.shape[:2])[..., None]).sum(axis=2)
        return np.take_along_axis(self.multiples, chosen[..., None], axis=2)[..., 0]

    def _log_joint(self, count: Floats, expected: Floats, variance: Floats) -> Floats:
        count = count[..., None]
        within_class = log_mean_over_frailty(count, self.multiples * expected[..., None], variance[..., None])
        # A floor keeps a count that the model rules out from leaving no class at all.
        return np.maximum(xlogy(1, self.chances) + xlogy(count, self.multiples) + within_class, -1e300)


@dataclass(frozen=True)
class ClassCurves:
    """Events so far, plus a remainder that depends on what those show of a subject's class and frailty."""

    so_far: Floats
    expected_so_far: Floats  # at a multiple and a frailty of 1, like the next
    mean: Floats  # of the remainder
    variance: Floats  # (draws, 1), of the frailty
    classes: LatentClasses

    def draw(self, rng: np.random.Generator) -> Floats:
        """A total for each draw and subject."""
        multiple = self.classes.draw(self.so_far, self.expected_so_far, self.variance, rng)
        size = np.broadcast_to(1 / self.variance, multiple.shape)
        frailty = rng.standard_gamma(size + self.so_far) / (size + multiple * self.expected_so_far)
        return self.so_far + rng.poisson(np.minimum(multiple * frailty * self.mean, POISSON_MEAN))
