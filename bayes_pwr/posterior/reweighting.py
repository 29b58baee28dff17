"""From flat-prior draws to the posterior under a prior on the win ratio, by importance weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from bayes_pwr import limits
from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.statistics import Tally, exceeds, finite_sd, probability_above, rankable
from bayes_pwr.posterior import mixing, win_ratio_prior as priors
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.results.posterior_estimate import Borrowing, PriorComponent, Probability
from bayes_pwr.working_models.sampling import compat

_TARGET_SIZE = 2000
_LEAST_SIZE = 400
_MOST_BATCHES = 64
# Beyond this share of repetition, no number of batches would add a tenth to the effective size.
_MOSTLY_REPEATED = 0.95


class ConflictError(InputError):
    """The draws cannot represent the posterior under this prior."""


@dataclass(frozen=True)
class Weighted:
    """Flat-prior draws, in whole batches, with weights that sum to 1."""

    tally: Tally
    log_ratio: Floats
    weights: Floats
    batch_size: int
    chains: int
    pareto_k: float = np.nan

    @property
    def effective_size(self) -> float:
        """How many independent draws of equal weight these are worth."""
        return float(1 / (self.weights @ self.weights)) / self.repetition

    @cached_property
    def repetition(self) -> float:
        """How many times each draw is in effect repeated, since every batch reuses the same parameters.

        It is 1 if those hardly matter, and the number of batches if they alone fix the win ratio.
        """
        if len(self.weights) == self.batch_size:
            return 1.0
        log_ratio = np.where(self.weights > 0, self.log_ratio, 0)
        terms = self.weights * (log_ratio - self.weights @ log_ratio)
        shared = self.by_parameters(terms)
        return max(float(shared @ shared / (terms @ terms)), 1.0) if terms.any() else 1.0

    def resample(self) -> Ints:
        """A batch's worth of equally weighted draws, stratified on the win ratio so as to add no noise."""
        if len(self.weights) == self.batch_size and np.ptp(self.weights) == 0:
            return np.arange(self.batch_size)
        order = np.argsort(self.log_ratio, kind="stable")
        places = (np.arange(self.batch_size) + 0.5) / self.batch_size
        chosen = order[np.searchsorted(np.cumsum(self.weights[order]), places)]
        # Back in the order of the working models' chains.
        return chosen[np.argsort(chosen % self.batch_size, kind="stable")]

    def probability_above(self, ratio: float) -> Probability:
        """With its Monte Carlo error, which allows for the chains' autocorrelation."""
        probability = probability_above(self.log_ratio, self.weights, ratio)
        terms = self.by_parameters(self.weights * (exceeds(self.log_ratio, ratio) - probability))
        error = max(float(np.sqrt(terms @ terms * self._chain_inflation)), 1 / len(self.weights))
        return Probability(above=ratio, probability=probability, mc_error=error)

    def by_parameters(self, values: Floats) -> Floats:
        """Sums over the draws that share working-model parameters, and so are not independent."""
        return values.reshape(-1, self.batch_size).sum(axis=0)

    @cached_property
    def _chain_inflation(self) -> float:
        series = self.by_parameters(rankable(self.log_ratio)).reshape(self.chains, -1)
        return float(np.fmax(self.batch_size / mixing.bulk_size(series), 1)) if np.ptp(series) else 1.0


def reweight(batch: Callable[[int], Tally], chains: int, prior: WinRatioPrior | None, at_least: int = 1) -> Weighted:
    """Draw batches until the weights' effective size is adequate, or more would hardly raise it."""
    tallies = [batch(0)]
    log_ratio = tallies[0].log_win_ratio
    size = len(log_ratio)
    if prior is None:
        return Weighted(tallies[0], log_ratio, np.full(size, 1 / size), size, chains)
    if (~np.isfinite(log_ratio)).mean() > 0.01 or not finite_sd(log_ratio) > 1e-9:
        raise ConflictError(
            "A prior on the win ratio needs its logarithm to be roughly normal, but in this trial it is infinite, "
            "undefined or constant in many draws. Use priors on the working models with the standardised estimand."
        )
    most = max(1, min(_MOST_BATCHES, limits.RESULT_CELLS // tallies[0].win.size))
    target = min(_TARGET_SIZE, size / 2)
    least = min(_LEAST_SIZE, size / 10)
    if _normal_efficiency(prior, log_ratio) * size * most < least / 2:
        raise _refusal(prior, log_ratio, f"Even {size * most:,} draws would be worth fewer than {least:.0f}.")
    tallies += [batch(number) for number in range(1, at_least)]
    while True:
        tally = Tally.concatenate(tallies)
        log_ratio = tally.log_win_ratio
        finite = np.isfinite(log_ratio)
        log_weights = np.where(finite, priors.log_density(prior, np.where(finite, log_ratio, 0)), -np.inf)
        weighted = Weighted(tally, log_ratio, softmax(log_weights), size, chains)
        effective = weighted.effective_size
        repeats = weighted.repetition > max(1.0, _MOSTLY_REPEATED * len(tallies))
        if effective >= target or len(tallies) >= most or repeats:
            break
        wanted = min(most, 4 * len(tallies), int(len(tallies) * target / effective) + 1)
        tallies += [batch(number) for number in range(len(tallies), wanted)]
    if effective < least:
        worth = f"Its {len(log_ratio):,} draws are worth {effective:.0f}, and {least:.0f} are needed."
        if weighted.repetition > 2:
            worth += " They follow the working models' draws closely, so raising `draws` may help."
        raise _refusal(prior, log_ratio, worth)
    shared = logsumexp(log_weights.reshape(-1, size), axis=0)
    return replace(weighted, pareto_k=float(compat.pareto_smooth(shared[None, np.isfinite(shared)])[1][0]))


def describe(prior: WinRatioPrior, weighted: Weighted, subjects: float) -> Borrowing:
    """What the prior was worth, and how it sits with the data."""
    finite = np.isfinite(weighted.log_ratio)
    log_ratio = weighted.log_ratio[finite]
    shares = weighted.weights[finite] @ softmax(priors.component_log_densities(prior, log_ratio), axis=1)
    mean, sd, weight = priors.moments(prior)
    below = ndtr((np.median(log_ratio) - mean) / np.hypot(sd, log_ratio.std()))
    components = (
        PriorComponent(median=np.exp(m), log_sd=s, weight=w, posterior_weight=share, conflict_p=2 * min(b, 1 - b))
        for m, s, w, share, b in zip(mean, sd, weight, shares, below, strict=True)
    )
    found = Borrowing(
        components=tuple(components),
        effective_subjects=subjects * log_ratio.var() * priors.information(prior),
        conflict_p=2 * min(weight @ below, 1 - weight @ below),
        draws=len(weighted.weights),
        effective_draws=weighted.effective_size,
        pareto_k=weighted.pareto_k,
    )
    return found.replace(synthesis=prior.synthesis) if prior.synthesis else found


def _normal_efficiency(prior: WinRatioPrior, log_ratio: Floats) -> float:
    """Effective draws per draw if the log win ratio were normal, so that a hopeless case stops at once."""
    mean, sd, weight = priors.moments(prior)
    centre = np.nanmedian(log_ratio)
    variance = finite_sd(log_ratio) ** 2

    def log_normal(gap: Floats, spread: Floats) -> Floats:
        return -(gap**2 / spread + np.log(2 * np.pi * spread)) / 2

    both = sd[:, None] ** 2 + sd**2
    product_mean = (mean[:, None] * sd**2 + mean * sd[:, None] ** 2) / both
    product_variance = np.outer(sd, sd) ** 2 / both
    square = log_normal(mean[:, None] - mean, both) + log_normal(product_mean - centre, product_variance + variance)
    first = logsumexp(log_normal(mean - centre, sd**2 + variance), b=weight)
    return float(np.exp(2 * first - logsumexp(square, b=np.outer(weight, weight))))


def _refusal(prior: WinRatioPrior, log_ratio: Floats, worth: str) -> ConflictError:
    mean, sd, _ = priors.moments(prior)
    centre = np.nanmedian(log_ratio)
    error = finite_sd(log_ratio)
    nearest = np.argmin(np.abs(mean - centre))
    distance = abs(mean[nearest] - centre) / error
    cause = f"is {error / sd[nearest]:.0f} times narrower than this trial's own uncertainty"
    if distance > 2:
        place = f"{np.exp(mean[nearest]):.3g}, {distance:.1f} standard errors from this trial's {np.exp(centre):.3g}"
        cause = f"conflicts too strongly with the data: it is centred at {place}"
    remedy = "Check the prior, widen it, or add a robust component."
    return ConflictError(f"The prior on the win ratio {cause}. {worth} {remedy}")
