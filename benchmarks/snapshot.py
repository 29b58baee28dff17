"""Everything that seeded analyses print and save, for showing that a change leaves them identical.

    python benchmarks/snapshot.py HF_ACTION_FILE FOLDER

Run it before and after the change, on one machine, and compare the folders with `diff -r`.
"""

import contextlib
import hashlib
import json
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray

import bayes_pwr as bp
from bayes_pwr.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))
from plan_cases import write_case  # noqa: E402

METHODS = ("bayes", "plugin", "classical", "ipcw", "imputation")
RANDOM_PLANS = 96


def commands(hf_action: Path) -> Iterator[tuple[str, list[object]]]:
    """Every method on the plans in `models`, then each other command."""
    plans = {
        "pbc": [ROOT / "models" / "pbc.toml"],
        "mixed": [bp.example("mixed", "mixed")],
        "hf_action": [ROOT / "models" / "hf_action.toml", "--data", hf_action],
        "hf_action_recurrent": [ROOT / "models" / "hf_action_recurrent.toml", "--data", hf_action],
        "priors": [ROOT / "tests" / "data" / "saved.toml"],
    }
    for name, plan in plans.items():
        for method in METHODS:
            yield f"{name}-{method}", ["analyze", *plan, "--method", method, "--out", "out"]
        for model in ("piecewise", "cox"):
            options = ["--method", "plugin", "--model", model, "--bootstrap", 100]
            yield f"{name}-plugin-{model}", ["analyze", *plan, *options, "--out", "out"]
        yield f"{name}-bootstrap", ["analyze", *plan, "--method", "classical", "--bootstrap", 50, "--out", "out"]
        yield f"{name}-check", ["check", *plan]
        yield f"{name}-compare", ["compare", *plan, "--bootstrap", 50]
        yield f"{name}-sensitivity", ["sensitivity", *plan, "--out", "out"]
    custom = ["--model-file", ROOT / "models" / "log_logistic.py", "--model", "log_logistic"]
    yield "custom", ["analyze", *plans["pbc"], *custom, "--out", "out"]
    methods = "classical,ipcw,imputation_piecewise,plugin_cox_reached,bayes,bayes_standardised_interaction"
    study = ["--replicates", 3, "--draws", 50, "--workers", 1, "--out", "out"]
    yield "study", ["simulate", "--missing", 0.2, "--dropout", 0.2, "--methods", methods, "--bootstrap", 20, *study]
    yield "design", ["simulate", bp.example("design", "design"), "--sizes", 100, *study]
    yield "reproduce", ["reproduce", "--hf-action", hf_action, "--bootstrap", 50, "--replicates", 2, "--out", "out"]


def run_command(arguments: list[object]) -> None:
    with contextlib.suppress(SystemExit):
        main([*map(str, arguments), *([] if arguments[0] == "check" else ["--quiet"])])


def run_random_plan(seed: int) -> None:
    """Every type of layer, layout, margin and stratum, under each method and estimand."""
    trial = bp.read_plan(write_case(seed, Path())).trial()
    prior = bp.WinRatioPrior.sceptical(2) if seed % 4 == 0 else None
    for method in (
        partial(bp.fit, draws=50, chains=2, tune=100, prior=prior),
        partial(bp.fit, draws=20, chains=2, tune=100, estimand="standardised"),
        bp.classical,
        *(partial(method, bootstrap=5) for method in (bp.plugin, bp.ipcw, bp.imputation)),
    ):
        try:
            print(json.dumps(method(trial).to_dict(), indent=1, sort_keys=True))
        except bp.InputError as error:
            print(error)


def record(target: Path, action: Callable[[], None]) -> None:
    target.mkdir(parents=True)
    with (target / "printed.txt").open("w") as text, contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        action()
    out = Path("out")
    if (out / "draws.nc").exists():
        groups = xarray.open_groups(out / "draws.nc", engine="h5netcdf")
        hashes = [
            f"{group} {name} {hashlib.sha256(values.to_numpy().tobytes()).hexdigest()}\n"
            for group, variables in groups.items()
            for name, values in variables.items()
        ]
        (out / "draws.nc").unlink()
        (out / "draws.txt").write_text("".join(sorted(hashes)))
        content = json.loads((out / "result.json").read_text())
        (out / "result.json").write_text(json.dumps(content, indent=1, sort_keys=True))
    if out.exists():
        shutil.move(out, target)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bp.AnalysisWarning)
    data, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, arguments in commands(data):
            record(folder / name, partial(run_command, arguments))
        for seed in range(RANDOM_PLANS):
            record(folder / f"random-{seed}", partial(run_random_plan, seed))
