"""Simulation studies: bias, error, coverage, width and rejection of each method in each scenario."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, UnsupportedError, require_choice, require_whole
from bayes_pwr.methods import METHODS
from bayes_pwr.pairs.statistics import log
from bayes_pwr.results.result import Brief
from bayes_pwr.running import taken_by
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.generator import Generator, key_of
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.families.registry import FAMILIES
from bayes_pwr.working_models.sampling.sampler import Sampling

FREQUENTIST = ("classical", "ipcw", "imputation", "plugin", "plugin_cox")
# Enough for an interval's ends, at a fraction of a second a fit.
STUDY_SAMPLING = Sampling(draws=500, chains=2, tune=300)
# What each word after a method's name sets.
_OPTIONS: dict[str, dict[str, Any]] = {
    **{name: {"model": family} for name, family in FAMILIES.items() if "time" in family.kinds},
    "history": {"history": True},
    "reached": {"fit_on": "reached"},
    "standardised": {"estimand": "standardised"},
}


def run_study(
    scenarios: Sequence[Generator],
    *,
    methods: Sequence[str] = FREQUENTIST,
    replicates: int = 1000,
    bootstrap: int = 0,
    pseudo_subjects: float | None = None,
    draws: int = STUDY_SAMPLING.draws,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Measure each method's bias, error and coverage in simulated trials.

    Bias and error are against each trial's oracle ratio. Coverage is of the population ratio.

    Parameters
    ----------
    scenarios : list of Scenario or Design
        The trials to simulate.
    methods : list of str
        Each is a method's name with its options, joined by underscores, such as "plugin_cox" or
        "bayes_piecewise_reached".
    replicates : int
        The number of trials in each scenario.
    bootstrap : int
        The resamples of each trial, which the plug-in, IPCW and imputation need for their coverage.
    pseudo_subjects : float, optional
        As for `fit`. By default it is 0.5, or 0 for a checkpoint that was begun without them.
    draws : int
        A posterior's draws in each of two chains.
    seed, workers, progress
        As for `fit`.
    scheduler : str, optional
        The address of a Dask scheduler to run on.
    checkpoint : str or Path, optional
        A folder from which an interrupted study resumes.

    Returns
    -------
    DataFrame
        A row for each scenario and method. Each measure comes with its Monte Carlo error.

    Examples
    --------
    >>> import bayes_pwr as bp
    >>> study = bp.run_study([bp.Scenario(missing=0.3)], methods=["classical", "plugin"], replicates=20, workers=1)
    >>> study["method"].tolist()
    ['classical', 'plugin']
    """
    require_whole("bootstrap", bootstrap, 0)
    sampling = Sampling(draws, STUDY_SAMPLING.chains, STUDY_SAMPLING.tune)
    analysts = [_Analyst(name, bootstrap, sampling) for name in dict.fromkeys(methods)]
    for scenario in scenarios if isinstance(scenarios, Iterable) else [None]:
        if not hasattr(scenario, "generate"):
            given = type(scenarios if scenario is None else scenario).__name__
            raise InputError(f"`scenarios` must be a list of Scenario or Design objects, and cannot take a {given}.")
    if not analysts or not scenarios:
        raise InputError("A study needs at least one scenario and one method.")
    cells = {key_of(scenario): scenario for scenario in scenarios}
    batch = 20 if bootstrap or any(analyst.method == "bayes" for analyst in analysts) else 250
    # Only a design can have the counts and the second terminal event that 0.1.0 got wrong in these methods.
    affected = any(analyst.method in ("classical", "ipcw") for analyst in analysts)
    corrected = {key for key, cell in cells.items() if affected and isinstance(cell, Design)}
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress, corrected)
    if any(analyst.method == "bayes" for analyst in analysts):
        runner = runner.with_pseudo_subjects(pseudo_subjects)
    work = {key: partial(_replicate, cell, analysts, runner.pseudo_subjects) for key, cell in cells.items()}
    results = runner.run(work, analysts, batch)
    rows = []
    for key, scenario in cells.items():
        truth = scenario.population_win_ratio()
        oracle = results[key][:, 0]
        cell = scenario.describe() | {"population_win_ratio": truth}
        for analyst, values in zip(analysts, np.split(results[key][:, 1:], len(analysts), axis=1), strict=True):
            rows.append(cell | {"method": analyst.name} | _measures(values, oracle, truth))
    table = pd.DataFrame(rows)
    return table if any(analyst.method == "bayes" for analyst in analysts) else table.filter(regex="^(?!working_model)")


@dataclass(frozen=True)
class _Analyst:
    """Its repr identifies a study's checkpoint."""

    name: str
    bootstrap: int
    sampling: Sampling

    def __post_init__(self) -> None:
        require_choice("A study's method", self.method, list(METHODS))
        choices = [word for word, options in _OPTIONS.items() if taken_by(METHODS[self.method].run, options)]
        choices += ["interaction"] if choices else []
        for option in self.options:
            require_choice(f"An option of the {self.method} method", option, choices)
        if len(set(self.options) & set(FAMILIES)) > 1:
            raise InputError(f"The method '{self.name}' names two working models. Keep one.")

    @property
    def method(self) -> str:
        return self.name.split("_")[0]

    @property
    def options(self) -> list[str]:
        return self.name.split("_")[1:]

    def __call__(self, trial: Trial, seed: int, pseudo_subjects: float) -> Brief:
        options: dict[str, Any] = {"model": None, "fit_on": "all", "history": False, "estimand": "conditional"}
        options |= {"bootstrap": self.bootstrap, "seed": seed, "pseudo_subjects": pseudo_subjects}
        for word in self.options:
            options |= _OPTIONS.get(word, {})
        if "interaction" in self.options:
            trial = trial.replace(covariates=[*trial.specification.plan.covariates, "arm:risk"])
        method = METHODS[self.method]
        trial = trial if self.method == "bayes" else trial.alone
        return method.brief(trial, **taken_by(method.run, options | asdict(self.sampling)))


def _replicate(
    scenario: Generator, analysts: Sequence[_Analyst], pseudo_subjects: float, rng: np.random.Generator
) -> Floats:
    """The trial's oracle ratio, then each analyst's brief."""
    trial, oracle = scenario.generate(rng)
    seed = int(rng.integers(2**31))
    values = [oracle]
    for analyst in analysts:
        try:
            values += analyst(trial, seed, pseudo_subjects)
        except UnsupportedError:
            raise
        except (InputError, np.linalg.LinAlgError):
            values += Brief()
    return np.array(values, dtype=float)


def mean_with_error(name: str, values: Floats) -> dict[str, float]:
    """The mean under this name, and its Monte Carlo error under the name with `_mc_error`."""
    if len(values) < 2 or not np.isfinite(values).all():
        return {name: np.inf if np.isinf(values).any() else np.nan, f"{name}_mc_error": np.nan}
    return {name: float(values.mean()), f"{name}_mc_error": float(values.std(ddof=1) / np.sqrt(len(values)))}


def _measures(values: Floats, oracle: Floats, truth: float) -> dict[str, float]:
    briefs = pd.DataFrame(values, columns=Brief._fields)
    estimate = np.exp(briefs["estimate"].to_numpy())
    usable = np.isfinite(briefs["estimate"].to_numpy()) & np.isfinite(log(oracle))
    error = estimate[usable] - oracle[usable]
    target = np.log(truth)
    lower, upper = briefs[["lower", "upper"]].dropna(subset="lower").to_numpy().T
    step_lower, step_upper = briefs[["working_model_lower", "working_model_upper"]].dropna().to_numpy().T
    return {
        "replicates": len(values),
        "failed": int(np.isnan(estimate).sum()),
        "infinite": int((~usable & ~np.isnan(estimate)).sum()),
        "flagged": int(briefs["flagged"].sum()),
        **mean_with_error("percent_bias", 100 * error / oracle[usable]),
        **mean_with_error("mse", error**2),
        **mean_with_error("coverage", (lower <= target) & (target <= upper)),
        **mean_with_error("log_width", np.subtract(upper, lower, where=upper > lower, out=np.zeros(len(upper)))),
        **mean_with_error("rejection", (lower > 0) | (upper < 0)),
        **mean_with_error("favours_treatment", lower > 0),
        **mean_with_error("working_model_coverage", (step_lower <= target) & (target <= step_upper)),
    }
