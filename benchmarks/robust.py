"""How often the robust check warns, and the masked `myeloid` trial. Each writes benchmarks/results/NAME.csv.

python benchmarks/robust.py [warnings] [warnings_scores] [warnings_recording] [myeloid]
"""

import sys
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hard_trials import EFFECTS, HardTrial, masked_after_relapse, myeloid
from recording_trials import ASSESSED, BOUNDED
from score_trials import NAMES, ScoreTrial

import bayes_pwr as bp
from bayes_pwr.arrays import Floats
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.study import mean_with_error

HERE = Path(__file__).parent
SIZE = 2000
WARNED = {
    "warnings": [HardTrial(name, SIZE) for name in (*EFFECTS, "traced")],
    "warnings_scores": [ScoreTrial(name, SIZE) for name in NAMES],
    "warnings_recording": [replace(one, n=SIZE) for one in (ASSESSED[0], BOUNDED[0])],
}
ANALYSES = ("flexible, history", "weibull", "classical")


def checked(generator: Any, rng: np.random.Generator) -> Floats:
    """What the check of the default models names; and their error, and the general models', in the log win ratio."""
    trial, whole = generator.generate(rng)
    check = bp.plugin(trial, bootstrap=0, seed=int(rng.integers(2**31))).estimate.robust_check
    assert check is not None
    errors = np.log([check.planned_win_ratio, check.win_ratio]) - np.log(whole)
    return np.array([bool(check.causes), "flexible" in check.causes, "history" in check.causes, *errors], dtype=float)


def warnings(name: str, generators: Sequence[Any]) -> pd.DataFrame:
    """How often the check warns, and whether the models that it then recommends are the nearer to the truth."""
    runner = Runner(200, 1, 2, None, HERE / "checkpoints" / name, True)
    work = {zlib.crc32(one.name.encode()): partial(checked, one) for one in generators}
    rows = []
    for generator, values in zip(generators, runner.run(work, name, 10).values(), strict=True):
        warned, flexible, history, planned, general = values.T
        row = generator.describe() | {"replicates": len(values)} | mean_with_error("warns", warned)
        row |= {"names_flexible": flexible.mean(), "names_history": history.mean()}
        row |= mean_with_error("planned_percent_bias", 100 * np.expm1(planned))
        row |= mean_with_error("general_percent_bias", 100 * np.expm1(general))
        rows.append(row | {"points_to_the_nearer": int((warned * (np.abs(general) < np.abs(planned))).sum())})
    return pd.DataFrame(rows)


def win_ratios(masked: bool, rng: np.random.Generator) -> Floats:
    """By each analysis; then whether the first passed its sampler checks."""
    trial, seed = myeloid(masked_after_relapse(rng) if masked else None), int(rng.integers(2**31))
    robust = bp.fit(trial, model=bp.Flexible(), history=True, seed=seed, workers=1)
    others = bp.fit(trial, seed=seed, workers=1), bp.classical(trial)
    return np.array([robust.win_ratio, *(result.win_ratio for result in others), robust.estimate.diagnostics.ok])


def masking() -> pd.DataFrame:
    def run(masked: bool, replicates: int) -> Floats:
        runner = Runner(replicates, 1, 2, None, HERE / "checkpoints" / "myeloid", True)
        return runner.run({int(masked): partial(win_ratios, masked)}, ANALYSES, 2)[int(masked)]

    whole, masked = run(False, 4).mean(axis=0), run(True, 50)
    rows = [
        {"analysis": name, "unmasked": whole[k], "masked": masked[:, k].mean()}
        | mean_with_error("percent_off", 100 * (masked[:, k] / whole[k] - 1))
        for k, name in enumerate(ANALYSES)
    ]
    rows[0]["failed_sampler_checks"] = int((masked[:, -1] == 0).sum())
    return pd.DataFrame(rows)


if __name__ == "__main__":
    studies = {name: partial(warnings, name, trials) for name, trials in WARNED.items()} | {"myeloid": partial(masking)}
    for study in sys.argv[1:] or studies:
        studies[study]().to_csv(HERE / "results" / f"{study}.csv", index=False, float_format="%.5g")
