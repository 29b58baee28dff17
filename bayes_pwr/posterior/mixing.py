"""Rank-normalised R-hat and effective sizes of (chains, draws): Vehtari et al. (2021), Bayesian Analysis 16, 667-718.

They equal ArviZ's, whose import alone would be a quarter of a small analysis.
"""

import numpy as np
from scipy.special import ndtri

from bayes_pwr.arrays import Floats


def r_hat(draws: Floats) -> float:
    """The worse of the draws' and of their distances from the median."""
    halves = _halves(draws)
    return max(_scale_reduction(_normal_scores(part)) for part in (halves, np.abs(halves - np.median(halves))))


def bulk_size(draws: Floats) -> float:
    """The effective size of the draws' normal scores."""
    return _effective_size(_normal_scores(_halves(draws)))


def tail_size(draws: Floats) -> float:
    """The lesser effective size of the 5% and the 95% quantiles."""
    return min(_effective_size(1.0 * _halves(draws <= limit)) for limit in np.quantile(draws, (0.05, 0.95)))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, place, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    mid_ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((mid_ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape)


def _scale_reduction(draws: Floats) -> float:
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    with np.errstate(all="ignore"):
        return float(np.sqrt((n - 1) / n + draws.mean(axis=1).var(ddof=1) / within))


def _effective_size(draws: Floats) -> float:
    if not np.ptp(draws):
        return float(draws.size)
    n = draws.shape[1]
    means = draws.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(draws - means, 2 * n)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[:n] / n
    correlation = 1 - (covariance[0] * n / (n - 1) - covariance) / (covariance[0] + means.var(ddof=1))
    correlation[0] = 1.0
    # Geyer's rule: sum the lags in pairs while these are positive, and never let one exceed the last.
    pairs = correlation[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.r_[pairs[:-1] <= 0, True]))
    last = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() + last - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
