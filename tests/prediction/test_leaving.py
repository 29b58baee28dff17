"""What is assumed after leaving, for every type of layer; and the search for a tipping point."""

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy import optimize, special, stats
from test_visit_models import assert_mean, drawn, predictor_of, with_subjects
from trials import ADMISSION, DEATH, QUICK, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.report.estimand_words import estimand

pytestmark = pytest.mark.xdist_group("posteriors")

COUNT = bp.Count("count", column="count", exposure="exposure", better="lower")
SCORE = bp.Continuous("score", column="score", better="higher")
GRADE = bp.Ordinal("grade", column="grade", better="lower")
EXPONENTIAL = bp.Piecewise(cuts=[])


def reason_frame(n=400):
    frame = random_frame(1, n=n, coarsened=0.4, decimals=3)
    lost = (frame["d1"] == 0) & (frame["t1"] < 1)
    return frame.assign(reason=np.where(lost, np.array(["AE", "Moved", "Study ended"])[frame.index % 3], "Completed"))


def left_at_a_quarter(layer, rule):
    """A treated subject with three events, among subjects who were all followed to the horizon or to their death."""
    rng, arm = np.random.default_rng(1), np.arange(4000) % 2
    frame = pd.DataFrame({"arm": arm, "t1": rng.exponential(1 + arm), "exposure": 1.0})
    frame = frame.assign(
        d1=frame["t1"] < 1, t1=frame["t1"].clip(upper=1), count=rng.negative_binomial(2, 0.4 + 0.2 * arm)
    )
    subject = {"arm": 1, "t1": 0.25, "d1": False, "exposure": 0.25, "count": 3, "reason": "AE"}
    return frame, trial_of(with_subjects(frame, subject), [layer], reason="reason", after_leaving=[rule])


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    ("rule", "arm", "multiplier"),
    [
        (bp.AfterLeaving("jump_to_reference"), 0, 1),
        (bp.AfterLeaving("copy_reference", reason="AE", layers="death"), 0, 1),
        (bp.AfterLeaving("jump_to_reference", arm="control"), 1, 1),
        (bp.AfterLeaving("shift", by={"death": 3}), 1, 3),
    ],
)
def test_a_time_takes_the_assumed_hazard_from_leaving(rule, arm, multiplier, history):
    frame, trial = left_at_a_quarter(DEATH, rule)
    totals = frame.groupby("arm")[["d1", "t1"]].sum()
    (death,) = drawn(trial, predictor_of(trial, EXPONENTIAL, history))
    assert_mean(np.isinf(death), np.exp(-0.75 * multiplier * totals["d1"][arm] / totals["t1"][arm]))


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    ("assume", "before", "after"), [("jump_to_reference", 1, 0), ("copy_reference", 0, 0), ("ignorable", 1, 1)]
)
def test_a_count_has_its_closed_form(assume, before, after, history):
    """The gamma frailty is conjugate, so the rest is negative binomial given the events so far."""
    frame, trial = left_at_a_quarter(COUNT, bp.AfterLeaving(assume))
    predictor, rates = predictor_of(trial, None, history), frame.groupby("arm")["count"].mean()
    size = 1 / predictor.fits[0].parameters["frailty"][0]
    assert_mean(drawn(trial, predictor)[0], 3 + (size + 3) / (size + 0.25 * rates[before]) * 0.75 * rates[after])


@pytest.mark.parametrize("model", [None, bp.Flexible()])
def test_a_score_and_a_grade_at_one_visit_take_controls_values_or_a_shift(model):
    frame = random_frame(1, n=2000, decimals=3).dropna(subset="score")
    frame = frame.assign(grade=1 * (frame["score"] > 3.1))
    means, frame = frame.groupby("arm")[["score", "grade"]].mean(), with_subjects(frame, {"arm": 1})
    shift = bp.AfterLeaving("shift", by={"score": -0.2, "grade": 1})
    shifted = means["score"][1] - 0.2, special.expit(special.logit(means["grade"][1]) + 1)
    for rule, expected in ((bp.AfterLeaving("jump_to_reference"), means.loc[0].tolist()), (shift, shifted)):
        trial = trial_of(frame, [SCORE, GRADE], after_leaving=[rule])
        for values, mean in zip(drawn(trial, predictor_of(trial, model)), expected, strict=True):
            assert_mean(values, mean)
    assert "no_reasons" in trial.to_dict()["warning_codes"]


@pytest.mark.parametrize("history", [False, True])
def test_the_worst_outcome_is_the_classical_analysis_of_filled_in_data(history):
    frame = reason_frame().dropna(subset="count").query("d1 == 0 or score.isna()")
    frame = frame.assign(grade=frame["grade"].where(frame["score"].notna()), reason="AE")
    frame.loc[frame["t1"] < 1, ["score", "grade"]] = np.nan
    frame["t1"] = frame["exposure"] = np.ceil(frame["exposure"] * 10) / 10
    frame = frame[(frame["t1"] < 1) | (frame["d1"] == 0)]
    layers, lost = [DEATH, COUNT, GRADE, SCORE], frame["t1"] < 1
    trial = trial_of(frame, layers, reason="reason", after_leaving=[bp.AfterLeaving("worst")])
    left, alive = lost & (frame["d1"] == 0), ~lost
    filled = frame.assign(t1=frame["t1"] + 0.01 * left, d1=1 * lost, count=frame["count"].mask(left, 999))
    filled = filled.assign(exposure=filled["t1"], grade=frame["grade"].mask(alive & frame["grade"].isna(), 3))
    filled["score"] = frame["score"].mask(alive & frame["score"].isna(), -99)
    found = predictor_of(trial, None, history).complete(trial.cohort, np.zeros(2, int), np.random.default_rng(1))
    assert np.exp(found.tally().log_win_ratio) == pytest.approx(bp.classical(trial_of(filled, layers)).win_ratio)


def test_reasons_are_counted_and_only_withdrawals_are_assumed_about():
    frame = reason_frame()
    trial = trial_of(frame, [DEATH], reason="reason", after_leaving=[bp.AfterLeaving("worst")])
    table, counts = bp.classical(trial).reasons().set_index("reason"), pd.crosstab(frame["reason"], frame["arm"])
    assert table["withdrawal"].to_dict() == {"AE": True, "Moved": True, "Completed": False, "Study ended": False}
    assert table.loc[counts.index, ["control", "treatment"]].to_numpy().tolist() == counts.to_numpy().tolist()
    assert trial.to_dict()["after_leaving"][0]["subjects"] == frame["reason"].isin(["AE", "Moved"]).sum()
    stated = trial.replace(administrative=["Moved", "Completed"]).to_dict()["after_leaving"][0]
    assert stated["reasons"] == ["AE", "Study ended"]
    with pytest.raises(bp.UnsupportedError, match="ipcw method cannot use `after_leaving`"):
        bp.ipcw(trial)
    with pytest.raises(bp.UnsupportedError, match="standardised estimand cannot use `after_leaving`"):
        unchecked.fit(trial, estimand="standardised")


def test_a_reason_column_alone_changes_no_number():
    trials = (trial_of(reason_frame(), [DEATH, SCORE], **keys) for keys in ({}, {"reason": "reason"}))
    first, second = (unchecked.plugin(trial, bootstrap=5).to_dict() for trial in trials)
    assert second.pop("reasons") and first == second


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (lambda: [bp.AfterLeaving("jump to reference")], "Did you mean 'jump_to_reference'"),
        (lambda: [bp.AfterLeaving("worst", reason="Move")], "Nobody has the reason 'Move'. Did you mean 'Moved'"),
        (lambda: [bp.AfterLeaving("worst", layers=["dead"])], "Did you mean 'death'"),
        (lambda: [bp.AfterLeaving("shift")], "names its layers in `by`"),
        (lambda: [bp.AfterLeaving("shift", by={"death": -1})], "above 0"),
        (lambda: [bp.AfterLeaving("worst"), bp.AfterLeaving("ignorable", reason="AE")], "cover layer 'death' for 'AE'"),
        (lambda: "worst", "lists assumptions such as"),
    ],
)
def test_a_wrong_assumption_says_what_to_do(rules, words):
    with pytest.raises(bp.InputError, match=words):
        trial_of(reason_frame(40), [DEATH], reason="reason", after_leaving=rules())


def test_the_estimand_paragraph_names_each_strategy():
    rules = [
        bp.AfterLeaving("jump_to_reference", reason="AE"),
        bp.AfterLeaving("worst", reason="Moved", layers="score"),
    ]
    trial = trial_of(reason_frame(), [DEATH, SCORE], reason="reason", after_leaving=rules)
    words = estimand(unchecked.plugin(trial, bootstrap=0).estimate)
    assert "ICH E9(R1)" in words and "hypothetical strategy" in words
    assert "of the treatment arm who left for 'AE': a treatment-policy strategy" in words
    assert "who left for 'Moved': a composite strategy" in words
    assert "left for" not in estimand(bp.classical(trial).estimate)


@pytest.fixture(scope="module")
def posterior():
    """A strong effect on a normal score. A fifth withdraw, and a tenth have no score for another reason."""
    rng, n = np.random.default_rng(1), 2000
    frame = pd.DataFrame(
        {"arm": np.arange(n) % 2, "reason": rng.choice(["AE", "End of study", ""], n, p=[0.2, 0.1, 0.7])}
    )
    frame["score"] = (0.5 * frame["arm"] + rng.normal(size=n)).where(frame["reason"] == "")
    return unchecked.fit(trial_of(frame, [SCORE], reason="reason"), **QUICK)


@pytest.mark.long
def test_a_far_tipping_point_is_found_and_moves_withdrawals_alone(posterior):
    analysis = bp.vary_coarsening(posterior, treatment=[0], control=[0])
    (point,), frame = analysis.tables["tipping"]["treatment"], posterior.source()[0].arguments["frame"]
    means, sd = frame.groupby("arm")["score"].mean(), frame.groupby("arm")["score"].std().mean()
    share = (frame["reason"][frame["arm"] == 1] == "AE").mean()

    def lower_limit(shift):
        """By normal theory, with the log win ratio's SD at this size."""
        wins = np.array([1 - share, share]) @ stats.norm.cdf((means[1] - means[0] + np.array([0, shift])) / sd / 2**0.5)
        return special.logit(wins) - 1.96 * 0.06

    assert point < -2 and lower_limit(point) == pytest.approx(0, abs=0.025)
    assert point == pytest.approx(optimize.brentq(lower_limit, -10, 0), rel=0.15)
    there = bp.vary_coarsening(posterior, treatment=[point], control=[0], search=False).table
    assert there["probability"][0] == pytest.approx(0.975, abs=0.004)
    everybody = bp.vary_coarsening(posterior, treatment=[0], control=[0], reasons="all").tables["tipping"]
    assert everybody["treatment"][0] > 0.75 * point


@pytest.mark.long
def test_a_tipping_point_is_found_where_the_limit_conflicts_with_the_prior(posterior):
    informed = unchecked.fit(
        posterior.source()[0], prior=bp.WinRatioPrior.normal(1.8, 0.1), success=bp.SuccessRule(above=1.4), **QUICK
    )
    options = {"control": [0], "reasons": "all"}
    (point,) = bp.vary_coarsening(informed, treatment=[0], **options).tables["tipping"]["treatment"]
    there = bp.vary_coarsening(informed, treatment=[point, -1e6], search=False, **options).table
    assert there["probability"][1] == pytest.approx(0.975, abs=0.004) and np.isnan(there["probability"][0])


def test_the_result_says_when_even_the_worst_case_does_not_tip(posterior):
    analysis = bp.vary_coarsening(posterior, treatment=[0], control=[0], reasons="End of study")
    (row,) = analysis.tables["tipping"].to_dict("records")
    assert np.isnan(row["treatment"]) and row["tips"] == "never" and row["limit_probability"] > 0.975
    assert "even the worst case for treatment does not change the verdict" in analysis.notes[0]


@pytest.mark.long
def test_an_assumption_gives_one_answer_as_the_main_analysis_or_as_a_sensitivity(posterior):
    table = bp.vary_leaving(posterior).table.set_index("assumption")["estimate"]
    main = unchecked.fit(posterior.source()[0].replace(after_leaving=[bp.AfterLeaving("jump_to_reference")]), **QUICK)
    assert table["jump to reference"] == pytest.approx(main.win_ratio) and "conservative" in " ".join(main.notes)
    assert table["main analysis"] > table["jump to reference"] > table["worst outcome, treated only"]
    assert bp.vary_leaving(main).table.set_index("assumption")["estimate"]["ignorable"] == pytest.approx(
        posterior.win_ratio
    )


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 48))])
def test_any_small_trial_keeps_what_was_seen_and_draws_possible_values(seed):
    """Heavily tied trials of 50, with every type of layer at visits, under every model and assumption."""
    rng, frame = np.random.default_rng(seed), random_frame(seed, n=50, coarsened=0.3)
    alive = frame["t1"].where(frame["d1"] == 1, 2)
    layers = [DEATH, ADMISSION, COUNT]
    for kind, name in ((bp.Continuous, "score"), (bp.Ordinal, "grade"), (bp.Binary, "response")):
        visits, values = {f"{name} {time}": time for time in (0.3, 0.9, 1.2)}, frame[name].dropna()
        for column, time in visits.items():
            frame[column] = np.where((alive > time) & (rng.random(50) < 0.8), rng.choice(values, 50), np.nan)
        frame[f"{name} 0"], better = rng.choice(values, 50), str(rng.choice(["higher", "lower"]))
        layers.append(kind(name, visits=visits, better=better, change_from=f"{name} 0" if rng.random() < 0.5 else None))
    layers = [layers[k] for k in rng.permutation(6)[: rng.integers(2, 7)]]
    assume = ("ignorable", "jump_to_reference", "copy_reference", "worst")[seed // 4 % 4]
    frame["reason"] = rng.choice(["", "AE"], 50)
    trial = trial_of(frame, layers, covariates=["x"], reason="reason", after_leaving=bp.AfterLeaving(assume))
    cohort, flexible = trial.cohort, seed % 2
    try:
        predictor = predictor_of(trial, bp.Flexible() if flexible else None, seed % 4 > 1)
    except bp.InputError as error:
        assert not flexible and "exactly, so their spread cannot be estimated" in str(error)
        return
    completed = predictor.complete(cohort, np.zeros(40, int), rng)
    stop = np.min([np.full((40, 50), np.inf), *(completed.outcomes[e] for e in cohort.terminal)], axis=0)
    assert np.isfinite(completed.tally().log_win_ratio).all()
    for history, status, outcome in zip(cohort.endpoint_data, cohort.status, completed.outcomes, strict=True):
        seen = ~(status.censored | status.missing)
        assert np.array_equal(outcome[:, seen], np.tile(status.known[seen], (40, 1)), equal_nan=True)
        if history.name in ("score", "grade", "response"):
            assert (np.isnan(outcome) == (stop <= 0.9))[:, ~seen].all()
            scores = (outcome + (0 if history.baseline is None else history.baseline)).round(6)
            possible = history.levels or set(frame[f"{history.name} 0.9"].dropna())
            if history.levels or (flexible and assume != "worst"):
                assert set(scores[~np.isnan(scores)]) <= set(possible)
