"""Simulation studies: bias, error, coverage, width and rejection of each method in each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, UnsupportedError, require_choice, require_whole
from bayes_pwr.inference import decomposition
from bayes_pwr.inference.analysis import Analysis, Settings
from bayes_pwr.inference.bootstrap import Estimator, estimate_with_bootstrap
from bayes_pwr.inference.classical import log_sd, tally_with_covariance
from bayes_pwr.inference.imputation import imputation_estimator
from bayes_pwr.inference.ipcw import ipcw_estimator
from bayes_pwr.inference.plugin import plugin_estimator
from bayes_pwr.inference.record import INTERVAL
from bayes_pwr.pairs.statistics import log, quantiles
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.generator import Generator, key_of
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.families import FAMILIES, assign
from bayes_pwr.working.prior import Z95
from bayes_pwr.working.sampler import Sampling

FREQUENTIST = ("classical", "ipcw", "imputation", "plugin", "plugin_cox")
# Enough for an interval's ends, at a fraction of a second a fit.
STUDY_SAMPLING = Sampling(draws=500, chains=2, tune=300)
_MODELLED = ("weibull", "piecewise", "reached", "interaction")
_OPTIONS = {
    "classical": (), "ipcw": (), "imputation": _MODELLED, "plugin": (*_MODELLED, "cox"),
    "bayes": (*_MODELLED, "standardised"),
}  # fmt: skip
# Per method and trial: the log win ratio and its limits, whether a fit was separated or diverged,
# and the limits of the working-model uncertainty.
_ESTIMATE, _LOWER, _UPPER, _FLAGGED, _STEP_LOWER, _STEP_UPPER = range(6)


def run_study(
    scenarios: Sequence[Generator],
    *,
    methods: Sequence[str] = FREQUENTIST,
    replicates: int = 1000,
    bootstrap: int = 0,
    draws: int = STUDY_SAMPLING.draws,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """A row per `Scenario` or `Design` and method, each measure with its Monte Carlo error.

    A method is its name with options joined by underscores, such as "plugin_cox" or
    "bayes_piecewise_reached". Bias and error are against each trial's oracle ratio; coverage is of the
    population ratio. A `checkpoint` folder lets an interrupted study resume; `scheduler` is a Dask address.
    """
    require_whole("bootstrap", bootstrap, 0)
    sampling = Sampling(draws, STUDY_SAMPLING.chains, STUDY_SAMPLING.tune)
    analysts = [_Analyst(name, bootstrap, sampling) for name in dict.fromkeys(methods)]
    if not analysts or not scenarios:
        raise InputError("A study needs at least one scenario and one method.")
    cells = {key_of(scenario): scenario for scenario in scenarios}
    batch = 20 if bootstrap or any(analyst.method == "bayes" for analyst in analysts) else 250
    # Only a design can have the counts and the second terminal event that 0.1.0 got wrong in these methods.
    affected = any(analyst.method in ("classical", "ipcw") for analyst in analysts)
    corrected = {key for key, cell in cells.items() if affected and isinstance(cell, Design)}
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress, corrected)
    results = runner.run({key: partial(_replicate, cell, analysts) for key, cell in cells.items()}, analysts, batch)
    rows = []
    for key, scenario in cells.items():
        truth, oracle = scenario.population_win_ratio(), results[key][:, 0]
        cell = scenario._describe() | {"population_win_ratio": truth}
        for analyst, values in zip(analysts, np.split(results[key][:, 1:], len(analysts), axis=1), strict=True):
            rows.append(cell | {"method": analyst.name} | _measures(values, oracle, truth))
    table = pd.DataFrame(rows)
    return table if any(analyst.method == "bayes" for analyst in analysts) else table.filter(regex="^(?!working_model)")


@dataclass(frozen=True)
class _Analyst:
    name: str
    bootstrap: int
    sampling: Sampling

    def __post_init__(self) -> None:
        require_choice("A study's method", self.method, list(_OPTIONS))
        for option in self.options:
            require_choice(f"An option of the {self.method} method", option, _OPTIONS[self.method])
        if len(set(self.options) & set(FAMILIES)) > 1:
            raise InputError(f"The method '{self.name}' names two working models. Keep one.")

    @property
    def method(self) -> str:
        return self.name.split("_")[0]

    @property
    def options(self) -> list[str]:
        return self.name.split("_")[1:]

    def __call__(self, trial: Trial, seed: int) -> Floats:
        values = np.full(6, np.nan)
        if "interaction" in self.options:
            trial = trial.replace(covariates=[*trial._arguments["covariates"], "arm:risk"])
        data, fit_on = trial._data, "reached" if "reached" in self.options else "all"
        models = assign(data, next((FAMILIES[option] for option in self.options if option in FAMILIES), None))
        if self.method == "bayes":
            estimand = "standardised" if "standardised" in self.options else "conditional"
            analysis = Analysis.sample(
                trial, Settings(models, fit_on, estimand, None, None, self.sampling, seed, 1, False)
            )
            values[:3] = quantiles(analysis.batch().log_win_ratio(data.sizes), (0.5, *INTERVAL))
            values[_FLAGGED] = any(analysis.divergences.values())
            # With other kinds of layer this would cost more than the posterior itself.
            if estimand == "conditional" and all(outcome.kind == "time" for outcome in data.outcomes):
                values[_STEP_LOWER:] = quantiles(decomposition.working_model_draws(analysis), INTERVAL)
        elif self.method == "classical":
            tally, covariance = tally_with_covariance(data)
            estimate, half_width = tally.log_win_ratio(data.sizes), Z95 * log_sd(tally, covariance, data.sizes)
            values[:3] = estimate, estimate - half_width, estimate + half_width
        else:
            build = plugin_estimator if self.method == "plugin" else imputation_estimator
            estimator: Estimator = ipcw_estimator(data) if self.method == "ipcw" else build(data, models, fit_on)
            if self.bootstrap:
                point, record, _ = estimate_with_bootstrap(
                    trial, self.method, estimator, self.bootstrap, seed, 1, False
                )
                values[[_LOWER, _UPPER]] = log(np.array([record["win_ratio"]["lower"], record["win_ratio"]["upper"]]))
            else:
                point = estimator(data, np.random.default_rng(seed))
            values[[_ESTIMATE, _FLAGGED]] = (
                point.log_win_ratio,
                any(fit.limiting for fit in point.fits.values()),
            )
        return values


def _replicate(scenario: Generator, analysts: Sequence[_Analyst], rng: np.random.Generator) -> Floats:
    values = np.full(1 + 6 * len(analysts), np.nan)
    trial, values[0] = scenario._generate(rng)
    seed = int(rng.integers(2**31))
    for place, analyst in enumerate(analysts):
        try:
            values[1 + 6 * place : 7 + 6 * place] = analyst(trial, seed)
        except UnsupportedError:
            raise
        except (InputError, np.linalg.LinAlgError):
            continue
    return values


def mean_with_error(name: str, values: Floats) -> dict[str, float]:
    if len(values) < 2 or not np.isfinite(values).all():
        return {name: np.inf if np.isinf(values).any() else np.nan, f"{name}_mc_error": np.nan}
    return {name: float(values.mean()), f"{name}_mc_error": float(values.std(ddof=1) / np.sqrt(len(values)))}


def _measures(values: Floats, oracle: Floats, truth: float) -> dict[str, float]:
    estimate = np.exp(values[:, _ESTIMATE])
    usable = np.isfinite(values[:, _ESTIMATE]) & np.isfinite(log(oracle))
    error, target = estimate[usable] - oracle[usable], np.log(truth)
    lower, upper = values[~np.isnan(values[:, _LOWER])][:, [_LOWER, _UPPER]].T
    step_lower, step_upper = values[~np.isnan(values[:, _STEP_LOWER]), _STEP_LOWER:].T
    return {
        "replicates": len(values),
        "failed": int(np.isnan(estimate).sum()),
        "infinite": int((~usable & ~np.isnan(estimate)).sum()),
        "flagged": int(np.nansum(values[:, _FLAGGED])),
        **mean_with_error("percent_bias", 100 * error / oracle[usable]),
        **mean_with_error("mse", error**2),
        **mean_with_error("coverage", (lower <= target) & (target <= upper)),
        **mean_with_error("log_width", np.subtract(upper, lower, where=upper > lower, out=np.zeros(len(upper)))),
        **mean_with_error("rejection", (lower > 0) | (upper < 0)),
        **mean_with_error("working_model_coverage", (step_lower <= target) & (target <= step_upper)),
    }
