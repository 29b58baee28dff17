"""Lines of a result that could mislead, and the errors for objects of the wrong kind."""

import html
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import unchecked
from trials import ADMISSION, DEATH, QUICK, ROOT, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr import methods
from bayes_pwr.errors import Caution
from bayes_pwr.pairs import pairwise
from bayes_pwr.plans.plan import Plan
from bayes_pwr.posterior import diagnostics
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.report import all_analyses, answer, canvas, result_sections
from bayes_pwr.report.frame_sections import column_as_text
from bayes_pwr.results.posterior_estimate import Convergence
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.warning_order import in_order
from bayes_pwr.sensitivity.main_analysis import MainAnalysis

FRAME = random_frame(3, n=200, coarsened=0.3, decimals=3)


def said(result, code):
    return " ".join(warning for warning in result.warnings if warning.code == code)


def test_a_ratio_under_history_is_called_conditional_and_has_its_total_beside_it():
    result = bp.plugin(trial_of(FRAME), history=True, bootstrap=0, robust_check=False)
    death = result.effects().query("layer == 'death'").set_index("term")
    assert death.loc["treatment", "given"] == "admission"
    # R: coxph(Surv(pmin(t1, 1), d1 & t1 <= 1) ~ arm, robust = TRUE). Ours has Breslow's ties in its variance.
    total = death.loc["treatment, total", ["estimate", "lower", "upper"]].tolist()
    assert total == pytest.approx([0.8580, 0.5654, 1.3021], rel=0.005)
    (section,) = (section for name, section in result_sections.of_result(result) if name == "effects")
    assert [row[1] for row in section.rows[:2]] == ["treatment, total", "treatment, conditional on admission"]
    without = bp.plugin(trial_of(FRAME), bootstrap=0, robust_check=False).effects()
    assert set(without["term"]) == {"treatment"} and set(without["given"]) == {""}


def test_a_prior_that_turns_the_verdict_is_named_first():
    prior, rule = bp.WinRatioPrior.normal(0.8, 0.15), bp.SuccessRule(probability=0.7)
    flat, found = (unchecked.fit(trial_of(FRAME), prior=one, success=rule, **QUICK) for one in (None, prior))
    assert flat.estimate.success.met and not found.estimate.success.met
    line = answer.answer(found)[2]
    assert "a prior centred on 0.80" in line and line.endswith("the success rule is met.")
    assert float(line.split("the win ratio is ")[1][:4]) == pytest.approx(flat.win_ratio, abs=0.03)
    assert "prior" not in " ".join(answer.answer(flat))


@pytest.mark.long
@pytest.mark.parametrize("prior", [None, bp.WinRatioPrior.sceptical(3)])
def test_a_working_models_prior_that_turns_the_verdict_is_named_first(prior, tmp_path):
    trial, rule = trial_of(random_frame(3, n=200, coarsened=0.9, decimals=3)), bp.SuccessRule(probability=0.6)
    harm = bp.Weibull(hazard_ratio=bp.Prior(median=3, upper=3.2))
    plain = unchecked.fit(trial, success=rule, **QUICK)
    found = unchecked.fit(trial, model={"death": harm}, prior=prior, success=rule, **QUICK)
    assert plain.estimate.success.met and not found.estimate.success.met
    # The same seed gives the rerun the very draws of an analysis that never had the priors.
    assert found.to_dict()["without_priors"] == pytest.approx(plain.to_dict()["win_ratio"], rel=1e-5)
    assert "without_priors" not in plain.to_dict()
    report = bp.save(found, tmp_path / "out")
    (line,) = (line for line in answer.answer(bp.load(tmp_path / "out")) if "The working models have priors" in line)
    assert f"the win ratio is {plain.win_ratio:.2f} (" in line and line.endswith("the success rule is met.")
    assert ("under a flat prior on the win ratio" in line) == (prior is not None)
    assert html.unescape(report.read_text()).index(line) < html.unescape(report.read_text()).index("The two arms")


@pytest.mark.long
def test_a_real_run_that_samples_poorly_everywhere_still_leads_with_its_prior_conflict():
    frame = FRAME.assign(half=np.arange(len(FRAME)) // 100, third=np.arange(len(FRAME)) % 3)
    prior = bp.WinRatioPrior.normal(0.5, 0.25)
    posterior = unchecked.fit(trial_of(frame, subgroups=["half", "third"]), prior=prior, draws=50, tune=100)
    horizons = [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
    of_horizons = bp.vary_horizon(posterior, horizons)
    assert sum(warning.code == "bad_fit" for warning in of_horizons.warnings) == 8
    warnings = result_sections.warnings_of(posterior.adding(analyses=[of_horizons]))
    own, of_subgroups, of_reruns = (warning for warning in warnings if warning.code == "bad_fit")
    assert warnings[0].code == "prior_conflict" and own.startswith("BAD FIT")
    assert of_subgroups.count("Subgroup") == 5 and of_reruns.count("Horizon") == 8


def test_a_refused_analysis_has_no_verdict_and_the_others_are_named(pbc_posterior):
    main = MainAnalysis(pbc_posterior)
    weighted = main.analysis.weigh()
    rows = [{"variant": name} | main.row(one) for name, one in (("run", weighted), ("refused", None))]
    analysis = main.result("models", {"models": pd.DataFrame(rows)})
    saved = json.loads(json.dumps(analysis.to_dict()))
    assert [row["met"] for row in saved["tables"]["models"]] == [False, None]
    assert Sensitivity.restore("models", saved, 0.95).table["met"].isna().tolist() == [False, True]
    sentence = all_analyses.sentence(pbc_posterior.adding(analyses=[analysis]))
    assert sentence.endswith("which varied: working models. 1 of the analyses could not be run.")


REFUSED_ROWS = {
    "horizon": lambda posterior: bp.vary_horizon(posterior, [1, 2000]),
    "leaving": lambda posterior: bp.vary_leaving(posterior, {"worst": bp.AfterLeaving("worst")}),
    "models": lambda posterior: bp.vary_models(posterior, {"no covariates": {"covariates": []}}),
    "priors": bp.vary_prior,
    "pseudo_subjects": lambda posterior: bp.vary_pseudo_subjects(posterior, [1]),
    "hierarchy": lambda posterior: bp.vary_hierarchy(posterior, margins={}, leave_out=["transplant"], orders=[]),
    "coarsening": lambda posterior: bp.vary_coarsening(posterior, "death", treatment=[1, 2], control=[1], search=False),
}


@pytest.mark.long
def test_a_refused_row_of_every_kind_is_printed_drawn_saved_and_opened(pbc_posterior, run, tmp_path):
    analyses = []
    for kind, vary in REFUSED_ROWS.items():
        saved = vary(pbc_posterior).to_dict()
        last_row = next(iter(saved["tables"].values()))[-1]
        last_row |= dict.fromkeys(last_row.keys() & MainAnalysis(pbc_posterior).row(None).keys())
        analyses.append(Sensitivity.restore(kind, saved, 0.95))
    bp.save(pbc_posterior, tmp_path / "out", sensitivity=analyses)
    opened = bp.load(tmp_path / "out").sensitivity
    assert all(opened[kind].table["met"].isna().iloc[-1] for kind in REFUSED_ROWS)
    shown = run("show", tmp_path / "out", "--show", "sensitivity")
    assert shown.status == 0 and shown.out.count("Sensitivity to the") == 6 and "<NA>" not in shown.out
    assert "&lt;NA&gt;" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_verdict_that_is_empty_is_shown_as_a_dash():
    assert column_as_text(pd.Series([True, False, None], dtype="boolean")) == ["yes", "no", "-"]


def test_warnings_of_one_cause_are_merged_and_follow_what_changes_the_conclusion():
    bad = [Caution("bad_fit", f"BAD FIT: effective size {k}.").within(f"Variant 'v: {k}'") for k in range(8)]
    own = [Caution("sparse_data", "Sparse."), Caution("bad_fit", "BAD FIT: own."), Caution("prior_conflict", "Prior.")]
    found = in_order(own, bad)
    assert [warning.code for warning in found] == ["prior_conflict", "bad_fit", "sparse_data", "bad_fit"]
    assert all(f"'v: {k}'" in found[-1] for k in range(8))


def test_a_figure_that_fails_its_limit_never_seems_to_equal_it():
    part = Convergence(part="win ratio", r_hat=1.01001, ess_bulk=399.7, ess_tail=900, divergences=0)
    assert list(diagnostics._faults(part)) == ["R-hat 1.0101 (above 1.01)", "effective size 399 (below 400)"]


def test_one_trial_is_known_again_under_another_plan():
    plain = bp.classical(trial_of(FRAME))
    other_plan = trial_of(FRAME[::-1], [ADMISSION, DEATH], covariates=["x"], strata=["site"], horizon=0.8)
    with pytest.raises(bp.InputError, match="results of the same data"):
        bp.WinRatioPrior.from_trials([plain, bp.classical(other_plan)])
    found = unchecked.fit(trial_of(FRAME, covariates=["x"]), prior=bp.WinRatioPrior.from_trials([plain]), **QUICK)
    assert "this trial's own data" in said(found, "prior_counted_twice")


@pytest.mark.long
def test_the_same_subjects_as_a_prior_and_as_external_controls():
    earlier = random_frame(4, n=200, coarsened=0.3, decimals=3)
    trial = trial_of(FRAME, external=bp.External(earlier, discount=0.5))
    priors = {
        "are subjects of the earlier 'trial 1'": bp.WinRatioPrior.from_trials([bp.classical(trial_of(earlier))]),
        "If any of those controls": bp.WinRatioPrior.from_trial(1.4, 1.0, 1.96),
    }
    for words, prior in priors.items():
        assert words in said(unchecked.fit(trial, prior=prior, **QUICK), "prior_counted_twice")
    assert not said(unchecked.fit(trial, prior=bp.WinRatioPrior.sceptical(2), **QUICK), "prior_counted_twice")


@pytest.mark.long
def test_a_log_likelihood_with_history_says_what_it_cannot_be_compared_with():
    posterior = unchecked.fit(trial_of(FRAME), history=True, **QUICK)
    with pytest.warns(bp.AnalysisWarning, match="az.compare, is meaningless"):
        of_death = posterior.working_idata("death")
    of_all = posterior.idata.working_models
    # R's total hazard ratio is in the first test of this file.
    for dataset in (of_death.log_likelihood, of_all):
        assert "is conditional on admission. Its total hazard ratio is 0.86" in dataset.attrs["caution"]
    assert of_death.posterior["log hazard ratio, treatment"].long_name.endswith("conditional on admission")
    labels = of_all["conditional_on"].to_series()
    assert labels["death: log hazard ratio, treatment"] == "admission"
    assert labels["admission: log hazard ratio, treatment"] == ""


def test_compare_keeps_the_other_methods_when_one_refuses(monkeypatch):
    def refuse(trial):
        raise bp.InputError("Nobody is followed to the horizon.")

    monkeypatch.setitem(methods.METHODS, "ipcw", replace(methods.METHODS["ipcw"], run=refuse))
    comparison = unchecked.compare(trial_of(FRAME), bootstrap=20, **QUICK)
    assert {"bayes", "plugin", "classical"} <= set(comparison) and "Nobody is followed" in comparison.refused["ipcw"]


def test_objects_of_the_wrong_kind(pbc_posterior):
    import pymc

    trial = trial_of(FRAME)
    for wrong in (trial, pbc_posterior):
        with pytest.raises(bp.InputError, match=f"from a Design, not from a {type(wrong).__name__}"):
            bp.operating_characteristics(wrong, sizes=[100])
        with pytest.raises(bp.InputError, match="from a Design"):
            bp.search_design(wrong, sizes=[100], power=0.8)
        for scenarios in (wrong, [wrong]):
            with pytest.raises(bp.InputError, match=f"cannot take a {type(wrong).__name__}"):
                bp.run_study(scenarios)
    for model in (pymc.Model(), {"death": pymc.Model()}):
        with pytest.raises(bp.InputError, match=r"A PyMC Model is no working model.*CustomTime"):
            bp.fit(trial, model=model)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (bp.fit, {}), (bp.plugin, {}), (bp.classical, {}), (bp.ipcw, {}), (bp.imputation, {}), (bp.compare, {}),
        (bp.interim, {"final_size": 300}),
    ],
)  # fmt: skip
def test_every_function_warns_of_the_data_before_its_work(function, options, monkeypatch):
    def stop(*_, **__):
        raise RuntimeError("The work began.")

    monkeypatch.setattr(Analysis, "fit", stop)
    monkeypatch.setattr("bayes_pwr.cohort.tally.wins_and_losses", stop)
    monkeypatch.setattr(pairwise, "score", stop)
    frame = FRAME.copy()
    frame.loc[5, ["t1", "d1"]] = 9999, 0
    trial = trial_of(frame)
    with pytest.warns(bp.AnalysisWarning, match="9999") as raised, pytest.raises(RuntimeError, match="The work began"):
        function(trial, **options)
    assert raised[0].filename == __file__


def test_a_warning_that_came_before_the_work_is_not_raised_again():
    plan = bp.read_plan(ROOT / "tests" / "data" / "inputs" / "undeclared_code.toml")
    with pytest.warns(bp.AnalysisWarning) as raised:
        result = plan.analyze(method="classical")
    assert "has -999" in result.warnings[0]
    assert sorted(str(warning.message) for warning in raised) == sorted(result.warnings)


def test_the_datas_warnings_come_before_the_work_and_only_once(run, monkeypatch):
    plan = ROOT / "tests" / "data" / "inputs" / "undeclared_code.toml"
    assert run("analyze", plan, "--method", "classical").err.count("has -999") == 1

    def stop(*_, **__):
        raise bp.InputError("The work began.")

    for command in ("analyze", "compare", "interim"):
        monkeypatch.setattr(Plan, command, stop)
    for command in ("analyze", "sensitivity", "compare", "interim"):
        said_first, said_last = run(command, plan).err.splitlines()
        assert "has -999" in said_first and "The work began" in said_last


def test_an_id_is_no_covariate_and_a_factor_has_at_most_200_levels():
    frame = random_frame(1, n=150).assign(name=[f"S{k}" for k in range(150)])
    with pytest.raises(bp.InputError, match="as an id has"):
        trial_of(frame, covariates=["name"])
    with pytest.raises(bp.InputError, match="levels of 'C\\(centre\\)'"):
        trial_of(random_frame(1, n=600).assign(centre=np.arange(600) % 201), covariates=["C(centre)"])


def test_a_long_name_takes_three_lines_of_a_figure_and_keeps_its_end():
    lines = canvas.plain("time to " * 18 + "stroke").splitlines()
    assert len(lines) == 3 and max(map(len, lines)) <= 28 and lines[-1].endswith("stroke")
