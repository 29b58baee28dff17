"""The paper's estimator: maximum-likelihood curves through the tie propagation."""

from functools import partial

import numpy as np

from bayes_pwr.errors import UnsupportedError, require_choice
from bayes_pwr.inference import exactness, model_checks
from bayes_pwr.inference.bootstrap import DEFAULT_REPLICATES, Estimate, Estimator, estimate_with_bootstrap
from bayes_pwr.inference.record import add_remarks
from bayes_pwr.inference.result import Result, announce
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.unseen import Unseen, modelled_endpoints
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial, data_of
from bayes_pwr.working.base import WorkingModel
from bayes_pwr.working.families import Models, assign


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
    data = data_of(trial)
    models = assign(data, model)
    estimator = plugin_estimator(data, models, fit_on)
    point, record, arrays = estimate_with_bootstrap(trial, "plugin", estimator, bootstrap, seed, workers, progress)
    record_models(record, data, point, fit_on)
    log_sd = record["win_ratio"]["log_sd"]
    add_remarks(
        record,
        exactness.caveats(data),
        model_checks.fit_on_warnings(data, models, point.fits, fit_on, log_sd),
    )
    result = Result(record, arrays)
    announce(result.warnings)
    return result


def plugin_estimator(data: TrialData, models: tuple[WorkingModel, ...], fit_on: str) -> Estimator:
    exactness.require_horizon(data, "plugin")
    require_choice("fit_on", fit_on, model_checks.FIT_ON)
    if cause := exactness.obstacle(data):
        raise UnsupportedError(f"The plugin method cannot do this exactly: {cause}. The bayes method can.")
    return partial(_estimate, models=models, fit_on=fit_on)


def _estimate(data: TrialData, rng: np.random.Generator, *, models: tuple[WorkingModel, ...], fit_on: str) -> Estimate:
    fits = model_checks.maximise_all(data, models, modelled_endpoints(data), fit_on)
    return Estimate.of(data, Unseen(data, fits).expected(), fits)


def record_models(record: Record, data: TrialData, point: Estimate, fit_on: str) -> None:
    record["settings"]["fit_on"] = fit_on
    record["working_models"] = model_checks.describe_models(data, point.fits)
    add_remarks(record, *model_checks.remarks(data, point.fits))
    for fit in point.fits.values():
        layer = f"Layer '{fit.sample.name}'"
        if fit.limiting:
            record["warnings"].append(
                f"{layer}: the maximum-likelihood fit is separated (a parameter is infinite, as when a group or a "
                "piece has no events), so its limiting curves are used."
            )
        if fit.model.has_own_priors:
            record["notes"].append(f"{layer}: priors play no part in the {record['method']} method.")
