"""How often the robust check warns, and the masked `myeloid` trial. Each writes benchmarks/results/NAME.csv.

python benchmarks/robust.py [warnings] [myeloid]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from hard_trials import HardTrial, masked_after_relapse, myeloid

import bayes_pwr as bp
from bayes_pwr.arrays import Floats
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.study import mean_with_error

HERE = Path(__file__).parent
WARNED = ("proportional", "waning", "delayed", "surgery", "leave_after_admission")
ANALYSES = ("flexible, history", "weibull", "classical")


def causes_named(name: str, rng: np.random.Generator) -> Floats:
    check = bp.plugin(HardTrial(name).trials(2000, rng)[0], bootstrap=0).estimate.robust_check
    assert check is not None
    return np.array([bool(check.causes), "flexible" in check.causes, "history" in check.causes], dtype=float)


def warnings() -> pd.DataFrame:
    runner = Runner(200, 1, 2, None, HERE / "checkpoints" / "warnings", True)
    found = runner.run({key: partial(causes_named, name) for key, name in enumerate(WARNED)}, WARNED, 20)
    rows = []
    for name, values in zip(WARNED, found.values(), strict=True):
        shares = {"names_flexible": values[:, 1].mean(), "names_history": values[:, 2].mean()}
        rows.append({"trial": name, "replicates": len(values)} | mean_with_error("warns", values[:, 0]) | shares)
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
    studies = {"warnings": warnings, "myeloid": masking}
    for study in sys.argv[1:] or studies:
        studies[study]().to_csv(HERE / "results" / f"{study}.csv", index=False, float_format="%.5g")
