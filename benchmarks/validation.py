"""The long studies behind docs/validation.md. Each writes benchmarks/results/NAME.csv and can resume.

python benchmarks/validation.py [NAME ...]
"""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_pwr as bp

HERE = Path(__file__).parent
RATES = (0, 0.1, 0.2, 0.3, 0.4, 0.5)

MIXED = bp.Design(
    horizon=2,
    n=300,
    dropout=0.1,
    missing_by_risk=1.0,
    missing_by_arm=-1.0,
    layers=[
        {
            "name": "death",
            "type": "time",
            "terminal": True,
            "hazard": 0.08,
            "hazard_ratio": 0.85,
            "risk": 0.5,
        },
        {
            "name": "admissions",
            "type": "count",
            "better": "lower",
            "rate": 0.25,
            "rate_ratio": 0.8,
            "frailty": 0.8,
            "risk": 0.4,
        },
        {
            "name": "score",
            "type": "continuous",
            "better": "higher",
            "margin": 5,
            "sd": 12,
            "mean_difference": 5,
            "risk": -10,
            "missing": 0.3,
        },
    ],
)


class Waning:
    """Hazard ratios of 0.5 for 15 months and 1.3 after, for death and admission. Entry is staggered, so
    follow-up is 12 to 44 months; the horizon is 36."""

    def describe(self) -> dict[str, Any]:
        return {"trial": "waning", "n": 2000}

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        seen, whole = self._trials(self.describe()["n"], rng)
        return seen, bp.plugin(whole, bootstrap=0).win_ratio

    def population_win_ratio(self) -> float:
        trials = (self._trials(250_000, np.random.default_rng(part))[1] for part in range(8))
        return float(np.mean([bp.plugin(trial, bootstrap=0).win_ratio for trial in trials]))

    def _trials(self, n: int, rng: np.random.Generator) -> list[bp.Trial]:
        arm, x = np.arange(n) % 2, rng.normal(size=n)
        early, late = 0.5**arm, 1.3**arm
        waits = (rng.exponential(size=n) / (rate * np.exp(0.4 * x)) for rate in (0.01, 0.02))
        death, admission = (
            np.where(wait < 15 * early, wait / early, 15 + (wait - 15 * early) / late) for wait in waits
        )
        layers = [
            bp.TimeToEvent("death", time="t1", status="d1", terminal=True),
            bp.TimeToEvent("admission", time="t2", status="d2"),
        ]
        trials = []
        for end in (rng.uniform(12, 44, n), 44):
            last = np.minimum(death, end)
            outcomes = {"t1": last, "d1": death <= end, "t2": np.minimum(admission, last), "d2": admission <= last}
            frame = pd.DataFrame({"arm": arm, "x": x, **outcomes})
            trials.append(
                bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=36, covariates=["x"], layers=layers)
            )
        return trials


STUDIES: dict[str, dict[str, Any]] = {
    "paper": {
        "scenarios": [bp.Scenario(missing=missing, dropout=dropout) for missing in RATES for dropout in RATES],
        "replicates": 5000,
    },
    "calibration": {
        "scenarios": [
            *(bp.Scenario(missing=rate, dropout=rate) for rate in (0, 0.2, 0.5)),
            bp.Scenario(missing=0.2, dropout=0.2, effect=0),
        ],
        "methods": ["bayes", "bayes_piecewise"],
    },
    "mixed": {"scenarios": [MIXED], "methods": ["bayes", "plugin", "classical"]},
    "waning": {"scenarios": [Waning()], "methods": ["bayes", "bayes_piecewise"], "replicates": 300},
    "dependent": {
        "scenarios": [bp.Scenario(missing=0.5, lethality=20)],
        "methods": ["bayes", "bayes_reached", "plugin", "plugin_reached"],
        "replicates": 400,
    },
    "standardised": {
        "scenarios": [bp.Scenario(missing=0.2, dropout=0.2, rho=0)],
        "methods": ["bayes_standardised_interaction", "bayes_standardised", "classical"],
        "replicates": 300,
    },
}


def main(names: list[str]) -> None:
    (HERE / "results").mkdir(exist_ok=True)
    for name in names or STUDIES:
        started = time.perf_counter()
        table = bp.run_study(**STUDIES[name], workers=2, checkpoint=HERE / "checkpoints" / name, progress=True)
        table = table.drop(columns="layers", errors="ignore")
        table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.5g")
        print(f"{name}: {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
