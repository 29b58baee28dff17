"""The win ratio against the horizon."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.errors import Caution, InputError, announced, require_number
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.results.data_warnings import remarks_on_data
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.running import track
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.trial.specification.layers import Layer, Measured
from bayes_pwr.trial.trial import Trial


def vary_horizon(posterior: Posterior, horizons: Sequence[float] | None = None) -> Sensitivity:
    """Run the whole analysis again at other horizons.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.
    horizons : list of float, optional
        By default they run from a quarter of the main horizon up to it, or with visits are each of their times.

    Returns
    -------
    Sensitivity
        The tables are "horizons", and "layers", which has the net benefit of each layer and of all at each horizon.
    """
    main = MainAnalysis(posterior)
    cohort = main.analysis.cohort
    settings = main.analysis.settings
    main.require_support("vary_horizon")
    if horizons is None:
        horizons = _default_horizons(cohort)
    horizons = list(horizons)
    if not horizons:
        raise InputError("Give at least one horizon.")
    for horizon in horizons:
        require_number("A horizon", horizon, above=0)
    grid = sorted(set(map(float, horizons)))

    rows = []
    posteriors = {}
    remarks: list[str] = []
    if settings.has_prior:
        remarks.append("The main analysis's prior on the win ratio is applied at every horizon.")
    for horizon in track(grid, len(grid), settings.label("Other horizons")):
        try:
            trial, analysis = _analysed_at(main, horizon)
            data_remarks = remarks_on_data(trial, settings.history)
            if analysis.decides_no_pair:
                raise InputError("No pair is decided by then.")
            weighted = analysis.weigh()
            _, sampler_warnings = diagnose(analysis)
            faults = [*sampler_warnings, *data_remarks.cautions]
        except InputError as error:
            weighted = None
            faults = [Caution("rerun_refused", str(error))]
        remarks += main.new_warnings(f"Horizon {cohort.span(horizon)}", faults)
        rows.append({"horizon": horizon} | main.row(weighted))
        posteriors[horizon] = weighted
    tables = {"horizons": pd.DataFrame(rows), "layers": main.net_benefits("horizon", posteriors, with_total=True)}
    return announced(main.result("horizon", tables, remarks))


def _analysed_at(main: MainAnalysis, horizon: float) -> tuple[Trial, Analysis]:
    """The trial read to another horizon, and its analysis."""
    if horizon == main.analysis.cohort.horizon:
        return main.trial, main.analysis
    layers = [_layer_at(layer, horizon) for layer in main.trial.layers]
    trial = main.trial.replace(horizon=horizon, layers=layers)
    analysis = main.analysis.refitted(trial.cohort)
    # A rerun would skip the unweighted tally, which tells whether any pair is decided.
    return trial, replace(analysis, rerun=False)


def _layer_at(layer: Layer, horizon: float) -> Layer:
    """The layer in a trial with another horizon.

    It keeps its own horizon while that is the earlier. A score without visits has no other.
    """
    measured_once = isinstance(layer, Measured) and not layer.visits
    ends_later = layer.horizon is not None and layer.horizon > horizon
    if ends_later and not measured_once:
        return replace(layer, horizon=None)
    return layer


def _default_horizons(cohort: Cohort) -> list[float]:
    """Eighths of the main horizon; or with scores, the visits from the time by which each has been measured."""
    schedules = [endpoint.visits for endpoint in cohort.endpoint_data if isinstance(endpoint, Measurement)]
    if not schedules:
        return list(cohort.horizon * np.arange(2, 9) / 8)
    earliest = max(visits[0] for visits in schedules)
    times: set[float] = set()
    for visits in schedules:
        times.update(visits)
    times.add(cohort.horizon)
    return [time for time in times if earliest <= time <= cohort.horizon and np.isfinite(time)]
