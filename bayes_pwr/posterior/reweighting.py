"""From flat-prior draws to the posterior under a prior on the win ratio, by importance weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.statistics import Tally, exceeds, finite_sd, rankable
from bayes_pwr.posterior import mixing
from bayes_pwr.posterior.priors_in_force import PriorsInForce
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior, component_log_densities, information, moments
from bayes_pwr.results.posterior_estimate import Borrowing, PriorComponent, Probability
from bayes_pwr.working_models.sampling import compat

_TARGET_SIZE = 2000
_LEAST_SIZE = 400
_MOST_BATCHES = 64
# Beyond this share of repetition, no number of batches would add a tenth to the effective size.
_MOSTLY_REPEATED = 0.95
_MOST_SHARE_NOT_FINITE = 0.01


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
    completion: Ints | None = None  # (batch size,): which each draw takes, if they come from another model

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
        deviations = self.weights * (log_ratio - self.weights @ log_ratio)
        if not deviations.any():
            return 1.0
        # The variance of the weighted mean with draws grouped by their parameters, over that with independent draws.
        grouped = self.by_parameters(deviations)
        variance_ratio = float(grouped @ grouped / (deviations @ deviations))
        return max(variance_ratio, 1.0)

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
        """P(win ratio > ratio)."""
        probability, mc_error = self.probability_of(exceeds(self.log_ratio, ratio))
        return Probability(above=ratio, probability=probability, mc_error=mc_error)

    def probability_of(self, holds: Bools) -> tuple[float, float]:
        """The weight of some draws, with a Monte Carlo error that allows for all that the draws share."""
        probability = float(self.weights[holds].sum() / self.weights.sum())
        deviations = self.weights * (holds - probability)
        grouped = self.by_parameters(deviations)
        variance = grouped @ grouped * self._chain_inflation
        if self.completion is not None:
            # The completions are the independent units, however many draws each has.
            by_completion = np.bincount(self.completion, grouped)
            variance = max(variance, len(by_completion) * by_completion.var(ddof=1))
        error = float(np.sqrt(variance))
        least_error = 1 / len(self.weights)
        return probability, max(error, least_error)

    def by_parameters(self, values: Floats) -> Floats:
        """Sums over the draws that share working-model parameters, and so are not independent."""
        return values.reshape(-1, self.batch_size).sum(axis=0)

    @cached_property
    def _chain_inflation(self) -> float:
        """The factor, 1 or more, by which the chains' autocorrelation raises a Monte Carlo variance."""
        series = self.by_parameters(rankable(self.log_ratio)).reshape(self.chains, -1)
        if not np.ptp(series):
            return 1.0
        return float(np.fmax(self.batch_size / mixing.bulk_size(series), 1))


def reweight(batch: Callable[[int], Tally], chains: int, priors: PriorsInForce, at_least: int = 1) -> Weighted:
    """Draw batches until the weights' effective size is adequate, or more would hardly raise it."""
    first_batch = batch(0)
    size = len(first_batch.win)
    if not priors:
        return Weighted(first_batch, first_batch.log_win_ratio, np.full(size, 1 / size), size, chains)

    log_ratios = priors.log_ratios(first_batch)
    efficiencies = {}
    for statistic, prior in priors.by_statistic.items():
        _require_roughly_normal(log_ratios[:, statistic], priors.subject(statistic))
        efficiencies[statistic] = _normal_efficiency(prior, log_ratios[:, statistic])
    # A shortage of draws is put down to the prior that uses them worst.
    hardest = min(efficiencies, key=efficiencies.__getitem__)

    batches_that_fit = limits.RESULT_CELLS // first_batch.win.size
    most_batches = max(1, min(_MOST_BATCHES, batches_that_fit))
    target_size = min(_TARGET_SIZE, size / 2)
    least_size = min(_LEAST_SIZE, size / 10)
    if efficiencies[hardest] * size * most_batches < least_size / 2:
        shortfall = f"Even {size * most_batches:,} draws would be worth fewer than {least_size:.0f}."
        raise _refusal(priors, hardest, first_batch, shortfall)

    tallies = [first_batch]
    n_batches = max(1, at_least)
    while True:
        for number in range(len(tallies), n_batches):
            tallies.append(batch(number))
        tally = Tally.concatenate(tallies)
        log_weights = priors.log_weights(priors.log_ratios(tally))
        weighted = Weighted(tally, tally.log_win_ratio, softmax(log_weights), size, chains)
        effective_size = weighted.effective_size
        mostly_repeated = weighted.repetition > max(1.0, _MOSTLY_REPEATED * n_batches)
        if effective_size >= target_size or n_batches >= most_batches or mostly_repeated:
            break
        batches_for_target = int(n_batches * target_size / effective_size) + 1
        n_batches = min(most_batches, 4 * n_batches, batches_for_target)

    _require_effective_size(priors, hardest, weighted, least_size)
    return replace(weighted, pareto_k=_pareto_k(log_weights, size))


def _require_roughly_normal(log_ratio: Floats, subject: str) -> None:
    share_not_finite = (~np.isfinite(log_ratio)).mean()
    if share_not_finite > _MOST_SHARE_NOT_FINITE or not finite_sd(log_ratio) > 1e-9:
        raise ConflictError(
            f"A prior on {subject} needs its logarithm to be roughly normal, but in this trial it is infinite, "
            "undefined or constant in many draws. Use priors on the working models with the standardised estimand."
        )


def _require_effective_size(priors: PriorsInForce, hardest: int, weighted: Weighted, least_size: float) -> None:
    effective_size = weighted.effective_size
    if effective_size < least_size:
        n_draws = len(weighted.log_ratio)
        shortfall = f"Its {n_draws:,} draws are worth {effective_size:.0f}, and {least_size:.0f} are needed."
        if weighted.repetition > 2:
            shortfall += " They follow the working models' draws closely, so raising `draws` may help."
        raise _refusal(priors, hardest, weighted.tally, shortfall)


def _pareto_k(log_weights: Floats, batch_size: int) -> float:
    """The Pareto shape of the weights' tail, once draws that share their parameters are added together."""
    grouped = logsumexp(log_weights.reshape(-1, batch_size), axis=0)
    one_row = grouped[None, np.isfinite(grouped)]
    shapes = compat.pareto_smooth(one_row)[1]
    return float(shapes[0])


def describe(priors: PriorsInForce, statistic: int, weighted: Weighted, subjects: float) -> Borrowing:
    """What one of the priors was worth, and how it sits with the data."""
    prior = priors.by_statistic[statistic]
    log_ratio = priors.log_ratios(weighted.tally)[:, statistic]
    finite = np.isfinite(log_ratio)
    log_ratio = log_ratio[finite]
    membership = softmax(component_log_densities(prior, log_ratio), axis=1)  # (draws, components)
    posterior_weight = weighted.weights[finite] @ membership
    mean, sd, weight = moments(prior)
    # Under each component, the chance that a trial's estimate falls below this one's.
    below = ndtr((np.median(log_ratio) - mean) / np.hypot(sd, log_ratio.std()))
    components = tuple(
        PriorComponent(
            median=np.exp(mean[k]),
            log_sd=sd[k],
            weight=weight[k],
            posterior_weight=posterior_weight[k],
            conflict_p=_two_sided(below[k]),
        )
        for k in range(len(mean))
    )
    borrowing = Borrowing(
        components=components,
        effective_subjects=subjects * log_ratio.var() * information(prior),
        conflict_p=_two_sided(weight @ below),
        draws=len(weighted.weights),
        effective_draws=weighted.effective_size,
        pareto_k=weighted.pareto_k,
    )
    if prior.synthesis:
        return borrowing.replace(synthesis=prior.synthesis)
    return borrowing


def _two_sided(lower_tail: Any) -> float:
    return 2 * min(lower_tail, 1 - lower_tail)


def _normal_efficiency(prior: WinRatioPrior, log_ratio: Floats) -> float:
    """Effective draws per draw if the log win ratio were normal, so that a hopeless case stops at once.

    This is E[w]² / E[w²], where the weight w is the prior's density at a draw.
    """
    mean, sd, weight = moments(prior)
    centre = np.nanmedian(log_ratio)
    variance = finite_sd(log_ratio) ** 2
    log_mean_weight = logsumexp(_log_normal_density(mean - centre, sd**2 + variance), b=weight)

    # The product of two normal densities is a multiple of a third. Arrays are (components, components).
    summed_variance = sd[:, None] ** 2 + sd**2
    product_mean = (mean[:, None] * sd**2 + mean * sd[:, None] ** 2) / summed_variance
    product_variance = np.outer(sd, sd) ** 2 / summed_variance
    log_multiple = _log_normal_density(mean[:, None] - mean, summed_variance)
    log_mean_product = log_multiple + _log_normal_density(product_mean - centre, product_variance + variance)
    log_mean_square = logsumexp(log_mean_product, b=np.outer(weight, weight))
    return float(np.exp(2 * log_mean_weight - log_mean_square))


def _log_normal_density(deviation: Floats, variance: Floats) -> Floats:
    return -(deviation**2 / variance + np.log(2 * np.pi * variance)) / 2


def _refusal(priors: PriorsInForce, statistic: int, tally: Tally, shortfall: str) -> ConflictError:
    """The error for too few effective draws, with its cause: a prior that is too far away, or too narrow."""
    mean, sd, _ = moments(priors.by_statistic[statistic])
    log_ratio = priors.log_ratios(tally)[:, statistic]
    centre = np.nanmedian(log_ratio)
    error = finite_sd(log_ratio)
    nearest = np.argmin(np.abs(mean - centre))
    distance = abs(mean[nearest] - centre) / error
    cause = f"is {error / sd[nearest]:.0f} times narrower than this trial's own uncertainty"
    if distance > 2:
        place = f"{np.exp(mean[nearest]):.3g}, {distance:.1f} standard errors from this trial's {np.exp(centre):.3g}"
        cause = f"conflicts too strongly with the data: it is centred at {place}"
    remedy = "Check the prior, widen it, or add a robust component."
    return ConflictError(f"The prior on {priors.subject(statistic)} {cause}. {shortfall} {remedy}")
