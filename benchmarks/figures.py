"""Draws docs/figures from the PBC plan and from benchmarks/results/paper.csv: python benchmarks/figures.py"""

from pathlib import Path

import pandas as pd

import bayes_pwr as bp

ROOT = Path(__file__).parent.parent
FIGURES = ROOT / "docs" / "figures"

FIGURES.mkdir(exist_ok=True)
study = pd.read_csv(ROOT / "benchmarks" / "results" / "paper.csv")
for kind in ("bias", "mse", "methods"):
    bp.plot(study, kind).savefig(FIGURES / f"{kind}.png")
bp.plot(bp.read_plan(ROOT / "models" / "pbc.toml").analyze(), "flow").savefig(FIGURES / "flow.png")
