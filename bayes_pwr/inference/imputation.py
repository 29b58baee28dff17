"""The paper's multiple-imputation comparator."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_pwr.errors import UnsupportedError, require_choice, require_whole
from bayes_pwr.inference import model_checks
from bayes_pwr.inference.bootstrap import DEFAULT_REPLICATES, Estimate, Estimator, estimate_with_bootstrap
from bayes_pwr.inference.classical import estimate_classical
from bayes_pwr.inference.ipcw import require_time_layers
from bayes_pwr.inference.plugin import record_models
from bayes_pwr.inference.result import Result, announce
from bayes_pwr.inference.unseen import Unseen, modelled_endpoints
from bayes_pwr.pairs.statistics import Tally, stack
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial, data_of
from bayes_pwr.working.base import WorkingModel
from bayes_pwr.working.families import Models, assign

DEFAULT_IMPUTATIONS = 5


def imputation(
    trial: Trial,
    *,
    model: Models = None,
    fit_on: str = "all",
    imputations: int = DEFAULT_IMPUTATIONS,
    bootstrap: int = DEFAULT_REPLICATES,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
) -> Result:
    """The geometric mean of classical win ratios, with the lower layers imputed as far as the first
    layer's follow-up. The first layer is never imputed."""
    data = data_of(trial)
    estimator = imputation_estimator(data, assign(data, model), fit_on, imputations)
    point, record, arrays = estimate_with_bootstrap(trial, "imputation", estimator, bootstrap, seed, workers, progress)
    record_models(record, data, point, fit_on)
    record["settings"]["imputations"] = imputations
    result = Result(record, arrays)
    announce(result.warnings)
    return result


def imputation_estimator(
    data: TrialData, models: tuple[WorkingModel, ...], fit_on: str, imputations: int = DEFAULT_IMPUTATIONS
) -> Estimator:
    require_time_layers(data, "imputation")
    require_choice("fit_on", fit_on, model_checks.FIT_ON)
    require_whole("imputations", imputations, 1, 1000)
    for e in modelled_endpoints(data):
        if e and data.outcomes[e].terminal:
            raise UnsupportedError(
                f"The imputation method cannot impute the terminal layer '{data.outcomes[e].name}'. "
                "The bayes method can."
            )
    return partial(_estimate, models=models, fit_on=fit_on, imputations=imputations)


def _estimate(
    data: TrialData,
    rng: np.random.Generator,
    *,
    models: tuple[WorkingModel, ...],
    fit_on: str,
    imputations: int,
) -> Estimate:
    fits = model_checks.maximise_all(data, models, [e for e in modelled_endpoints(data) if e], fit_on)
    gaps = Unseen(data, fits).gaps
    followed = np.where(data.status[0].censored, data.status[0].seen_until, data.end)
    draws = {}
    for e, fit in fits.items():
        gap = gaps[e]._replace(end=followed[data.status[e].coarsened])
        draws[e] = fit.select(np.zeros(imputations, dtype=int)).curves(gap).draw(rng)
    estimates = []
    for m in range(imputations if fits else 1):
        outcomes = list(data.outcomes)
        for e, times in draws.items():
            rows, value, event = (
                data.status[e].coarsened,
                outcomes[e].value.copy(),
                np.array(outcomes[e].event),
            )
            event[rows] = np.isfinite(times[m])
            value[rows] = np.where(event[rows], times[m], np.maximum(followed[rows], gaps[e].start))
            outcomes[e] = replace(outcomes[e], value=value, event=event)
        estimates.append(estimate_classical(replace(data, outcomes=tuple(outcomes))))
    tally = Tally(*(part.mean(axis=0) for part in stack([estimate.tally for estimate in estimates])))
    logs = np.array([estimate.log_win_ratio for estimate in estimates])
    # With no wins or no losses in an imputation the geometric mean is degenerate; the pooled counts are not.
    return Estimate(tally, float(logs.mean()), fits) if np.isfinite(logs).all() else Estimate.of(data, tally, fits)
