"""The paper's estimator: maximum-likelihood curves through the tie propagation."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, announced, cannot, require_choice
from bayes_pwr.frequentist.bootstrap import DEFAULT_REPLICATES, Estimator, Point, with_bootstrap
from bayes_pwr.prediction import integration
from bayes_pwr.prediction.checks import fit_on_warnings, model_remarks
from bayes_pwr.prediction.independent import IndependentModels
from bayes_pwr.prediction.predictor import OutcomeModel, maximum_likelihood
from bayes_pwr.results.estimate import Estimate, ModelUsed
from bayes_pwr.results.result import Result
from bayes_pwr.trial.trial import Trial, cohort_of
from bayes_pwr.working.base import Fit
from bayes_pwr.working.families import Models, assign
from bayes_pwr.working.training import FIT_ON


def plugin(
    trial: Trial,
    *,
    model: Models = None,
    fit_on: str = "all",
    bootstrap: int = DEFAULT_REPLICATES,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
) -> Result:
    """The probabilistic win ratio at maximum-likelihood working models, with a bootstrap interval.

    `bootstrap=0` gives the estimate alone. The other arguments are as for `fit`.
    """
    cohort = cohort_of(trial)
    estimator = plugin_estimator(cohort, model, fit_on)
    point, estimate = with_bootstrap(trial, "plugin", estimator, bootstrap, seed, workers, progress)
    estimate = with_models(estimate, cohort, point.fits, fit_on)
    remarks = [*integration.caveats(cohort), *fit_on_warnings(cohort, point.fits, fit_on, estimate.log_sd)]
    return announced(Result.of(estimate.adding(remarks)))


def plugin_estimator(cohort: Cohort, model: Models, fit_on: str) -> Estimator:
    models = assign(cohort, model)
    integration.require_horizon(cohort, "plugin")
    require_choice("fit_on", fit_on, FIT_ON)
    if cause := integration.obstacle(cohort):
        raise cannot("plugin", f"do this exactly: {cause}")
    return partial(_point, IndependentModels(models, fit_on))


def _point(model: OutcomeModel, cohort: Cohort, rng: np.random.Generator) -> Point:
    predictor = model.fit(cohort, cohort.modelled, maximum_likelihood)
    return Point.of(predictor.expected(cohort), predictor.fits)


def with_models(estimate: Estimate, cohort: Cohort, fits: Mapping[int, Fit], fit_on: str) -> Estimate:
    remarks = list(model_remarks(cohort, fits))
    for fit in fits.values():
        if fit.limiting:
            cause = "a parameter is infinite, as when a group or a piece has no events"
            words = f"the maximum-likelihood fit is separated ({cause}), so its limiting curves are used."
            remarks.append(Caution("separated_fit", f"Layer '{fit.name}': {words}"))
        if fit.model.has_own_priors:
            remarks.append(f"Layer '{fit.name}': priors play no part in the {estimate.method} method.")
    return estimate.adding(remarks, {"fit_on": fit_on}, working_models=tuple(map(ModelUsed.of, fits.values())))
