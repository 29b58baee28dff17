"""Newton's method for the maximum-likelihood fits."""

from collections.abc import Callable

import numpy as np

from bayes_pwr.arrays import Floats

# The log-likelihood, its gradient, and minus its Hessian.
Objective = Callable[[Floats], tuple[float, Floats, Floats]]


def maximise(objective: Objective, start: Floats) -> tuple[Floats, bool]:
    """The maximum, and whether it lies at infinity.

    Under separation the likelihood levels off while the parameters keep moving. We follow them until
    nothing is left to gain, where the fitted curves equal their limits.
    """
    point = start
    limiting = False
    with np.errstate(all="ignore"):
        value, gradient, information = objective(point)
        for _ in range(200):
            curvature, axes = np.linalg.eigh(information)
            curvature = np.abs(curvature)
            curvature[curvature <= 1e-14 * curvature.max()] = np.inf
            step = axes @ (gradient @ axes / curvature)
            gain = gradient @ step
            size = np.abs(step).max()
            limiting |= bool(gain < 1e-5 and size > 0.1)
            if gain < 1e-11:
                return point + step * (size < 0.1), limiting
            step *= min(1.0, max(5.0, np.abs(point).max()) / size)
            for _ in range(40):
                trial = objective(point + step)
                if trial[0] >= value - 1e-13 * abs(value) and np.isfinite(trial[2]).all():
                    break
                step /= 2
            else:
                return point, limiting or gain > 1e-5
            point = point + step
            value, gradient, information = trial
    return point, True


def weighted_square(x: Floats, weights: Floats) -> Floats:
    """The matrix x.T @ diag(weights) @ x."""
    return (x.T * weights) @ x


def bordered(block: Floats, edge: Floats, corner: float) -> Floats:
    """A symmetric matrix with one more row and column."""
    matrix = np.empty((len(block) + 1,) * 2)
    matrix[:-1, :-1] = block
    matrix[-1, :-1] = edge
    matrix[:-1, -1] = edge
    matrix[-1, -1] = corner
    return matrix


def within_range(objective: Objective, x: Floats) -> Objective:
    """Stop a profile likelihood's march to infinity before its relative risks overflow."""

    def bounded(beta: Floats) -> tuple[float, Floats, Floats]:
        if np.abs(x @ beta).max() > 120:
            return -np.inf, beta, beta
        return objective(beta)

    return bounded
