"""One trial in every layout and format, and what each does with awkward records."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import unchecked
from numpy import nan
from trials import QUICK, shares

import bayes_pwr as bp

ARMS = {"arm": "arm", "treatment": "drug", "control": "placebo", "id": "id", "horizon": 300}
DEATH, STROKE = bp.TimeToEvent("death", terminal=True), bp.TimeToEvent("stroke")
STAYS, SCORE = bp.Count("stays", better="lower"), bp.Continuous("score", column="score", better="higher")
DAYS = [f"stay{k}" for k in range(1, 5)]


def people(n=60, censored=True):
    """No two events have one time."""
    rng = np.random.default_rng(1)
    death, stroke, *stays = rng.permutation(12 * n)[: 6 * n].reshape(6, n) + 1.0
    last = np.minimum(death, np.where(censored & (rng.random(n) < 0.4), rng.integers(1, 400, n), 400))
    events = {"death": death, "stroke": stroke} | dict(zip(DAYS, np.sort(stays, axis=0), strict=True))
    frame = pd.DataFrame({name: np.where(time <= last, time, nan) for name, time in events.items()})
    score = np.where(last >= 300, rng.normal(size=n).round(3), nan)
    score[death == 300] = nan
    return frame.assign(id=range(n), arm=np.tile(["drug", "placebo"], n // 2), last=last, score=score)


def listed(frame):
    rows = frame.melt("id", ["death", "stroke", *DAYS], "what", "day").dropna()
    return rows.assign(what=rows["what"].str.rstrip("1234"))


def closed(frame):
    """With a censored row for each subject and parameter that needs one."""
    ends = [frame[frame[name].isna()].assign(what=name) for name in ("death", "stroke")] + [frame.assign(what="stay")]
    censored = pd.concat(ends)[["id", "what", "last"]].rename(columns={"last": "day"})
    return pd.concat([listed(frame).assign(seen=1), censored.assign(seen=0)], ignore_index=True)


def keyed(key, **more):
    codes = {"death": DEATH, "stay": STAYS, "stroke": STROKE}
    return [*(replace(layer, **{key: code}, **more) for code, layer in codes.items()), SCORE]


def in_layout(layout, frame=None, **changes):
    frame = people() if frame is None else frame
    table = {"subjects": frame[["id", "arm", "last", "score"]]}
    as_events = {"layout": "events", "time": "day", "status": "what", "layers": keyed("event"), **table}
    as_long = {"layout": "long", "parameter": "what", "time": "day", "layers": keyed("paramcd"), **table}
    columns = [replace(DEATH, time="death"), replace(STAYS, times=DAYS), replace(STROKE, time="stroke"), SCORE]
    statuses = {f"had_{name}": frame[name].notna() for name in ("death", "stroke")}
    with_status = [replace(one, status=f"had_{one.name}") if one.kind == "time" else one for one in columns]
    ends = frame[["id"]].assign(day=frame["last"], what="end")
    dates = {
        name: pd.Timestamp(2020, 1, 1) + pd.to_timedelta(frame[name], "D")
        for name in ("death", "stroke", "last", *DAYS)
    }
    adtte = closed(frame).set_axis(["id", "PARAMCD", "AVAL", "CNSR"], axis=1)
    data, arguments = {
        "time or empty": (frame, {"layers": columns, "follow_up": "last"}),
        "time and status": (
            frame.assign(**statuses).fillna({"death": frame["last"], "stroke": frame["last"]}),
            {"layers": [with_status[0], replace(STAYS, times=DAYS, exposure="last"), *with_status[2:]]},
        ),
        "status, and a time if it is 1": (frame.assign(**statuses), {"layers": with_status, "follow_up": "last"}),
        "dates": (frame.assign(t0="2020-01-01", **dates), {"layers": columns, "follow_up": "last", "origin": "t0"}),
        "events": (pd.concat([listed(frame), ends]), as_events),
        "events only": (listed(frame), as_events | {"follow_up": "last"}),
        "events, and early ends": (pd.concat([listed(frame), ends.query("day < 400")]), as_events | {"follow_up": 400}),
        "long": (closed(frame), as_long | {"status": "seen"}),
        "long, events only": (listed(frame).assign(seen=1), as_long | {"status": "seen", "follow_up": "last"}),
        "long, no status": (listed(frame), as_long | {"follow_up": "last"}),
        "adtte": (adtte.assign(CNSR=1 - adtte["CNSR"]), {"layout": "adtte", "layers": keyed("paramcd"), **table}),
    }[layout]  # fmt: skip
    return bp.Trial(data.sample(frac=1, random_state=1), **ARMS | arguments | changes)


def as_worst(frame, **changes):
    counts = (frame[DAYS] <= 300).sum(axis=1)
    had = [frame["death"] <= 300, counts > 0, frame["stroke"] <= 300]
    worst = frame.assign(
        PARAMCD=np.select(had, ["death", "stay", "stroke"], "score"),
        AVAL0=np.select(had, [frame["death"], counts, frame["stroke"]], frame["score"]),
    )
    layers = [*keyed("paramcd")[:3], replace(SCORE, column=None, paramcd="score")]
    return bp.Trial(worst, **ARMS | {"layout": "hce", "layers": layers} | changes)


LAYOUTS = [
    "time and status", "status, and a time if it is 1", "dates", "events", "events only",
    "events, and early ends", "long", "long, events only", "long, no status", "adtte",
]  # fmt: skip


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_one_result(layout):
    first, other = in_layout("time or empty"), in_layout(layout)
    assert other.to_dict()["data_hash"] == first.to_dict()["data_hash"] and other.warnings == first.warnings == ()
    assert other.description == first.description
    for method in (bp.classical, lambda trial: unchecked.plugin(trial, bootstrap=0)):
        assert (shares(method(other)) == shares(method(first))).all()


@pytest.mark.long
def test_every_layout_gives_one_posterior():
    found = {
        unchecked.fit(in_layout(layout), history=True, **QUICK).win_ratio
        for layout in ("time or empty", "events only", "long")
    }
    assert len(found) == 1


def test_the_worst_outcome_gives_the_same_result_until_two_subjects_tie_on_it():
    frame = people(censored=False).assign(**dict.fromkeys(DAYS, nan))
    worst, whole = as_worst(frame), in_layout("time or empty", frame)
    assert (shares(bp.classical(worst)) == shares(bp.classical(whole))).all()
    assert unchecked.fit(worst, **QUICK).win_ratio == pytest.approx(bp.classical(whole).win_ratio, rel=0.05)
    # Two subjects with one count tie, as nothing lesser is known of them.
    frame = people(censored=False)
    worst, whole = (shares(bp.classical(one)) for one in (as_worst(frame), in_layout("time or empty", frame)))
    assert (worst[:, :2] == whole[:, :2]).all() and worst[:, 2:].sum() < whole[:, 2:].sum()


def test_what_the_worst_outcome_cannot_show_is_refused():
    frame = people(censored=False)
    trial = as_worst(frame.assign(score=frame["score"].mask(frame["id"] % 5 == 0), **dict.fromkeys(DAYS, nan)))
    death, stays, stroke, score = trial.layers
    for changes, message in (
        ({"horizon": 200}, "'AVAL0' has 'death' after the horizon 200.*hides"),
        ({"horizon": {"quantile": 0.5}}, "by one time"),
        ({"horizon": "300"}, "finite number"),
        ({"layers": [death, score]}, r"outcomes that belong to no layer \('stroke'\)"),
        ({"layers": [death, score, stroke]}, "must be the last"),
        ({"layers": [replace(death, horizon=100), stroke, score]}, "no 'horizon'"),
        ({"layers": [death, replace(stroke, better="earlier"), score]}, "earlier"),
        ({"covariates": ["AVAL0"]}, "is an outcome"),
    ):
        with pytest.raises(bp.InputError, match=message):
            trial.replace(**changes)
    with pytest.raises(bp.UnsupportedError, match="hce layout cannot use `history`"):
        unchecked.plugin(trial, history=True, bootstrap=0)
    for lesser, warns in (("urgent visit", True), ("no event", False)):
        renamed = trial.arguments["frame"].replace({"PARAMCD": {"score": lesser}})
        assert ("unlisted_outcomes" in codes(trial.replace(frame=renamed, layers=[death, stroke]))) == warns
    numbered = trial.arguments["frame"].assign(GROUPN=lambda f: f["PARAMCD"].map({"death": 1, "stroke": 2, "score": 3}))
    assert "records_disagree" in codes(trial.replace(frame=numbered, layers=[stroke, death, score]))
    assert "records_disagree" not in codes(trial.replace(frame=numbered, layers=[death, stays, stroke, score]))


FOUR = pd.DataFrame(
    {"id": list("abcd"), "arm": ["drug"] * 2 + ["placebo"] * 2, "last": [100, 400, 400, 50], "score": nan}
    | {"death": [nan, nan, 200, nan], "stroke": [250, nan, nan, 40], "stay1": nan}
)
TWO_TIMES = [replace(DEATH, time="death"), replace(STROKE, time="stroke")]


def four(frame=FOUR, **changes):
    return bp.Trial(frame, **ARMS | {"layers": TWO_TIMES, "follow_up": "last"} | changes)


def test_an_event_after_follow_up_counts_and_leaves_the_other_layers_as_recorded():
    # By hand: b outlives c. a's survival is known to day 100 only, so a and c go on, and a's stroke loses, as c had
    # none before dying. d's stroke loses to both.
    trial = four()
    assert shares(bp.classical(trial)).tolist() == [[0.25, 0.5], [0, 0.25]]
    assert "Layer 'stroke': 1 subject had an event after the end of follow-up. It counts." in trial.notes
    assert trial.overview()["disagreements"].set_index("problem")["subjects"].to_dict() == {
        "An event in 'stroke' comes after the end of follow-up": ["a"],
        "Follow-up in 'stroke' runs past 'death'": ["c"],
        "'stroke' has a record after follow-up in 'death' ends": ["a"],
    }


def test_only_the_dead_need_no_end_of_follow_up():
    assert four(FOUR.assign(last=[100, 400, nan, 50])).to_dict()["data_hash"] == four().to_dict()["data_hash"]
    with pytest.raises(bp.InputError, match=r"'last' is empty in row 1. Only a subject with a terminal event"):
        four(FOUR.assign(last=[100, nan, nan, 50]))


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (lambda: four(follow_up=None), "give `follow_up`"),
        (lambda: four(follow_up=-1), "above 0"),
        (lambda: four(covariates=["last"]), "is an outcome"),
        (lambda: four(layers=[replace(STAYS, times=["stay1"])], follow_up=None), "nothing says when follow-up ended"),
        (lambda: four(layers=[replace(STAYS, times=["stroke", "Stroke"])]), "lists a column twice"),
        (lambda: four(parameter="what"), '`parameter` needs layout = "long" or "hce"'),
        (lambda: four(treatment=["drug", "placebo"]), "both 'placebo'"),
        (lambda: four(treatment=["drug", "high dose"]), "nobody in the treatment arm 'high dose'"),
        (lambda: four(treatment=[]), "a value or a list"),
        (lambda: four(where={"site": 1}), "no column 'site' for `where`"),
        (lambda: four(where={"id": "z"}), "No row of the data has 'z' in 'id'"),
        (lambda: four(time_unit=""), "a word"),
        (lambda: in_layout("dates", time_unit="months"), "times from dates are in days"),
        (lambda: in_layout("long", parameter=None), "needs `id`, `parameter`"),
        (lambda: in_layout("long", layers=keyed("paramcd", horizon=400)), "past the plan's 300"),
        (lambda: in_layout("long", layers=[replace(DEATH, paramcd="stay")]), "duplicate rows for parameter 'stay'"),
        (lambda: in_layout("events", layers=[replace(STROKE, event=["stroke", "Death"])]), "nearly matches"),
    ],
)
def test_bad_input_names_its_cause(trial, message):
    with pytest.raises(bp.InputError, match=message):
        trial()


@pytest.mark.parametrize(
    ("trial", "code"),
    [
        (lambda: four(layers=[replace(DEATH, time="last")]), "no_status"),
        (lambda: in_layout("time or empty", layers=[replace(STAYS, times=DAYS[::-1])]), "records_disagree"),
        (lambda: in_layout("events", follow_up="id"), "records_disagree"),
        (lambda: in_layout("events", layers=[replace(STROKE, event=["stroke", "bleed"])]), "absent_event_code"),
        (lambda: in_layout("long, events only", follow_up=None, layers=keyed("paramcd")[:1]), "no_closing_rows"),
    ],
)
def test_a_likely_misreading_is_warned_of(trial, code):
    assert code in codes(trial())


@pytest.mark.parametrize("layout", ["events only", "long, no status"])
def test_a_list_of_events_alone_without_its_subjects_is_warned_of(layout):
    rows = listed(people()).merge(people()[["id", "arm", "last"]])
    trial = in_layout(layout).replace(frame=rows, subjects=None, layers=in_layout(layout).layers[:3])
    assert "Any who had none are left out" in " ".join(trial.warnings)


def test_where_picks_subjects_or_rows():
    frame = people().assign(site=lambda f: f["id"] % 3)
    kept = frame[frame["site"] < 2]
    expected = in_layout("time or empty", kept).to_dict()["data_hash"]
    wide = in_layout("time or empty", frame, where={"site": [0, 1]})
    twice = pd.concat([frame.assign(period=2, last=500), kept.assign(period=1)]).sample(frac=1, random_state=2)
    by_subject = in_layout("events only", frame, subjects=frame, where={"site": [0, 1]})
    unconfirmed = pd.concat([listed(kept).assign(sure="Y"), kept[["id"]].assign(what="stroke", day=1, sure="")])
    by_row = in_layout("events only", kept).replace(frame=unconfirmed, where={"sure": "Y"})
    for trial in (wide, wide.replace(frame=twice, where={"period": 1}), by_subject, by_row):
        assert trial.to_dict()["data_hash"] == expected
    assert wide.to_dict()["left_out"] == {"subjects": 20, "rows": 20}
    assert by_row.to_dict()["left_out"] == {"subjects": 0, "rows": 40}
    alone = by_row.replace(frame=unconfirmed.merge(kept[["id", "arm", "last", "score"]]), subjects=None)
    assert "subjects_left_out" in codes(alone)
    # Only the events have the site, so those of other sites would stay, with no events.
    of_events = in_layout("events only").replace(frame=listed(frame).merge(frame[["id", "site"]]), where={"site": 0})
    assert "subjects_left_out" in codes(of_events) and "subjects_left_out" not in codes(by_row)


def test_a_few_missing_covariates_are_filled_in_without_regard_to_arm_or_outcome():
    frame = people().assign(age=np.arange(60.0), sex=["f", "f", "m"] * 20)
    holes = frame.assign(age=frame["age"].mask(frame["id"] < 3), sex=frame["sex"].mask(frame["id"] == 2))
    by_hand = holes.fillna({"age": 31, "sex": "f"})  # the median of 3 to 59, and the commoner sex
    trial, expected = (in_layout("time or empty", one, covariates=["log(age)", "arm:sex"]) for one in (holes, by_hand))
    assert trial.to_dict()["data_hash"] == expected.to_dict()["data_hash"] and not trial.warnings
    assert "Covariate 'age' is empty for 3 of 60 subjects, who are given its median." in trial.notes
    assert "Covariate 'sex' is empty for 1 of 60 subjects, who are given its commonest value." in trial.notes
    assert holes["age"].isna().sum() == 3
    assert "filled_covariate" in codes(trial.replace(frame=holes.assign(age=holes["age"].mask(frame["id"] < 30))))
    with pytest.raises(bp.InputError, match=r"'age' is empty for 31 of 60 subjects, in rows 0, 1.*Drop"):
        trial.replace(frame=holes.assign(age=holes["age"].mask(frame["id"] < 31)))


def test_check_shows_follow_up_events_ranges_and_disagreements(run):
    FOUR.assign(score=[3, 7.5, nan, 1]).to_csv("data.csv", index=False)
    with open("plan.toml", "w") as plan:
        plan.write(
            'horizon = 220\ntime_unit = "days"\ndata = { path = "data.csv", id = "id", follow_up = "last" }\n'
            'arms = { column = "arm", treatment = ["drug"], control = "placebo" }\n'
            'layers = [{ name = "stroke", type = "time", time = "stroke" },\n'
            '{ name = "score", type = "continuous", column = "score", better = "higher", responder = 5 }]'
        )
    found, text = run("check", "plan.toml", "--json").json, re.sub(" +", " ", run("check", "plan.toml").out)
    assert found["follow_up"][0] == {
        "layer": "stroke", "arm": "treatment", "least": 250, "median": 325, "most": 400,
        "subjects_with_events": 0, "events": 0, "later_events": 1,
    }  # fmt: skip
    for line in (
        "horizon 220 days",
        "stroke control 40 220 400 1 1 0",
        "score treatment 3 5.25 7.5 2 1",
        "follow-up: a.",
    ):
        assert line in text
    assert "reaching 5 or higher is better" in text
    assert (
        not found.keys()
        & {"follow_up", "scores"}
        & run("analyze", "plan.toml", "--method", "classical", "--json").json.keys()
    )


def labelled(tmp_path, suffix):
    """Coded as a database would: 1 is alive, the score has two missing codes, and dates have the package's format."""
    frame, path = people(), tmp_path / f"trial{suffix}"
    start, unit = (22_000, 1) if suffix == ".dta" else (13_800_000_000 // 86_400 * 86_400, 86_400)
    unknown = np.where(frame["id"] % 2, *(["a", "b"] if suffix == ".dta" else [-99, 999]))
    coded = pd.DataFrame(
        {"id": frame["id"], "arm": 1 + frame["id"] % 2, "vital": 1 * frame["death"].isna(), "start": float(start)}
        | {name: start + unit * frame[name] for name in ("last", "stroke", *DAYS)}
        | {"score": [code if np.isnan(y) else y for y, code in zip(frame["score"], unknown.tolist(), strict=True)]}
        | {"site": frame["id"] % 3}
    )
    labels = {"arm": {1: "drug", 2: "placebo"}, "vital": {0: "Dead", 1: "Alive"}, "site": dict(enumerate("ABC"))}
    dates = dict.fromkeys(("start", "last", "stroke", *DAYS), "%tdDD/NN/CCYY" if suffix == ".dta" else "EDATE10")
    options = {"variable_value_labels": labels, "variable_format": dates}
    if suffix == ".dta":
        pyreadstat.write_dta(coded, path, missing_user_values={"score": ["a", "b"]}, **options)
    else:
        ranges = {"score": [-99, {"lo": 900, "hi": 999}]}
        pyreadstat.write_sav(coded, path, missing_ranges=ranges, compress=suffix == ".zsav", **options)
    return path


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".zsav"])
def test_stata_and_spss_files_by_numbers_or_by_labels(tmp_path, suffix, run):
    expected, path = in_layout("time or empty"), labelled(tmp_path, suffix)
    frame, death = bp.read_table(path), replace(DEATH, time="last", status="vital")
    assert frame["start"].iloc[0] == pd.Timestamp("2020-03-26" if suffix == ".dta" else "2020-02-02")
    for arms, event in (({"treatment": 1, "control": 2}, 0), ({}, "Dead")):
        trial = expected.replace(
            frame=frame, origin="start", layers=[replace(death, event=event), *expected.layers[1:]], **arms
        )
        assert trial.to_dict()["data_hash"] == expected.to_dict()["data_hash"]
    assert f"in 'score' ({people()['score'].isna().sum()} cells)" in trial.notes[0]
    assert frame["arm"].tolist()[:2] == [1, 2]
    with pytest.raises(bp.InputError, match=r"'vital' is not 0/1.*'Alive'.*`event`"):
        trial.replace(layers=[death])
    assert "labelled_covariate" in codes(trial.replace(covariates=["site"]))
    assert "labelled_covariate" not in codes(trial.replace(covariates=["C(site)"]))
    assert 'treatment = "drug"' in run("init", path).out
    whole = path.read_bytes()
    for share in (0.3, 0.7, 0.95):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(bp.InputError, match=path.name):
            bp.read_table(path)


def test_statas_longer_periods_and_spss_durations(tmp_path):
    # From Stata's manual: each counts from the start of 1960, and a year has 52 weeks.
    numbers = {"tw": 105, "tm": 25, "tq": -1, "th": 3, "tc": 86_400_000 * 1.5}
    frame, formats = pd.DataFrame([numbers, dict.fromkeys(numbers, nan)]), {name: f"%{name}" for name in numbers}
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format=formats)
    found = bp.read_table(tmp_path / "a.dta")
    expected = ["1962-01-08", "1962-02-01", "1959-10-01", "1961-07-01", "1960-01-02 12:00"]
    assert found.iloc[0].tolist() == list(map(pd.Timestamp, expected)) and found.iloc[1].isna().all()
    pyreadstat.write_sav(pd.DataFrame({"stay": [129_600.0]}), tmp_path / "a.sav", variable_format={"stay": "DTIME11"})
    assert bp.read_table(tmp_path / "a.sav")["stay"].tolist() == [1.5]
