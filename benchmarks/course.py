"""The time in favour and the curves over time, on the hard trials. Each study writes benchmarks/results/NAME.csv.

python benchmarks/course.py [--workers N] [NAME ...]
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hard_trials import EFFECTS, HardTrial
from named_studies import run_named

import bayes_pwr as bp
from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.course_plan import CoursePlan
from bayes_pwr.errors import held_warnings
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.course import course_of
from bayes_pwr.posterior.settings import Settings
from bayes_pwr.results.course_intervals import simultaneous_band
from bayes_pwr.results.intervals import median_and_limits
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.study import STUDY_SAMPLING, mean_with_error
from bayes_pwr.working_models.families.registry import assign

CHECKPOINTS = Path(__file__).parent / "checkpoints"
TRIALS = 500
PARTS = ("death", "second layer", "all layers")
BOTH: dict[str, Any] = {"time_in_favour": True, "over_time": True}


def with_total(by_layer: Floats) -> Floats:
    """The two layers along the last axis, and then their sum."""
    return np.concatenate([by_layer, by_layer.sum(axis=-1, keepdims=True)], axis=-1)


def limits(trial: HardTrial, rng: np.random.Generator) -> Floats:
    """One trial's time in favour, (3, parts), and then its bands, (parts, 2, times), laid end to end."""
    cohort = trial.trials(trial.n, rng)[0].cohort
    seed = int(rng.integers(2**31))
    settings = Settings(
        assign(cohort, bp.Flexible()), "all", "conditional", None, None, STUDY_SAMPLING, seed, 1, False, True
    )
    course = course_of(Analysis.fit(cohort, settings), CoursePlan.of(cohort, **BOTH))
    curves = with_total(course.over_time[:, 0] - course.over_time[:, 1])  # (draws, times, parts)
    bands = [simultaneous_band(curves[..., k], 0.95) for k in range(len(PARTS))]
    return np.r_[median_and_limits(with_total(course.in_favour), 0.95).ravel(), np.ravel(bands)]


def truth(trial: HardTrial) -> tuple[Floats, Floats]:
    """The time in favour, (parts,), and the curves, (parts, times), from 2 million subjects with nothing hidden."""
    in_favour = []
    curves = []
    for seed in range(20):
        with held_warnings():
            result = bp.plugin(trial.trials(100_000, np.random.default_rng(seed))[1], bootstrap=0, **BOTH)
        in_favour.append(result.time_in_favour()["estimate"])
        curves.append(result.over_time()["estimate"].to_numpy().reshape(len(PARTS), -1))
    return np.mean(in_favour, axis=0), np.mean(curves, axis=0)


def coverage(name: str, workers: int) -> pd.DataFrame:
    """Flexible models with history, on one hard trial."""
    trial = HardTrial(name)
    runner = Runner(TRIALS, 1, workers, None, CHECKPOINTS / f"course_{name}", False)
    (found,) = runner.run({1: partial(limits, trial)}, name, 20).values()
    estimate, lower, upper = np.moveaxis(found[:, :9].reshape(-1, 3, len(PARTS)), 1, 0)
    bands = found[:, 9:].reshape(TRIALS, len(PARTS), 2, -1)
    in_favour, curves = truth(trial)
    in_band = ((bands[:, :, 0] <= curves) & (curves <= bands[:, :, 1])).all(axis=2)
    rows = []
    for k, part in enumerate(PARTS):
        row: dict[str, Any] = {"trial": name, "part": part, "months_in_favour": in_favour[k]}
        row |= mean_with_error("bias", estimate[:, k] - in_favour[k])
        row |= mean_with_error("coverage", 100.0 * ((lower[:, k] < in_favour[k]) & (in_favour[k] < upper[:, k])))
        rows.append(row | mean_with_error("band_coverage", 100.0 * in_band[:, k]))
    return pd.DataFrame(rows)


def speed(workers: int) -> pd.DataFrame:
    """The seconds of a whole `fit` without and with both: the least of three, after a first."""

    def seconds(trial: bp.Trial, **options: Any) -> float:
        start = time.perf_counter()
        with held_warnings():
            bp.fit(trial, workers=workers, **options)
        return time.perf_counter() - start

    rows = []
    for name, n in (("proportional", 1000), ("traced", 1000), ("proportional", 10_000)):
        trial, _ = HardTrial(name).trials(n, np.random.default_rng(1))
        times = np.array([[seconds(trial), seconds(trial, **BOTH)] for _ in range(4 if n == 1000 else 2)])
        without, with_both = times[1:].min(axis=0)
        rows.append({"trial": name, "n": n, "without": without, "with_both": with_both, "ratio": with_both / without})
    return pd.DataFrame(rows)


STUDIES: dict[str, Callable[[int], pd.DataFrame]] = {
    f"course_{name}": partial(coverage, name) for name in (*EFFECTS, "traced")
}
STUDIES["course_speed"] = speed

if __name__ == "__main__":
    run_named(STUDIES, __doc__)
