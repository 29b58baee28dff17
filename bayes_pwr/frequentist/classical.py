"""The classical win ratio: a pair that the data do not decide in one layer goes on to the next."""

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import RecurrentEvents
from bayes_pwr.cohort.observed import Scorer
from bayes_pwr.errors import announced
from bayes_pwr.frequentist.bootstrap import Point, with_bootstrap
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.evidence import Covariance
from bayes_pwr.results.intervals import DEFAULT_LEVEL, normal_limits
from bayes_pwr.results.result import Brief, Result
from bayes_pwr.trial.trial import Trial, cohort_of


def classical(
    trial: Trial, *, bootstrap: int = 0, seed: int = 1, workers: int | None = None, progress: bool = False
) -> Result:
    """The classical win ratio (Gehan scoring), with its U-statistic interval or, if asked, a bootstrap."""
    cohort, notes = cohort_of(trial), []
    if bootstrap != 0:
        _, estimate = with_bootstrap(trial, "classical", classical_point, bootstrap, seed, workers, progress)
    else:
        estimate = Estimate.of(trial, "classical", _u_statistic(cohort), "U-statistic")
        estimate = estimate.adding(settings={"bootstrap": 0}, bootstrap=None)
    for history, status in zip(cohort.histories, cohort.status, strict=True):
        if isinstance(history, RecurrentEvents) and history.as_rate:
            notes.append(f"Layer '{history.name}' compares rates, each over the subject's own follow-up.")
        elif isinstance(history, RecurrentEvents) and status.censored.any():
            totals = ", where the totals settle it" if history.times is None else ""
            notes.append(f"Layer '{history.name}' is compared over each pair's shared follow-up{totals}.")
    if cohort.afterwards:
        notes.append("The classical method predicts no outcome, so it does not use `after_leaving`.")
    return announced(Result.of(estimate.adding(notes)))


def classical_point(cohort: Cohort, rng: np.random.Generator | None = None) -> Point:
    return Point.of(Scorer.gehan(cohort).tally(cohort))


def classical_in_brief(trial: Trial, **unused: object) -> Brief:
    evidence = _u_statistic(trial.cohort)
    estimate = float(evidence.point.log_win_ratio)
    return Brief(estimate, *(estimate + z * evidence.log_sd for z in normal_limits(DEFAULT_LEVEL)))


def _u_statistic(cohort: Cohort) -> Covariance:
    """The first-order covariance, from each subject's mean win and loss scores against the other arm."""
    scorer, size = Scorer.gehan(cohort), 2 * len(cohort.layers)
    means, covariance = np.zeros((cohort.n_strata, size)), np.zeros((cohort.n_strata, size, size))
    for stratum, treated, control in cohort.paired_strata():
        # Treatment is above where a control is below.
        for above, below in (scorer.shares(treated, control), scorer.shares(control, treated)[::-1]):
            scores = np.hstack(orient(cohort.layers, above, below))
            means[stratum] = scores.mean(axis=0)
            centred = (scores - means[stratum]) / len(scores)
            covariance[stratum] += centred.T @ centred
    win, loss = np.split(means, 2, axis=1)
    return Covariance(None, np.empty(0), Tally(win, loss, cohort.pooling), covariance)
