"""The table in docs/performance.md. Run it on an idle machine; it takes about five minutes.

python benchmarks/speed.py HF_ACTION_FILE
"""

import compileall
import dataclasses
import multiprocessing
import platform
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from literal import literal_win_ratio

import bayes_pwr as bp
from bayes_pwr.frequentist.plugin import plugin_estimator
from bayes_pwr.posterior.analysis import Analysis, Settings
from bayes_pwr.working.families import assign
from bayes_pwr.working.sampler import Sampling

HERE = Path(__file__).parent
MODELS = HERE.parent / "models"
SIZES = (1_000, 10_000, 100_000)
warnings.simplefilter("ignore", bp.AnalysisWarning)


def seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Median times after a warm-up, taking turns so that a slow spell of the machine hits all alike."""
    times = np.empty((repeats + 1, len(works)))
    for turn in range(repeats + 1):
        for k, work in enumerate(works):
            started = time.perf_counter()
            work()
            times[turn, k] = time.perf_counter() - started
    return [median(column) for column in times[1:].T]


def python(*arguments: object) -> Callable[[], object]:
    return partial(subprocess.run, [sys.executable, *map(str, arguments)], check=True, capture_output=True)


def simulated(n: int) -> bp.Trial:
    return bp.Scenario(n=n, missing=0.2, dropout=0.2).simulate()


def row(measure: str, result: str, target: str) -> None:
    print(f"| {measure} | {result} | {target} |", flush=True)


def scaling(measure: str, times: list[float]) -> None:
    shown = ", ".join(f"{1000 * value:.3g}" for value in times)
    row(
        f"{measure} at n = 1,000, 10,000, 100,000",
        f"{shown} ms (× {times[1] / times[0]:.1f}, × {times[2] / times[1]:.1f})",
        "× 13 a step",
    )


def full_posterior(margin: float, robust: bool) -> tuple[float, float]:
    """Seconds and peak gigabytes, in a process of its own, with PyMC's import and compilation."""
    trial = simulated(10_000)
    trial = trial.replace(layers=[dataclasses.replace(layer, margin=margin) for layer in trial.layers])
    started = time.perf_counter()
    bp.fit(trial, model=bp.Flexible() if robust else None, history=robust)
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def main(hf_action: str) -> None:
    compileall.compile_dir(HERE.parent / "bayes_pwr", quiet=1)
    print(
        f"Python {platform.python_version()}, {multiprocessing.cpu_count()} cores\n\n"
        "| Measure | Result | Target |\n|---|---|---|"
    )
    # First, while this process is small: a child's peak memory starts from its parent's.
    for options, label, target in (
        ((0, False), "", "60 s, 1.5 GB"),
        ((0, True), ", flexible with history", "× 3 the row above, 2 GB"),
        ((0.25, False), ", margins on both layers", "3 minutes"),
    ):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row(
                f"Full posterior at n = 10,000{label}",
                "{:.0f} s, {:.2f} GB".format(*pool.apply(full_posterior, options)),
                target,
            )

    command, plan = partial(python, "-m", "bayes_pwr"), MODELS / "hf_action.toml"
    row("`--help`", "{:.2f} s".format(*seconds(command("--help"))), "0.5 s")
    checks = seconds(command("check", plan, "--data", hf_action), command("check", MODELS / "pbc.toml"))
    row("`check` of HF-ACTION, and of PBC", "{:.2f} s, {:.2f} s".format(*checks), "about 1 s")
    ours, bare = seconds(command("analyze", plan, "--data", hf_action), python(HERE / "bare_weibull.py"), repeats=3)
    row(
        "`analyze` of HF-ACTION, against one bare PyMC layer",
        f"{ours:.1f} s, {bare:.1f} s (× {ours / bare:.2f})",
        "× 1.5",
    )

    trial = bp.read_plan(plan, data=hf_action).trial()
    refits = seconds(*(partial(bp.plugin, trial, model=model, bootstrap=300) for model in (bp.Weibull(), bp.Cox())))
    row("HF-ACTION plug-in with 300 refits: Weibull, Cox", "{:.2f} s, {:.2f} s".format(*refits), "1 s")

    trials = [simulated(n) for n in SIZES]
    plugins = seconds(*(partial(bp.plugin, trial, bootstrap=0) for trial in trials), repeats=9)
    scaling("Plug-in", plugins)
    started = time.perf_counter()
    gap = abs(literal_win_ratio(trials[1]) - bp.plugin(trials[1], bootstrap=0).win_ratio)
    literal = time.perf_counter() - started
    estimator = plugin_estimator(trials[1].cohort, None, "all", False)
    (alone,) = seconds(partial(estimator, trials[1].cohort, np.random.default_rng(1)))
    times = f"× {literal / plugins[1]:.0f}, or × {literal / alone:.0f} without the plug-in's checks"
    result = f"{literal:.1f} s ({times}); the ratios differ by {gap:.0e}"
    row("Literal pair-by-pair matrices at n = 10,000", result, "× 100 the plug-in")

    settings = Settings(
        assign(trial.cohort, None), "all", "conditional", None, None, Sampling(100, 2, 100), 1, 1, False
    )
    analyses = [Analysis.fit(trial.cohort, settings) for trial in trials]
    draws = seconds(*(partial(analysis.draw, np.arange(200), 1) for analysis in analyses))
    scaling("One posterior draw", [total / 200 for total in draws])


if __name__ == "__main__":
    main(sys.argv[1])
