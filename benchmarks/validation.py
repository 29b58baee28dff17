"""The long studies behind docs/validation.md. Each writes benchmarks/results/NAME.csv and can resume.

python benchmarks/validation.py [NAME ...]
"""

import sys
import time
from pathlib import Path
from typing import Any

from hard_trials import EFFECTS, HardTrial
from recipe_trials import RECIPES, RecipeTrial
from score_trials import NAMES, ReferenceTrial, ScoreTrial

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

HARD = {name: HardTrial(name) for name in (*EFFECTS, "traced")} | {"small": HardTrial("waning", 150)}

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
    **{
        f"hard_{name}": {
            "scenarios": [trial],
            "methods": ["bayes_flexible_history", "bayes", "classical"],
            "replicates": 500,
        }
        for name, trial in HARD.items()
    },
    **{
        f"score_{name}": {
            "scenarios": [ScoreTrial(name)],
            "methods": ["bayes_flexible_history", "plugin", "classical"],
            "replicates": 500,
        }
        for name in NAMES
    },
    # The same trials as above, of which the analysis sees the last visit alone.
    "score_last_visit": {
        "scenarios": [ScoreTrial(name, visits=False) for name in NAMES],
        "methods": ["plugin", "classical"],
        "replicates": 500,
    },
    "reference": {
        "scenarios": [ReferenceTrial(assume) for assume in ("jump_to_reference", "copy_reference")],
        "methods": ["bayes"],
        "replicates": 500,
    },
    **{
        f"recipe_{name}": {
            "scenarios": [RecipeTrial(name)],
            "methods": ["bayes" if name == "kidney" else "bayes_flexible_history", "classical"],
            "replicates": 1000 if name == "rates" else 200,
        }
        for name in RECIPES
    },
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
        if name.startswith(("hard_", "score_", "reference", "recipe_")):
            table = table.filter(regex="^(?!working_model)")
        table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.5g")
        print(f"{name}: {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
