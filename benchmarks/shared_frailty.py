"""The shared frailty, and `history`, each under its own truth and the other's. Each study writes results/NAME.csv.

python benchmarks/shared_frailty.py [--workers N] [NAME ...]
"""

import time
import zlib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from further_models import AN_EFFECT, ARMS, LIKELY, RANKED_DRAWS, summary_of_intervals, uniformity
from named_studies import run_named

import bayes_pwr as bp
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import held_warnings
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.settings import Settings
from bayes_pwr.prediction.shared_frailty import shared_task
from bayes_pwr.results.intervals import median_and_limits
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.study import STUDY_SAMPLING, mean_with_error
from bayes_pwr.working_models.families.registry import assign
from bayes_pwr.working_models.graph import Graph
from bayes_pwr.working_models.sampling.sampler import sample_posterior, sample_prior

CHECKPOINTS = Path(__file__).parent / "checkpoints"
TRIALS = 1000
SUBJECTS = 400
CALIBRATIONS = 500
EXTREME = ("strong frailty", "a jump")
LARGE_TRIALS = 20
LARGE_TRIAL = 3000
MOST_ADMISSIONS = 30
DATES = [f"admission_{k}" for k in range(MOST_ADMISSIONS)]
DEATH = bp.TimeToEvent("death", time="time", status="died", terminal=True)
DATED = bp.Count("admissions", times=DATES, exposure="time", better="lower")
TOTAL = bp.Count("admissions", column="admissions", exposure="time", better="lower")
ANALYSES: dict[str, dict[str, bool]] = {
    "independent": {},
    "history": {"history": True},
    "shared frailty": {"shared_frailty": True},
}


def first_event(rate_after: Floats, dates: Floats, rng: np.random.Generator, shape: float = 1.0) -> Floats:
    """An event whose hazard, on the clock t ** shape, is `rate_after` (subjects, dates + 1) so many of the dates."""
    edges = np.pad(dates**shape, ((0, 0), (1, 1)), constant_values=(0, np.inf))
    in_each_state = edges[:, :-1] + rng.exponential(size=rate_after.shape) / rate_after
    state = (in_each_state < edges[:, 1:]).argmax(axis=1)
    return in_each_state[np.arange(len(dates)), state] ** (1 / shape)


def simulate(truth: str, n: int, rng: np.random.Generator, complete: bool = False) -> pd.DataFrame:
    """Death and admissions. A treated subject leaves six times as fast once they have been admitted.

    Under the "frailty", one log-normal effect with an SD of 0.9 drives both. Under "history", admissions have a
    frailty of their own, and the hazard of death is multiplied by 3 at the first and by 1.5 as they double.
    In the two that are `EXTREME`, they leave twenty times as fast. The "strong frailty" has an SD of 1.5. Under "a
    jump", admissions have no frailty, and the first multiplies the hazard of death by 10.
    """
    arm = np.arange(n) % 2
    so_far = np.arange(MOST_ADMISSIONS + 1)
    if truth in ("frailty", "strong frailty"):
        sd = 0.9 if truth == "frailty" else 1.5
        frailty = rng.lognormal(-(sd**2) / 2, sd, n)
        hazard_ratio = np.outer(frailty, np.ones(len(so_far)))
    elif truth == "a jump":
        frailty = np.ones(n)
        hazard_ratio = np.tile(np.where(so_far > 0, 10, 1) / 4, (n, 1))
    else:
        frailty = rng.gamma(4, 1 / 4, n)
        hazard_ratio = np.tile(np.where(so_far > 0, 3 * 1.5 ** np.log2(np.maximum(so_far, 1)), 1) / 2, (n, 1))
    gaps = rng.exponential(size=(n, MOST_ADMISSIONS)) / (1.5 * frailty * np.exp(-0.3 * arm))[:, None]
    dates = gaps.cumsum(axis=1)
    death = first_event(0.35 * np.exp(-0.2 * arm)[:, None] * hazard_ratio, dates, rng, shape=1.2)
    faster = 20.0 if truth in EXTREME else 6.0
    leaves = first_event(0.2 * faster ** np.outer(arm, so_far > 0), dates, rng)
    leaves = np.ones(n) if complete else np.minimum(leaves, 1.0)

    followed = np.minimum(death, leaves)
    was_seen = dates < followed[:, None]
    frame = pd.DataFrame({"arm": arm, "time": followed, "died": death < leaves, "admissions": was_seen.sum(axis=1)})
    return frame if complete else frame.join(pd.DataFrame(np.where(was_seen, dates, np.nan), columns=DATES))


def intervals(truth: str, rng: np.random.Generator, n: int = SUBJECTS) -> Floats:
    """(analyses, 4): the log win ratio with its limits, and whether the sampler diverged, in one trial."""
    cohort = bp.Trial(simulate(truth, n, rng), **ARMS, layers=[DEATH, DATED]).cohort
    seed = int(rng.integers(2**31))
    settings = Settings(assign(cohort, None), "all", "conditional", None, None, STUDY_SAMPLING, seed, 1, False)
    rows = []
    for options in ANALYSES.values():
        analysis = replace(Analysis.fit(cohort, replace(settings, **options)), rerun=True)
        rows.append([*median_and_limits(analysis.batch().log_win_ratio, 0.95), analysis.diverged])
    return np.array(rows)


def true_log_win_ratio(truth: str) -> float:
    """From sixteen complete trials of a quarter of a million."""
    logs = []
    for seed in range(16):
        frame = simulate(truth, 250_000, np.random.default_rng(seed), complete=True)
        with held_warnings():
            logs.append(np.log(bp.plugin(bp.Trial(frame, **ARMS, layers=[DEATH, TOTAL]), bootstrap=0).win_ratio))
    return float(np.mean(logs))


def bias_and_coverage(workers: int) -> pd.DataFrame:
    """Each analysis under each truth."""
    keys = {truth: zlib.crc32(truth.encode()) for truth in ("frailty", "history")}
    runner = Runner(TRIALS, 1, workers, None, CHECKPOINTS / "shared_frailty", False)
    found = runner.run({key: partial(intervals, truth) for truth, key in keys.items()}, "shared frailty", 20)
    rows = []
    for truth, key in keys.items():
        log_win_ratio = true_log_win_ratio(truth)
        for k, analysis in enumerate(ANALYSES):
            rows.append({"truth": truth, "analysis": analysis} | summary_of_intervals(found[key][:, k], log_win_ratio))
    return pd.DataFrame(rows)


def errors_in_a_large_trial(truth: str, rng: np.random.Generator) -> Floats:
    """Each analysis's log win ratio, less that of the same subjects had nobody left."""
    had_nobody_left = simulate(truth, LARGE_TRIAL, deepcopy(rng), complete=True)
    with held_warnings():
        complete = bp.plugin(bp.Trial(had_nobody_left, **ARMS, layers=[DEATH, TOTAL]), bootstrap=0)
    return intervals(truth, rng, LARGE_TRIAL)[:, 0] - np.log(complete.win_ratio)


def where_they_fail(workers: int) -> pd.DataFrame:
    """The bias under extreme truths. Each trial is set against its own complete data, so a few are enough."""
    keys = {truth: zlib.crc32(truth.encode()) for truth in EXTREME}
    runner = Runner(LARGE_TRIALS, 1, workers, None, CHECKPOINTS / "shared_frailty_extremes", False)
    found = runner.run({key: partial(errors_in_a_large_trial, truth) for truth, key in keys.items()}, "extremes", 5)
    rows = []
    for truth, key in keys.items():
        for analysis, errors in zip(ANALYSES, found[key].T, strict=True):
            rows.append(
                {"truth": truth, "analysis": analysis} | mean_with_error("percent_bias", 100 * np.expm1(errors))
            )
    return pd.DataFrame(rows)


CALIBRATED = {
    "death": bp.Weibull(**LIKELY, hazard_ratio=AN_EFFECT),
    "admissions": bp.NegativeBinomial(rate_ratio=AN_EFFECT),
}
RANKED = ("treatment", "shape", "frailty")


def graph_of(frame: pd.DataFrame) -> Graph:
    """The model whose calibration is checked, of these data."""
    cohort = bp.Trial(frame, **ARMS, layers=[DEATH, TOTAL]).cohort
    ((model, training),) = shared_task(cohort, assign(cohort, CALIBRATED), [0, 1]).values()
    return model.graph(training)


def from_the_priors(rng: np.random.Generator) -> dict[int, Any]:
    """Each layer's fit at one draw from the priors, which do not depend on the data."""
    graph = graph_of(simulate("frailty", 200, np.random.default_rng(1)))
    return sample_prior(graph, 2, int(rng.integers(2**31))).select(slice(1)).fitted_together(1)


def ranked_parameters(fits: dict[int, Any]) -> dict[str, Floats]:
    """The parameters whose ranks are kept."""
    named = {f"{fit.name}: {name}": draws for fit in fits.values() for name, draws in fit.reported().items()}
    return {name: draws for name, draws in named.items() if any(word in name for word in RANKED)}


def ranks(rng: np.random.Generator) -> Floats:
    """For each parameter, the rank of a draw from the priors among the posterior's of the data that it generated."""
    n = 200
    arm = np.arange(n) % 2
    x = (arm - 0.5)[:, None]
    # A trial must be one that can be read. Choosing by the data alone leaves the ranks uniform.
    while True:
        truth = from_the_priors(rng)
        death, admissions = truth[0], truth[1]
        variance = death.sharing.variance[0]
        frailty = np.maximum(rng.gamma(1 / variance, variance, n), 1e-30)
        hazard = frailty ** death.power[0] * death.intensity.cumulative(death.parameters["beta"], x, np.ones(n))[0]
        dies = (rng.exponential(size=n) / hazard) ** (1 / death.parameters["shape"][0])
        leaves = rng.uniform(0.3, 1, n)
        followed = np.minimum(dies, leaves)
        count = rng.poisson(frailty * admissions.intensity.cumulative(admissions.parameters["beta"], x, followed)[0])
        if count.max() < 100 and followed.min() > 1e-9:
            break

    frame = pd.DataFrame({"arm": arm, "time": followed, "died": dies < leaves, "admissions": count})
    fit = sample_posterior(graph_of(frame), STUDY_SAMPLING, int(rng.integers(2**31)), workers=1)
    kept = np.linspace(0, fit.n_draws - 1, RANKED_DRAWS).astype(int)
    pairs = zip(ranked_parameters(fit.fitted_together(1)).values(), ranked_parameters(truth).values(), strict=True)
    return np.array([(draws[kept] < true).sum() for draws, true in pairs], dtype=float)


def calibration(workers: int) -> pd.DataFrame:
    """Simulation-based calibration. The data are drawn here, with a frailty for each subject, and not by the model."""
    runner = Runner(CALIBRATIONS, 1, workers, None, CHECKPOINTS / "shared_frailty_calibration", False)
    (found,) = runner.run({1: ranks}, "calibration", 25).values()
    parameters = ranked_parameters(from_the_priors(np.random.default_rng(1)))
    return pd.DataFrame(
        [{"parameter": name} | uniformity(rank) for name, rank in zip(parameters, found.T, strict=True)]
    )


def speed(workers: int) -> pd.DataFrame:
    """The seconds of a whole `fit` of 1,000 subjects with and without it: the least of three, after a first."""
    trial = bp.Trial(simulate("frailty", 1000, np.random.default_rng(1)), **ARMS, layers=[DEATH, DATED])

    def seconds(**options: Any) -> float:
        start = time.perf_counter()
        with held_warnings():
            bp.fit(trial, workers=workers, **options)
        return time.perf_counter() - start

    rows = []
    for name, model in {"default": None, "flexible": bp.Flexible()}.items():
        times = np.array([[seconds(model=model), seconds(model=model, shared_frailty=True)] for _ in range(4)])
        without, shared = times[1:].min(axis=0)
        rows.append({"models": name, "without": without, "shared": shared, "ratio": shared / without})
    return pd.DataFrame(rows)


STUDIES: dict[str, Callable[[int], pd.DataFrame]] = {
    "shared_frailty": bias_and_coverage,
    "shared_frailty_extremes": where_they_fail,
    "shared_frailty_calibration": calibration,
    "shared_frailty_speed": speed,
}

if __name__ == "__main__":
    run_named(STUDIES, __doc__)
