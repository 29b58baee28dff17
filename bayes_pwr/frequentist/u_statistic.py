"""The classical estimate with its first-order covariance, from each subject's mean scores against the other arm."""

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.influence import Imbalance, covariance_of, sums_by
from bayes_pwr.cohort.observed import Scorer
from bayes_pwr.errors import cannot
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.results.evidence import Covariance


def u_statistic(cohort: Cohort) -> Covariance:
    """The classical wins and losses, with their covariance in each stratum and pooled."""
    means, own = _influences(cohort)
    pooling = np.ones(1) if cohort.sampling_design.matched else cohort.pooling
    stratum = cohort.reported_stratum
    members = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
    whole = own * pooling[stratum, None]
    if cohort.sampling_design.adjust is None:
        within = [covariance_of(cohort, own[rows], rows) for rows in members]
    else:
        imbalance = Imbalance.of(cohort, cohort.sampling_design.adjust)
        within = []
        whole -= imbalance.influence @ imbalance.slopes(whole)
        for s in range(len(pooling)):
            of_stratum = own * (stratum == s)[:, None]
            slopes = imbalance.slopes(of_stratum)
            means[s] -= imbalance.difference @ slopes
            within.append(covariance_of(cohort, of_stratum - imbalance.influence @ slopes))
        means = _possible(means)
    # Strata are independent unless they share clusters or an adjustment.
    pooled = covariance_of(cohort, whole) if cohort.sampling_design.keys else np.empty(0)
    freedom = np.array([cohort.clusters.freedom] if cohort.clusters else [])
    win, loss = np.split(means, 2, axis=1)
    return Covariance(None, np.empty(0), Tally(win, loss, pooling), np.array(within), pooled, freedom)


def _influences(cohort: Cohort) -> tuple[Floats, Floats]:
    """Each reported stratum's wins and then losses by layer, and each subject's influence on those of their own."""
    scorer = Scorer.gehan(cohort)
    weights = cohort.given_weights
    treated, control = cohort.arms
    scores = np.zeros((len(cohort), 2 * len(cohort.layers)))
    scores[treated] = scorer.outcomes(cohort, treated, control, weights)
    if cohort.sampling_design.matched:
        # The estimate is a mean over the sets, and a set's scores go with its treated subjects.
        shares = cohort.shares * cohort.treated
        means = np.minimum(shares @ scores, 1)[None]
        return means, shares[:, None] * (scores - means)
    scores[control] = np.roll(scorer.outcomes(cohort, control, treated, weights), len(cohort.layers), axis=1)
    means = sums_by(cohort.stratum[treated], (scores * weights[:, None])[treated], cohort.n_strata)
    return np.minimum(means, 1), weights[:, None] * (scores - means[cohort.stratum])


def _possible(means: Floats) -> Floats:
    if (means < -1e-9).any() or (means.sum(axis=1) > 1 + 1e-9).any():
        cause = "so few pairs are won, lost or tied in a layer that the linear adjustment makes their share negative"
        raise cannot("classical", f"use this `adjust`: {cause}")
    return np.where(means < 1e-15, 0.0, means)
