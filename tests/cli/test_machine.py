"""Full disks, unusable folders, read-only installs and oversized input lose no work and give no traceback."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from trials import DEATH, PLAN, ROOT, pbc, plan, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr import limits
from bayes_pwr.plans import plan_files as plans

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and paths")


def command(*arguments, **options):
    call = [sys.executable, "-m", "bayes_pwr", *map(str, arguments)]
    return subprocess.run(call, capture_output=True, text=True, check=False, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@posix_only
@pytest.mark.long
@pytest.mark.both_pythons
def test_a_full_disk_leaves_the_result_printed_and_the_folder_as_it_was(run):
    import resource

    analysis = ["analyze", plan(), "--method", "classical", "--json", "--out", "out"]
    expected = run(*analysis, "--bootstrap", 9000, "--workers", 1).json
    before, room = contents(Path("out")), Path("out/draws.nc").stat().st_size - 1000
    assert all(len(content) < room for path, content in before.items() if path.suffix != ".nc")
    outcome = command(
        *analysis, "--bootstrap", 9000, "--workers", 1, "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )  # fmt: skip
    assert outcome.returncode == 2 and outcome.stderr.endswith("Error: Cannot write to out: File too large.\n")
    assert json.loads(outcome.stdout) == expected
    assert contents(Path("out")) == before


@pytest.mark.parametrize("failure", [PermissionError(13, "Permission denied"), KeyboardInterrupt()])
def test_an_overwrite_that_fails_at_any_step_restores_the_old_files(failure, tmp_path, monkeypatch):
    from bayes_pwr.result_folders import write_together

    names, replace = ["a", "tables/b", "tables/c"], Path.replace
    write_together(tmp_path, dict.fromkeys(names[:2], b"old"), names)
    before = contents(tmp_path)
    for steps in range(4):
        allowed = iter(range(steps))

        def failing(source, target, allowed=allowed):
            if next(allowed, None) is None:
                raise failure
            return replace(source, target)

        monkeypatch.setattr(Path, "replace", failing)
        with pytest.raises(bp.InputError if isinstance(failure, OSError) else KeyboardInterrupt):
            write_together(tmp_path, dict.fromkeys(names[1:], b"new"), names)
        assert contents(tmp_path) == before


def test_a_folder_in_the_place_of_a_result_file_is_left_alone(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(bp.InputError, match=r"report\.html is a folder"):
        bp.save(bp.classical(pbc()), tmp_path, overwrite=True)


@posix_only
def test_a_path_that_cannot_be_examined_gives_one_message(run):
    # Too long a name fails as an unreadable folder does, and also for root.
    bad = Path("x" * 300) / "a.csv"
    for arguments in (
        ["check", bad], ["check", plan(), "--data", bad], ["check", plan(), "--model-file", bad], ["init", bad],
        ["analyze", plan(), "--out", bad], ["example", "pbc", bad], ["simulate", "--checkpoint", bad],
    ):  # fmt: skip
        outcome = run(*arguments)
        assert (outcome.status, outcome.err.count("\n")) == (2, 1) and "xxx" in outcome.err
    for call in (bp.load, bp.read_table):
        with pytest.raises(bp.InputError):
            call(bad)


@posix_only
@pytest.mark.long
def test_a_read_only_install_without_a_home_runs_every_method(tmp_path, run):
    """Files stand where the caches' folders would go, which stops root too. So all is compiled afresh, and must give
    what the kept code gives."""
    site = tmp_path / "site"
    shutil.copytree(ROOT / "bayes_pwr", site / "bayes_pwr", ignore=shutil.ignore_patterns("__pycache__"))
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "scratch").mkdir()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_", "PYTENSOR", "MPL"))}
    environment = kept | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(site), "TMPDIR": str(tmp_path / "scratch")}
    (tmp_path / "plan.toml").write_text(PLAN, encoding="utf-8")
    comparison = "compare", "plan.toml", "--bootstrap", 30, "--json"
    outcome = command(*comparison, "--workers", 2, cwd=tmp_path, env=environment)
    assert outcome.returncode == 0, outcome.stderr
    assert len(json.loads(outcome.stdout)["methods"]) == 6
    assert json.loads(outcome.stdout) == run(*comparison, "--workers", 1).json
    outcome = command("analyze", "plan.toml", "--method", "classical", "--out", "out", cwd=tmp_path, env=environment)
    assert outcome.returncode == 0 and "atplotlib" not in outcome.stderr
    assert not list((tmp_path / "scratch").glob("bayes-pwr-*"))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(id)", r"'C\(id\)' has 3,000 levels"),
        ("C(id / 2 + x):x", "3,000 levels"),
        ("C(a):C(b):C(c)", "model columns is beyond"),
        ("C(a):bs(x, df=20)", "model columns is beyond"),
        ("C(a) + C(b) + C(c)", "297 model columns"),
        (":".join(f"C(x > {k / 40})" for k in range(30)), "model columns is beyond"),
        ("*".join(f"I(x + {k})" for k in range(30)), "model columns in"),
    ],
    ids=lambda value: value[:20],
)
def test_too_many_columns_are_refused_before_they_are_built(term, message, monkeypatch):
    from bayes_pwr.trial.covariates import formula

    frame = random_frame(1, n=3000).assign(id=range(3000), a=lambda f: f["id"] % 100, b=lambda f: f["id"] // 30)
    monkeypatch.setattr(formula._Variables, "matrix", lambda *_: pytest.fail("built"))
    with pytest.raises(bp.InputError, match=message):
        trial_of(frame.assign(c=frame["id"] * 7 % 100), [DEATH], covariates=[term])


@pytest.mark.parametrize("seed", range(12))
def test_the_limit_on_columns_is_the_number_that_formulaic_builds(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    factors = ["x", "site", "C(grade)", "bs(score, df=3)", "C(response)", "I(x > 0)", "arm"]
    terms = [rng.choice([":", "*"]).join(rng.choice(factors, rng.integers(1, 4), replace=False)) for _ in range(3)]
    frame = random_frame(seed, n=200).fillna(0)
    columns = len(trial_of(frame, [DEATH], covariates=terms).cohort.endpoint_data[0].covariates.names) - 1
    monkeypatch.setattr(limits, "COEFFICIENTS", columns)
    trial_of(frame, [DEATH], covariates=terms)
    monkeypatch.setattr(limits, "COEFFICIENTS", columns - 1)
    with pytest.raises(bp.InputError, match="beyond the limit"):
        trial_of(frame, [DEATH], covariates=terms)


def test_too_many_subjects_are_refused_before_the_file_is_read(run, monkeypatch):
    frame = pd.read_csv(ROOT / "tests" / "data" / "small.csv")
    frame.loc[:9, "arm"] = "Other"
    Path("data.csv").write_text("A title\n" + frame.to_csv(index=False, sep=";"), encoding="utf-8")
    monkeypatch.setattr(limits, "SUBJECTS", 20)
    assert run("check", plan(), "--data", "data.csv").status == 0
    monkeypatch.setattr(limits, "SUBJECTS", 19)
    monkeypatch.setattr(plans, "read_table", lambda *_, **__: pytest.fail("read"))
    assert "20 subjects is beyond the limit" in run("check", plan(), "--data", "data.csv").err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAN + "[sampling]\ndraws = 60000", "draws over all chains"),
        (PLAN + "[sampling]\nchains = 1", "chains must be"),
        ("seed = -1\n" + PLAN, "seed must be"),
        ('strata = ["sex"]\n' + PLAN + "[sampling]\ndraws = 30000", "draws × strata × layers"),
    ],
    ids=lambda value: value[-15:],
)
def test_check_refuses_what_the_posterior_would(run, text, message, monkeypatch):
    monkeypatch.setattr(limits, "RESULT_CELLS", 400_000)
    for name in ("check", "analyze"):
        outcome = run(name, plan(text))
        assert outcome.status == 2 and message in outcome.err


def test_a_first_release_checkpoint_resumes_without_its_wrong_numbers(tmp_path):
    design = bp.Design(horizon=1, dropout=0.3, layers=[{"name": "n", "type": "count", "rate": 1, "better": "lower"}])
    options = {"methods": ["classical"], "replicates": 3, "workers": 1, "checkpoint": tmp_path}
    fresh = bp.run_study([bp.Scenario(), design], **options)
    for path in list(tmp_path.glob("*.npy")):
        np.save(path.with_name(path.name.replace("-2-", "-")), np.load(path) + 1)
        if "-2-" in path.name:
            path.unlink()
    identity = tmp_path / "study.json"
    identity.write_text(identity.read_text().replace(bp.__version__, "0.1.0"))
    assert (bp.run_study([bp.Scenario(), design], **options)["mse"] == fresh["mse"]).tolist() == [False, True]
