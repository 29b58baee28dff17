"""The command and its plan files."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from trials import PLAN, ROOT, SMALL, plan, reference_file

import bayes_pwr as bp

QUICKLY = "\n[sampling]\ndraws = 250\ntune = 300\n"


def test_the_pbc_example_from_start_to_finish(run, pbc_posterior):
    assert run("example", "pbc", "demo").status == 0
    record = run("analyze", "demo/pbc.toml", "--json").json
    assert (record["method"], record["horizon"], record["n"]) == (
        "bayes",
        2000,
        {"treatment": 158, "control": 154},
    )
    assert record["win_ratio"] == pbc_posterior.to_dict()["win_ratio"]
    for quantity in (
        record["net_benefit"],
        record["win_odds"],
        record["tie"],
        record["layers"][0]["win"],
        record["layers"][1]["loss"],
    ):
        assert quantity["lower"] < quantity["estimate"] < quantity["upper"]
    printed = run("analyze", "demo/pbc.toml", "--full")
    expected = pbc_posterior.interpretation.replace("By time 2000", "By 2000 days")
    assert " ".join(printed.out.split()).endswith(expected)
    assert "Normal(0, 2.5)" in printed.out and "Sampling working models" in printed.err
    Path("demo/pbc.toml").write_text("edited")
    assert "differs" in run("example", "pbc", "demo").err


def test_the_mixed_example_is_the_worked_plan(run):
    run("example", "mixed", ".")
    assert Path("mixed.toml").read_text() == (ROOT / "models" / "mixed.toml").read_text()


@pytest.mark.long
def test_the_mixed_examples_posterior(run):
    run("example", "mixed", ".")
    record = run("analyze", "mixed.toml", "--json").json
    assert [layer["type"] for layer in record["layers"]] == ["time", "count", "continuous"]
    assert record["diagnostics"]["ok"] and record["success"]["required"] == 0.975
    assert record["warnings"] == [] or all("verdict" in warning for warning in record["warnings"])


@pytest.mark.parametrize("method", ["plugin", "classical", "ipcw", "imputation"])
def test_frequentist_methods(run, method):
    record = run("analyze", plan(), "--method", method, "--model", "cox", "--bootstrap", 0, "--json").json
    assert record["method"] == method
    assert (record["win_ratio"]["lower"] is None) == (method != "classical")
    assert "Normal interval" in run("analyze", plan(), "--method", method, "--bootstrap", 30, "--full").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizn = 1\n" + PLAN, "unknown key 'horizn'. Did you mean 'horizon'?"),
        (PLAN.replace("terminal", "termnal"), "unknown key 'termnal' in layers[1]. Did you mean 'terminal'?"),
        (PLAN.replace("treatment =", "treatmnt ="), "Did you mean 'treatment'?"),
        (PLAN.replace("= 1000", "= { quantil = 0.9 }"), "Did you mean 'quantile'?"),
        (PLAN.replace("= 1000", '= "soon"'), "horizon cannot be 'soon'"),
        (PLAN.replace("terminal = true", 'terminal = "no"'), "layers[1].terminal cannot be 'no'"),
        (PLAN.replace('column = "arm"', ""), "arms.column is required"),
        (PLAN + 'column = "age"', "time layer and takes no 'column'"),
        (PLAN + 'model = "weibul"', "Did you mean 'weibull'?"),
        (PLAN + "cuts = [5, 2]", "must increase"),
        (PLAN + "prior.odds_ratio = { median = 1, upper = 2 }", "weibull model has no odds_ratio"),
        (PLAN + "[prior.win_ratio]\nsceptical = 1.5\nenthusiastic = 1.5", "exactly one of"),
        (PLAN + '[[layers]]\nname = "y"\ntype = "continuous"\ncolumn = "age"', "needs `better`"),
        (PLAN.replace('"sex"', "\"__import__('os').getcwd()\""), "Cannot use the covariate term"),
        (PLAN.replace("small.csv", "absent.csv"), "no data file"),
        ("[arms", "not valid TOML"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_plan_exits_with_one_message(run, text, message):
    for command in ("check", "analyze"):
        outcome = run(command, plan(text))
        assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
        assert message in outcome.err


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "bays"],
        ["--model", "cox"],
        ["--seed", -1],
        ["--workers", 0],
        ["--method", "plugin", "--bootstrap", -1],
    ],
)
def test_a_bad_flag_exits_with_one_message(run, flags):
    outcome = run("analyze", plan(), *flags)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)


@pytest.mark.long
@pytest.mark.both_pythons
def test_priors_a_rule_and_sensitivity_from_the_plan(run):
    text = f"""{PLAN}prior.hazard_ratio = {{ median = 0.8, upper = 1.6 }}{QUICKLY}
        [prior.win_ratio]
        components = [{{ median = 1.5, log_sd = 0.2, weight = 3 }}, {{ median = 1, log_sd = 2 }}]
        [success]
        probability = 0.8
        [sensitivity]
        horizons = [500, 1000]
        models = [{{ name = "two pieces", layer = "death", cuts = [400] }}, {{ name = "age", covariates = ["age"] }}]
        priors = [{{ name = "earlier", trial = {{ estimate = 1.3, lower = 1, upper = 1.69 }}, robust = 0.5 }}]
        coarsening = {{ layer = "admission", treatment = [1, 2], control = [1], applies_to = "missing" }}
    """
    record = run("sensitivity", plan(text), "--json", "--out", "out").json
    tables = {kind: analysis["tables"] for kind, analysis in record["sensitivity"].items()}
    assert [row["variant"] for row in tables["models"]["models"]] == [
        "main analysis",
        "two pieces",
        "age",
        "stacked",
    ]
    assert [row["prior"] for row in tables["priors"]["priors"]] == ["flat", "main analysis", "earlier"]
    assert [len(tables["coarsening"]["grid"]), len(tables["horizon"]["horizons"])] == [2, 2]
    assert [part["weight"] for part in record["prior"]["components"]] == [0.75, 0.25]
    assert bp.load("out").to_dict() == record
    assert "tips at" in run("sensitivity", "plan.toml", "--only", "coarsening,priors", "--show", "sensitivity").out
    unused = run("analyze", "plan.toml", "--method", "classical", "--json").json["notes"]
    assert "The classical method does not use the plan's prior." in unused


def test_a_custom_model_needs_its_file_named_on_the_command_line(run):
    named = plan(PLAN + 'model = "log_logistic"')
    assert "cannot be 'log_logistic'" in run("check", named).err
    outcome = run("analyze", named, "--method", "plugin", "--model-file", ROOT / "models" / "log_logistic.py")
    assert "log_logistic model has no maximum-likelihood fit" in outcome.err and "The bayes method can" in outcome.err


def test_sparse_adtte_gives_a_posterior_with_a_warning(run):
    text = """horizon = 180\ndata.layout = "adtte"
        arms = { column = "ARM", treatment = "Xanomeline High Dose", control = "Placebo" }
        layers = [{ name = "death", type = "time", paramcd = "OS", terminal = true },
            { name = "progression", type = "time", paramcd = "PFS" }]
    """
    outcome = run("analyze", plan(text), "--data", reference_file("adtte_onco.csv"), "--json")
    assert outcome.json["win_ratio"]["lower"] < outcome.json["win_ratio"]["estimate"]
    assert "Warning: Sparse data: layer 'death'" in outcome.err


@pytest.mark.long
def test_hf_action_is_identical_from_csv_and_rda(run):
    path = ROOT / "models" / "hf_action.toml"
    assert path.read_text() == (ROOT / "bayes_pwr" / "data" / "hf_action.toml").read_text()
    csv, rda = (
        run("analyze", path, "--data", reference_file(f"hfaction_cpx9.{kind}"), "--json").json
        for kind in ("csv", "rda")
    )
    assert csv["win_ratio"] == pytest.approx(rda["win_ratio"], rel=1e-12)


def test_check_shows_what_was_read(run):
    record = run("check", plan(), "--json").json
    assert record["n"] == {"treatment": 15, "control": 15}
    assert sum(row["missing"] for row in record["coarsening"]) == 3
    assert "Event-free" in run("check", plan()).out


@pytest.mark.parametrize("layout", ["wide", "dates", "events", "adtte"])
def test_init_drafts_a_plan_that_reads(run, layout):
    frame = pd.read_csv(SMALL)
    frame = {
        "wide": frame.drop(columns=["entry", "last"]),
        "dates": frame[["id", "arm", "entry", "last", "dead"]].rename(
            columns={"entry": "rand_date", "last": "last_date"}
        ),
        "events": pd.concat([frame, frame.assign(days=frame["days"] - 1, dead=2)])[["id", "arm", "days", "dead"]],
        "adtte": frame.rename(columns={"id": "USUBJID", "days": "AVAL"}).assign(PARAMCD="OS", CNSR=1 - frame["dead"]),
    }[layout]
    frame.assign(**{'odd "name"\nhere': 1}).to_csv("data.csv", index=False)
    assert run("init", "data.csv", "--out", "plans/draft.toml").status == 0
    assert run("check", "plans/draft.toml", "--json").json["arms"] == {
        "treatment": "Actif",
        "control": "Placébo",
    }
    assert "already exists" in run("init", "data.csv", "--out", "plans/draft.toml").err


def test_compare(run):
    assert "Multiple imputation" in run("compare", plan(PLAN + QUICKLY), "--bootstrap", 10).out


@pytest.mark.long
def test_simulate_and_reproduce(run):
    arguments = [
        "simulate",
        "--missing",
        "0,0.5",
        "--dropout",
        0.2,
        "--methods",
        "classical,plugin_cox",
        "--replicates",
        5,
    ]
    rows = run(*arguments, "--json", "--out", "study").json["rows"]
    assert [(row["missing"], row["method"]) for row in rows] == [
        (m, k) for m in (0, 0.5) for k in ("classical", "plugin_cox")
    ]
    assert "already holds" in run(*arguments, "--out", "study").err
    assert "±" in run(*arguments, "--out", "study", "--overwrite").out
    run("example", "design", ".")
    rows = run(
        "simulate",
        "design.toml",
        "--sizes",
        100,
        "--replicates",
        2,
        "--workers",
        1,
        "--json",
        "--out",
        "power",
    ).json["rows"]
    assert [row["measure"] for row in rows] == ["type_i_error", "power", "assurance"]
    printed = run("reproduce", "--bootstrap", 10, "--replicates", 2, "--workers", 1).out
    assert "1.06 (0.71 to 1.55)" in printed and "1.041" in printed and "--hf-action" in printed
    assert {path.name for path in Path("reproduction").glob("*.*")} == {
        "tables.csv",
        "study.csv",
        "bias.png",
        "mse.png",
        "methods.png",
    }


@pytest.mark.long
@pytest.mark.both_pythons
def test_only_the_posterior_imports_pymc(run):
    script = """
import sys
from bayes_pwr.cli.main import main
def run(*arguments):
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == 0
run("--help")
assert "numpy" not in sys.modules
run("check", "plan.toml")
run("check", "demo/mixed.toml")
assert not {"numba", "scipy.stats", "scipy.optimize"} & set(sys.modules)
for method in ("plugin", "classical", "ipcw", "imputation"):
    run("analyze", "plan.toml", "--method", method, "--bootstrap", "5", *["--out", "out"] * (method == "plugin"))
assert not {"pymc", "pytensor", "nutpie", "arviz"} & set(sys.modules)
"""
    plan()
    # Writing this example simulates a trial, which needs more than checking it does.
    bp.example("mixed", "demo")
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert outcome.returncode == 0, outcome.stderr
