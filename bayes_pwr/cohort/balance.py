"""Subject weights tilted exponentially, until both arms have the pooled means of the covariates."""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

# A step leaves an error of about its square.
_MOST_STEPS = 50
_LAST_STEP = 1e-4
# Lets the other columns balance where one has no spread in an arm.
_RIDGE = 1e-6


def tilted(weights: Floats, x: Floats, treated: Bools, stratum: Ints, pooling: Floats) -> Floats:
    """(draws, subjects), still summing to 1 in each arm of each stratum. The strata's means are pooled as wins are."""
    paired = pooling[stratum] > 0
    found = weights.copy()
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
        draws, n = weights.shape
        columns = self.x.shape[1]
        sizes = np.bincount(self.stratum)
        by_column = np.ascontiguousarray(self.x.T)
        pooled = self.x * self.pooling[self.stratum, None]
        for _ in range(_MOST_STEPS):
            weighted = weights[:, None, :] * by_column
            means = np.add.reduceat(weighted, self.starts, axis=2)  # (draws, columns, strata)
            squares = (weighted.reshape(-1, n) @ pooled).reshape(draws, columns, columns)
            covariance = squares - (means * self.pooling) @ means.swapaxes(1, 2) + _RIDGE * np.eye(columns)
            step = np.linalg.solve(covariance, (target - means @ self.pooling)[..., None])
            change = step[..., 0] @ by_column - np.repeat((step * means).sum(axis=1), sizes, axis=1)
            reach = np.maximum(np.ptp(change, axis=1, keepdims=True), 1e-300)
            weights = weights * np.exp(change * (np.log1p(reach) / reach))
            weights /= np.repeat(np.add.reduceat(weights, self.starts, axis=1), sizes, axis=1)
            if reach.max() < _LAST_STEP:
                break
        return weights
