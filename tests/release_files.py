"""What users saved with a release: results of every method, and checkpoints.

`python tests/release_files.py tests/data/saved_by/COMMIT`, with a release first on the path, records that release's.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import bayes_pwr as bp

DESIGN = bp.Design(horizon=2, layers=[{"name": "death", "type": "time", "hazard": 0.3, "hazard_ratio": 0.4}])


def results():
    trial = bp.read_plan(Path(__file__).parent / "data" / "small.toml").trial()
    stratified = trial.replace(strata=["sex"], covariates=["age"])
    plan = bp.read_plan(Path(__file__).parent / "data" / "saved.toml")
    return {
        "posterior": plan.sensitivity(plan.analyze()),
        "interim": bp.interim(trial, final_size=60, futility=0.05, draws=50),
        "classical": bp.classical(stratified),
        "plugin": bp.plugin(stratified, bootstrap=20),
        "imputation": bp.imputation(trial, bootstrap=0),
        "ipcw": bp.ipcw(trial, bootstrap=20),
    }


def study(checkpoint):
    methods = ["classical", "plugin_cox", "bayes"]
    options = {"replicates": 3, "draws": 50, "workers": 1, "checkpoint": checkpoint}
    return bp.run_study([bp.Scenario(dropout=0.2)], methods=methods, **options)


def design(checkpoint):
    model = bp.Weibull(hazard_ratio=bp.Prior(median=1, upper=3))
    options = {"replicates": 3, "draws": 50, "workers": 1, "checkpoint": checkpoint}
    return bp.operating_characteristics(DESIGN, sizes=[80], prior=bp.WinRatioPrior.sceptical(4), model=model, **options)


STUDIES = {"study": study, "design": design}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for name, run in STUDIES.items():
            run(folder / name).to_csv(folder / f"{name}.csv", index=False)
        for name, result in results().items():
            shutil.copy(bp.save(result, Path(scratch, name)).with_name("draws.nc"), folder / f"{name}.nc")
