"""Reading scores at visits and recurrent events in ADTTE; and the classical comparison at the last common visit."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from trials import DEATH, reference_file, shares, trial_of

import bayes_pwr as bp

nan = np.nan
VISITS = {"y4": 4, "y8": 8, "y12": 12}
WIDE = bp.Continuous("score", visits=VISITS, change_from="base", better="higher", margin=0.2)
LONG = replace(WIDE, paramcd="QS", visits={"Month 12": 12, "Month 4": 4, "Month 8": 8}, change_from="BASE")


def wide_frame(seed=1, n=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": [f"S{k}" for k in range(n)], "arm": np.arange(n) % 2, "t1": rng.integers(1, 40, n)})
    frame = frame.assign(d1=1 * (frame["t1"] < 20), base=rng.integers(0, 9, n) / 10)
    for name, time in VISITS.items():
        frame[name] = np.where((frame["t1"] > time) & (rng.random(n) < 0.7), rng.integers(0, 9, n) / 10, nan)
    return frame


def long_frame(wide):
    rows = wide.melt(["id", "base"], ["y4", "y8", "y12"], "AVISIT", "AVAL").rename(columns={"base": "BASE"})
    rows = rows.assign(AVISIT="Month " + rows["AVISIT"].str[1:], PARAMCD="QS")
    return pd.concat([rows, rows.assign(PARAMCD="OTHER", BASE=7, AVAL=1)], ignore_index=True)


def from_long(rows, wide=None, layer=LONG, **keys):
    subjects = (wide_frame() if wide is None else wide)[["id", "arm", "t1", "d1"]]
    return trial_of(subjects, [DEATH, layer], horizon=12, id="id", visits=bp.Visits(rows, **keys))


def warning(trial, code):
    (found,) = (one for one in trial.warnings if one.code == code)
    return found


def test_columns_and_a_visits_file_are_one_trial():
    wide = wide_frame()
    rows = long_frame(wide).sample(frac=1, random_state=1)
    before = rows.copy()
    assert from_long(rows).to_dict() == trial_of(wide, [DEATH, WIDE], horizon=12).to_dict()
    pd.testing.assert_frame_equal(rows, before)


def test_the_baseline_table_has_a_score_from_the_visits_file():
    wide = wide_frame()
    (row,) = bp.classical(from_long(long_frame(wide))).to_dict()["by_arm"]["baseline"]
    assert row["column"] == "BASE (QS)"
    assert row["treatment"]["mean"] == pytest.approx(wide["base"][wide["arm"] == 1].mean(), abs=1e-3)


def by_hand(frame, horizon, margin, last_common):
    """Pair by pair, in tenths so that the arithmetic is exact."""
    names, counts = [name for name, time in VISITS.items() if time <= horizon], np.zeros((2, 2))
    arms = [frame[frame["arm"] == arm].to_dict("records") for arm in (1, 0)]
    for a, b in product(*arms):
        first, second = (s["t1"] if s["d1"] and s["t1"] <= horizon else np.inf for s in (a, b))
        gaps = [np.round(10 * (a[v] - a["base"] - b[v] + b["base"])) for v in (names if last_common else names[-1:])]
        gap = ([nan] + [one for one in gaps if not np.isnan(one)])[-1]
        if first != second:
            counts[int(first < second), 0] += 1
        elif abs(gap) >= max(1, 10 * margin):
            counts[int(gap < 0), 1] += 1
    return counts / len(arms[0]) / len(arms[1])


@pytest.mark.parametrize("seed", range(24))
def test_classical_pairs_agree_with_a_count_by_hand(seed):
    frame, horizon, margin, last_common = wide_frame(seed), (12, 9, 4)[seed % 3], (0, 0.2)[seed % 2], seed % 4 < 2
    layer = replace(WIDE, margin=margin, compare="last_common_visit" if last_common else None)
    result = bp.classical(trial_of(frame, [DEATH, layer], horizon=horizon))
    np.testing.assert_allclose(shares(result), by_hand(frame, horizon, margin, last_common), atol=1e-12)


def kidney(*events):
    """R package hce's kidney trial. Its list of events has no closing rows; survivors were followed to day 1080."""
    subjects, listed, labs = (bp.read_table(reference_file(f"{name}.rda")) for name in ("ADSL", "ADET", "ADLB"))
    score = bp.Continuous(
        "eGFR change",
        paramcd="eGFR",
        visits={6: 240, 7: 360, 8: 480, 9: 600, 10: 720},
        change_from="EGFRBL",
        better="higher",
        margin=5,
        compare="last_common_visit",
    )
    return bp.Trial(
        listed,
        layout="events",
        id="ID",
        time="AVAL",
        status="PARAMCD",
        subjects=subjects,
        visits=bp.Visits(labs),
        arm="TRTPN",
        treatment=1,
        control=2,
        horizon=720,
        follow_up=1080,
        layers=[*events, score],
    )


def test_the_kidney_trial_at_the_last_common_visit():
    # Pair by pair in R.
    assert bp.classical(kidney()).win_ratio == pytest.approx(1.029172433, abs=1e-8)


@pytest.mark.long
def test_the_kidney_trial_has_a_posterior_with_death_and_dialysis_above_the_score():
    trial = kidney(bp.TimeToEvent("death", event="DTHADJ", terminal=True), bp.TimeToEvent("dialysis", event="DIAL90"))
    posterior, plugin = bp.fit(trial, draws=500), bp.plugin(trial, bootstrap=0)
    assert posterior.to_dict()["diagnostics"]["ok"]
    assert np.log(posterior.win_ratio / plugin.win_ratio) == pytest.approx(0, abs=posterior.estimate.log_sd / 5)


def test_a_visit_proves_that_the_subject_was_alive():
    frame = wide_frame().assign(count=1)
    lost = frame.index[frame["y8"].notna() & frame["y12"].isna() & (frame["d1"] == 0)][:2]
    proved, early = frame.copy(), frame.astype({"t1": float, "d1": float})
    proved.loc[lost, "t1"], early.loc[lost[0], "t1"], early.loc[lost[1], ["t1", "d1"]] = 8, 2, nan
    first, second = (trial_of(one, [DEATH, WIDE], horizon=12) for one in (early, proved))
    assert first.to_dict()["data_hash"] == second.to_dict()["data_hash"]
    assert "2 subjects with a later visit count as alive" in " ".join(first.notes)
    assert "possibly_dead" not in first.to_dict()["warning_codes"]
    # It does not show that they had no admission.
    count = bp.Count("admissions", column="count", better="lower")
    trial = trial_of(early.drop(lost[1]), [DEATH, count, WIDE], horizon=12)
    assert trial.cohort.endpoint_data[1].exposure[trial.subject_ids == lost[0]] == 2


def test_a_score_exists_for_those_who_outlived_its_visit():
    frame = pd.DataFrame({"arm": [1, 1, 1, 0, 0], "t1": [7, 8, 9, 20, 9], "d1": 1, "y4": 1, "y8": [nan] * 3 + [2, 3]})
    trial = trial_of(frame, [DEATH, bp.Continuous("y", visits={"y4": 4, "y8": 8}, better="higher")], horizon=10)
    row = trial.coarsening().iloc[2]
    assert (row["ended_by_terminal"], row["missing"]) == (2, 1)
    assert "Layer 'y' is compared at 8, its last visit by the horizon." in trial.notes


def test_bad_rows_of_a_visits_file_are_named():
    wide = wide_frame()
    rows = long_frame(wide)
    row = int(rows["AVAL"].first_valid_index())
    dead = int(wide.index[wide["t1"] < 5][0])

    def added(**cells):
        return pd.concat([rows, rows.loc[[row]].assign(**cells).set_axis([999])])

    with pytest.raises(bp.InputError, match=rf"has a visit twice for 'QS' \('S{row}'\) in visits file rows {row}, 999"):
        from_long(added())
    with pytest.raises(bp.InputError, match=r"other data lack \('S77'\) in visits file row 999"):
        from_long(added(id="S77"))
    with pytest.raises(bp.InputError, match="after the terminal event 'death', in visits file row 999"):
        from_long(added(id=f"S{dead}", AVISIT="Month 12", BASE=wide["base"][dead]))
    with pytest.raises(
        bp.InputError, match=r"only nearly matches the visit 'Month 4' \('MONTH 4'\) in visits file row 999"
    ):
        from_long(added(AVISIT="MONTH 4"))
    with pytest.raises(bp.InputError, match="'BASE' changes within a subject"):
        from_long(added(AVISIT="Baseline", BASE=5))
    assert "'Month 6'), in visits file row 999" in warning(from_long(added(AVISIT="Month 6")), "unlisted_visits")
    assert "unlisted_visits" not in from_long(added(AVISIT="Baseline")).to_dict()["warning_codes"]
    with pytest.raises(bp.InputError, match="'PARAMCD' is empty in visits file row 999"):
        from_long(added(PARAMCD=""))
    carried = rows.assign(DTYPE=np.where(rows.index == row, "LOCF", ""))
    assert f"'LOCF' as measured, in visits file row {row}" in warning(from_long(carried), "imputed_values")
    without = from_long(rows.drop(row)).to_dict()["data_hash"]
    assert from_long(carried, where={"DTYPE": ""}).to_dict()["data_hash"] == without
    with pytest.raises(bp.InputError, match="already a change"):
        from_long(rows.rename(columns={"AVAL": "CHG"}), value="CHG")
    with pytest.raises(bp.InputError, match=r"at the visit 'Month 9'.*Did you mean"):
        from_long(rows, layer=replace(LONG, visits={"Month 9": 9}))


def test_subjects_of_other_arms_may_be_in_the_visits_file():
    wide = wide_frame()
    other = wide.assign(arm=wide["arm"].where(wide.index > 3, 2))
    assert from_long(long_frame(wide), other).n == {"treatment": 28, "control": 28}


def test_a_value_after_death_is_refused_unless_the_visit_may_have_been_early():
    frame = wide_frame()
    frame.loc[5, ["t1", "d1", "y8", "y12"]] = 11, 1, 0.1, 0.2
    assert "column 'y12', row 5" in warning(trial_of(frame, [DEATH, WIDE], horizon=12), "value_after_terminal")
    frame.loc[5, "t1"] = 5
    with pytest.raises(bp.InputError, match="column 'y8', row 5; column 'y12', row 5"):
        trial_of(frame, [DEATH, WIDE], horizon=12)


def test_a_missing_baseline_makes_the_change_missing():
    frame = wide_frame()
    row = frame["y12"].first_valid_index()
    trial = trial_of(frame.assign(base=frame["base"].mask(frame.index == row)), [DEATH, WIDE], horizon=12)
    assert f"row {row}" in warning(trial, "missing_baseline")
    assert trial.cohort.status[1].missing[trial.subject_ids == row]


def test_grades_at_visits_share_their_levels_with_the_baseline():
    frame = pd.DataFrame({"arm": [1, 1, 0, 0], "b": ["II", "IV", "I", "III"], "g": ["I", "II", "I", "II"]})
    layer = bp.Ordinal("class", visits={"g": 1}, change_from="b", levels=["I", "II", "III", "IV"], better="lower")
    # Changes of -1 and -2 against 0 and -1.
    np.testing.assert_allclose(shares(bp.classical(trial_of(frame, [layer]))), [[0.75], [0]])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"visits": {"y4": 4, "y8": 4}}, "two visits at one time"),
        ({"visits": {"base": 0, "y4": 4}}, "A baseline is a covariate"),
        ({"visits": {"y4": "4"}}, "finite number"),
        ({"visits": {"y4": 4, "Y4": 8}}, "one column as two visits"),
        ({"visits": {"y12": 13}}, "no visit by the horizon 12"),
        ({"visits": None}, "needs its `column`, or its `visits`"),
        ({"visits": None, "column": "y4", "compare": "last_common_visit"}, "needs `visits`"),
        ({"column": "y4"}, "both `column` and `visits`"),
        ({"paramcd": "QS"}, "needs a visits file"),
        ({"change_from": "y4"}, "is an outcome"),
        ({"covariates": ["y4"]}, "is an outcome"),
    ],
)
def test_a_wrong_layer_says_what_to_do(keys, words):
    with pytest.raises(bp.InputError, match=words):
        trial_of(wide_frame(), [replace(WIDE, **keys)], horizon=12)


def test_two_layers_on_one_score_read_it_alike():
    again = replace(WIDE, name="again", margin=0.1)
    assert len(trial_of(wide_frame(), [WIDE, again], horizon=12).cohort.endpoint_data) == 1
    with pytest.raises(bp.InputError, match="read it differently"):
        trial_of(wide_frame(), [WIDE, replace(again, change_from=None)], horizon=12)


def test_recurrent_events_in_adtte_are_those_of_an_event_list(tmp_path):
    trial = bp.read_plan(bp.example("heart_failure", tmp_path)).trial()
    rows, subjects = trial.arguments["frame"], trial.arguments["subjects"]
    deaths, admissions = (rows[rows["PARAMCD"] == code] for code in ("DEATH", "HFH"))
    layers = [
        bp.TimeToEvent("death", time="day", status="CENSORED", event=0, terminal=True),
        bp.Count("admissions", event=0, better="lower"),
        bp.TimeToEvent("first admission", event=0),
        trial.layers[3],
    ]
    subjects = subjects.merge(deaths[["USUBJID"]].assign(day=deaths["AVAL"], CENSORED=deaths["CNSR"]))
    listed = trial.replace(
        frame=admissions, layout="events", id="USUBJID", time="AVAL", status="CNSR", subjects=subjects, layers=layers
    )
    assert listed.cohort.digest() == trial.cohort.digest() and trial.cohort.follows(2) == 1
    event = admissions.index[admissions["CNSR"].astype(int) == 0][0]
    closing = admissions.index[admissions["USUBJID"] == rows["USUBJID"][event]][-1]
    with pytest.raises(bp.InputError, match=f"does not end the follow-up of 'HFH'.* {event}"):
        trial.replace(frame=rows.drop(closing))


@pytest.mark.long
def test_every_sensitivity_analysis_takes_visits_and_reasons(run):
    run("example", "heart_failure", ".")
    plan = Path("heart_failure.toml")
    plan.write_text(
        plan.read_text()
        + """
[sampling]
draws = 100
chains = 2
tune = 150

[sensitivity]
coarsening = { layer = "symptom score", treatment = [0], control = [0], reasons = "ADVERSE EVENT" }
models = [{ name = "no covariates", covariates = [] }, { name = "no history", history = false }]
leaving = [{ name = "failures", after_leaving = [{ assume = "worst", arm = "treatment" }] }]
"""
    )
    found = run("sensitivity", plan, "--json", "--out", "result").json
    tables = {kind: one["tables"] for kind, one in found["sensitivity"].items()}
    assert [row["horizon"] for row in tables["horizon"]["horizons"]] == [120, 240, 360]
    main, failures = tables["leaving"]["assumptions"]
    assert main["estimate"] == pytest.approx(found["win_ratio"]["estimate"]) and failures["estimate"] < main["estimate"]
    curves = pd.DataFrame(tables["predictive"]["curves"]).query("layer == 'symptom score'")
    assert curves["observed"].between(curves["lower"], curves["upper"]).mean() > 0.9
    assert bp.load("result").to_dict() == found
    assert "Why subjects left" in Path("result/report.html").read_text() and Path("result/tables/reasons.csv").exists()
