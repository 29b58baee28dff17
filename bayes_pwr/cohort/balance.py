"""Subject weights tilted exponentially, until both arms have the pooled means of the covariates."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

_MOST_STEPS, _CLOSE_ENOUGH = 50, 1e-9
# Lets the other columns balance where one has no spread in an arm.
_RIDGE = 1e-6


def tilted(weights: Floats, x: Floats, treated: Bools, stratum: Ints, pooling: Floats) -> Floats:
    """(draws, subjects), still summing to 1 in each arm of each stratum. The strata's means are pooled as wins are."""
    paired, found = pooling[stratum] > 0, weights.copy()
    arms = [_Arm.of(np.flatnonzero(paired & (treated == arm)), x, stratum, pooling) for arm in (True, False)]
    target = sum((weights[:, arm.rows] * arm.pooling[arm.stratum]) @ arm.x * len(arm.rows) for arm in arms)
    for arm in arms:
        found[:, arm.rows] = arm.tilted(weights[:, arm.rows], target / paired.sum())
    return found


class _Arm(NamedTuple):
    rows: Ints  # sorted by stratum
    x: Floats
    starts: Ints
    stratum: Ints
    pooling: Floats

    @classmethod
    def of(cls, rows: Ints, x: Floats, stratum: Ints, pooling: Floats) -> "_Arm":
        rows = rows[np.argsort(stratum[rows], kind="stable")]
        present, starts, own = np.unique(stratum[rows], return_index=True, return_inverse=True)
        return cls(rows, x[rows], starts, own, pooling[present])

    def tilted(self, weights: Floats, target: Floats) -> Floats:
        """By Newton's method, damped as for any log-sum-exp so that each step improves."""
        for _ in range(_MOST_STEPS):
            weighted = weights[..., None] * self.x
            means = np.add.reduceat(weighted, self.starts, axis=1)  # (draws, strata, columns)
            centred = self.x - means[:, self.stratum]
            covariance = (centred * (weights * self.pooling[self.stratum])[..., None]).swapaxes(1, 2) @ centred
            gap = target - self.pooling @ means
            step = np.linalg.solve(covariance + _RIDGE * np.eye(gap.shape[1]), gap[..., None])
            change = (centred @ step)[..., 0]
            reach = np.maximum(np.ptp(change, axis=1, keepdims=True), 1e-300)
            if reach.max() < _CLOSE_ENOUGH:
                break
            weights = weights * np.exp(change * np.log1p(reach) / reach)
            weights /= np.add.reduceat(weights, self.starts, axis=1)[:, self.stratum]
        return weights
