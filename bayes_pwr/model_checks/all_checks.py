"""What the plug-in and the posterior both add to an estimate: the checks of their models and their draws."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, InputError
from bayes_pwr.model_checks.approximations import Drift, Resampling
from bayes_pwr.model_checks.remarks import fit_on_warnings, history_remarks
from bayes_pwr.model_checks.robust_check import Finding, RobustCheck
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.prediction.history import HistoryPredictor
from bayes_pwr.prediction.independent import IndependentPredictor
from bayes_pwr.prediction.predictor import Predictor
from bayes_pwr.results.estimate import Approximations, Estimate, Robustness
from bayes_pwr.results.total_effects import total_effects_of
from bayes_pwr.running import child_seed
from bayes_pwr.working_models.base import Fit

E = TypeVar("E", bound=Estimate)


def with_checks(
    estimate: E,
    cohort: Cohort,
    fits: Mapping[int, Fit],
    check: RobustCheck,
    log_estimate: float,
    log_sd: float,
    integrated: Tally | None = None,
) -> E:
    """The estimate with the findings and remarks of every check of its working models.

    `integrated` is the plug-in's tally under the planned models, if it is at hand.
    """
    estimate = estimate.adding(settings={"history": check.history}, robust_check=None)
    has_history = any(fit.training.split for fit in fits.values())
    if has_history:
        remarks = estimate.remarks.without("possibly_dead").plus(history_remarks(cohort, fits))
        estimate = estimate.replace(remarks=remarks, total_effects=tuple(total_effects_of(cohort, fits)))
    elif check.shared_frailty:
        estimate = estimate.replace(total_effects=tuple(total_effects_of(cohort, fits)))
    else:
        estimate = estimate.adding(fit_on_warnings(cohort, fits, check.fit_on, log_sd, check.estimand, integrated))
    if fits and check.estimand.keeps_observed:
        estimate = _with_approximations(estimate, cohort, fits, check, log_sd)

    if not check.applies(cohort):
        return estimate
    if not check.wanted:
        return estimate.adding(["The robust check was left out, so no more general working models were tried."])
    try:
        finding = check.run(cohort, log_sd, log_estimate, integrated)
    except (InputError, np.linalg.LinAlgError) as error:
        return estimate.adding([Caution("robustness_unchecked", f"More general models could not be tried: {error}")])
    return _with_finding(estimate, finding)


def _with_finding(estimate: E, finding: Finding) -> E:
    """The estimate with what the robust check found, and a warning if the models disagree."""
    robustness = Robustness(
        win_ratio=np.exp(finding.robust),
        planned_win_ratio=np.exp(finding.planned),
        chance_log_sd=finding.chance_sd,
        causes=finding.causes,
    )
    warnings = [finding.warning] if finding.causes else []
    return estimate.adding(warnings, robust_check=robustness)


def _with_approximations(estimate: E, cohort: Cohort, fits: Mapping[int, Fit], check: RobustCheck, log_sd: float) -> E:
    """The estimate with the checks of resampled paths and of stochastic EM, where it used either."""
    predictor: Predictor = HistoryPredictor(fits) if check.history else IndependentPredictor(fits)
    seed = child_seed(check.seed, 0, 1)
    measures: dict[str, float] = {}
    remarks: list[str] = []

    resampling = Resampling.of(predictor, cohort, seed)
    if resampling is not None:
        measures["resampled_share"] = resampling.share
        measures["resampling_unevenness"] = resampling.unevenness
        remarks += resampling.remarks()

    try:
        drift = Drift.of(predictor, cohort, check.models, log_sd, seed)
        if drift is not None:
            measures["em_log_change"] = drift.change
            remarks += drift.remarks()
    except (InputError, np.linalg.LinAlgError) as error:
        remarks.append(Caution("em_unsettled", f"Stochastic EM could not be run further to check it: {error}"))

    if not measures:
        return estimate.adding(remarks)
    return estimate.adding(remarks, approximations=Approximations(**measures))
