"""Each subject's influence on a mean, and covariances from such influences."""

from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort


def sums_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """(groups, columns)."""
    sums = np.zeros((n_groups, values.shape[1]))
    np.add.at(sums, group, values)
    return sums


def centred(cohort: Cohort, values: Floats) -> Floats:
    """About the mean of each subject's arm and stratum."""
    return values - sums_by(cohort.cell, values * cohort.given_weights[:, None], 2 * cohort.n_strata)[cohort.cell]


def covariance_of(cohort: Cohort, influence: Floats, rows: Ints | None = None) -> Floats:
    """The sandwich, from the influences of everybody or of these rows."""
    if cohort.clusters:
        influence = cohort.clusters.sums(influence, np.arange(len(cohort)) if rows is None else rows)
    return influence.T @ influence


class Imbalance(NamedTuple):
    """Treatment's covariate means less control's, pooled over the strata."""

    difference: Floats
    influence: Floats  # (subjects, columns)

    @classmethod
    def of(cls, cohort: Cohort, x: Floats) -> Self:
        """For the columns x, which are (subjects, columns)."""
        signed = np.where(cohort.treated, cohort.shares, -cohort.shares)
        return cls(signed @ x, signed[:, None] * centred(cohort, x))

    def slopes(self, influence: Floats) -> Floats:
        """(columns, estimates): V⁻¹C′, the regression of estimates with these influences on the difference."""
        return np.linalg.lstsq(self.influence, influence, rcond=1e-8)[0].astype(float)
