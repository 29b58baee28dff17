"""What the plug-in and the posterior both add to an estimate: the checks of their models and their draws."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, InputError
from bayes_pwr.model_checks.approximations import Drift, Resampling
from bayes_pwr.model_checks.remarks import fit_on_warnings, history_remarks
from bayes_pwr.model_checks.robust_check import RobustCheck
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
    estimate: E, cohort: Cohort, fits: Mapping[int, Fit], check: RobustCheck, log_estimate: float, log_sd: float,
    integrated: Tally | None = None,
) -> E:  # fmt: skip
    """`integrated` is the plug-in's tally under the planned models, if it is at hand."""
    estimate = estimate.adding(settings={"history": check.history}, robust_check=None)
    if any(fit.training.split for fit in fits.values()):
        remarks = estimate.remarks.without("possibly_dead").plus(history_remarks(cohort, fits))
        estimate = estimate.replace(remarks=remarks, total_effects=tuple(total_effects_of(cohort, fits)))
    else:
        estimate = estimate.adding(fit_on_warnings(cohort, fits, check.fit_on, log_sd, check.estimand, integrated))
    if fits and check.estimand.keeps_observed:
        estimate = _with_approximations(estimate, cohort, fits, check, log_sd)
    if not check.applies(cohort):
        return estimate
    if not check.wanted:
        return estimate.adding(["The robust check was left out, so no more general working models were tried."])
    try:
        found = check.run(cohort, log_sd, log_estimate, integrated)
    except (InputError, np.linalg.LinAlgError) as error:
        return estimate.adding([Caution("robustness_unchecked", f"More general models could not be tried: {error}")])
    ratios = {"win_ratio": np.exp(found.robust), "planned_win_ratio": np.exp(found.planned)}
    robustness = Robustness(**ratios, chance_log_sd=found.chance_sd, causes=found.causes)
    return estimate.adding([found.warning] if found.causes else [], robust_check=robustness)


def _with_approximations(estimate: E, cohort: Cohort, fits: Mapping[int, Fit], check: RobustCheck, log_sd: float) -> E:
    predictor: Predictor = HistoryPredictor(fits) if check.history else IndependentPredictor(fits)
    seed = child_seed(check.seed, 0, 1)
    found: dict[str, float] = {}
    remarks: list[str] = []
    if resampling := Resampling.of(predictor, cohort, seed):
        found |= {"resampled_share": resampling.share, "resampling_unevenness": resampling.unevenness}
        remarks += resampling.remarks()
    try:
        if drift := Drift.of(predictor, cohort, check.models, log_sd, seed):
            found["em_log_change"] = drift.change
            remarks += drift.remarks()
    except (InputError, np.linalg.LinAlgError) as error:
        remarks.append(Caution("em_unsettled", f"Stochastic EM could not be run further to check it: {error}"))
    return estimate.adding(remarks, approximations=Approximations(**found)) if found else estimate.adding(remarks)
