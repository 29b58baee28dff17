"""Records that are read as they stand but may mean something else, in every layout. Values are worked by hand."""

import numpy as np
import pandas as pd
import pytest
from trials import DEATH, trial_of

import bayes_pwr as bp
from bayes_pwr.columns.frames import VALUE_LABELS

N = 24
IDS = np.arange(N)
WIDE = pd.DataFrame({"id": IDS, "arm": IDS % 2, "t1": 20.0 + 3 * IDS, "d1": 1 * (IDS % 3 == 0), "last": 200.0})
WIDE = WIDE.assign(score=40.0 + IDS, count=IDS % 4, age=50.0 + IDS, grade=IDS % 4)
SCORE = bp.Continuous("score", column="score", better="higher")
COUNT = bp.Count("count", column="count", better="lower")
LONG = {"layout": "long", "id": "id", "parameter": "what", "time": "t1", "status": "d1"}
EVENTS = {"layout": "events", "id": "id", "time": "t1", "status": "d1"}
# One row a subject, under each layout's keys.
LAYOUTS = {
    "wide": (lambda **keys: bp.TimeToEvent("death", time="t1", status="d1", **keys), {}),
    "long": (lambda **keys: bp.TimeToEvent("death", paramcd="OS", **keys), LONG),
    "events": (lambda **keys: bp.TimeToEvent("death", **keys), EVENTS),
}


def read(frame, layers=(DEATH,), **keys):
    return trial_of(frame.assign(what="OS"), layers, **{"horizon": 100, **keys})


def said(trial, code):
    return " ".join(warning for warning in trial.warnings if warning.code == code)


def values(trial, endpoint=0):
    return trial.cohort.endpoint_data[endpoint].value[np.argsort(trial.order)].tolist()


def with_cells(column, value, rows=(1, 2, 4), frame=WIDE):
    return frame.assign(**{column: frame[column].where(~frame.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("column", "code", "layers", "keys"),
    [
        ("score", -999, [SCORE], {}),
        ("score", 999, [SCORE], {}),
        ("score", -9, [SCORE], {}),
        ("count", 99, [COUNT], {}),
        ("t1", 9999, [DEATH], {}),
        ("grade", 9, [bp.Ordinal("grade", column="grade", better="lower")], {}),
        ("age", -99, [DEATH], {"covariates": ["age"]}),
        ("age", 999, [DEATH], {"covariates": ["log(age)"]}),
        ("age", 999, [DEATH], {"adjust": ["age"]}),
        ("age", 999, [bp.Continuous("score", column="score", change_from="age", better="higher")], {}),
    ],
)
def test_a_usual_code_that_lies_apart_is_pointed_out(column, code, layers, keys):
    assert not said(read(WIDE, layers, **keys), "missing_code")
    warning = said(read(with_cells(column, code), layers, **keys), "missing_code")
    assert f"Column '{column}' has {code} in rows 1, 2, 4" in warning


@pytest.mark.parametrize(
    ("column", "cells", "layers", "keys"),
    [
        ("score", 76.0 + IDS, [SCORE], {}),  # runs up to 99
        ("score", IDS - 12.0, [SCORE], {}),  # a change, through -9 and -1
        ("t1", np.where(WIDE["d1"], IDS + 1, 98), [DEATH], {}),  # 14 weeks of follow-up
        ("age", np.where(IDS < 4, 99, IDS % 3), [DEATH], {"covariates": ["C(age)"]}),
    ],
)
def test_the_same_numbers_in_their_place_are_values(column, cells, layers, keys):
    assert not said(read(WIDE.assign(**{column: cells}), layers, **keys), "missing_code")


def test_a_value_that_is_only_labelled_as_unknown_is_pointed_out():
    frame = WIDE.copy()
    frame.attrs[VALUE_LABELS] = {"score": {41.0: "Not done"}, "d1": {2: "Don't know"}}
    frame.loc[1, "d1"] = 2
    trial = read(frame, [bp.TimeToEvent("death", time="t1", status="d1", event=1), SCORE])
    assert "41, labelled 'Not done', in row 1" in said(trial, "missing_code")
    assert "labelled 'Don't know', in row 1" in said(trial, "unknown_status")


def test_a_score_that_is_the_same_for_everybody_is_pointed_out():
    assert "is 0 for everybody" in said(read(WIDE.assign(score=0.0), [DEATH, SCORE]), "constant_score")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("unknown", [9, -9, "UNK", "Not known"])
def test_an_unknown_status(layout, unknown):
    layer, keys = LAYOUTS[layout]
    trial = read(with_cells("d1", unknown, frame=WIDE.astype({"d1": object})), [layer(event=1)], **keys)
    assert f"has '{unknown}' in rows 1, 2, 4" in said(trial, "unknown_status")
    assert not said(read(with_cells("d1", 2), [layer(event=1)], **keys), "unknown_status")


def test_a_status_that_is_a_layers_event_is_not_unknown():
    frame = WIDE.assign(d1=np.array(["cardiac death", "unknown cause", "alive"])[IDS % 3])
    layer = bp.TimeToEvent("death", time="t1", status="d1", event=["cardiac death", "unknown cause"])
    assert not said(read(frame, [layer]), "unknown_status")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_zero_for_no_event(layout):
    layer, keys = LAYOUTS[layout]
    zeros = WIDE.assign(t1=WIDE["t1"] * WIDE["d1"])
    assert values(read(zeros, [layer()], follow_up="last", **keys)) == np.where(WIDE["d1"], WIDE["t1"], 200).tolist()
    assert "16 subjects with no event at time 0" in said(read(zeros, [layer()], **keys), "times_at_zero")
    lost_at_once = read(with_cells("t1", 0.0), [layer()], **keys)
    assert values(lost_at_once)[1] == 0 and not said(lost_at_once, "times_at_zero")


def test_zero_for_no_event_in_a_counts_times():
    frame = WIDE.assign(first=WIDE["t1"] * WIDE["d1"])
    trial = read(frame, [bp.Count("admissions", times=["first"], better="lower")], follow_up="last")
    assert "most of its events at time 0" in said(trial, "times_at_zero")


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_time_beside_a_status_that_usually_has_none(layout):
    layer, keys = LAYOUTS[layout]
    frame = WIDE.assign(t1=WIDE["t1"].where((WIDE["d1"] == 1) | (IDS == 1)))
    assert "in row 1, where 'd1' says" in said(read(frame, [layer()], follow_up="last", **keys), "records_disagree")
    # With one `follow_up` for all, it is when that subject was lost.
    assert not said(read(frame, [layer()], follow_up=200, **keys), "records_disagree")


def test_ids_that_repeat_without_an_id_in_the_plan():
    frame = WIDE.assign(id=IDS % 12)
    assert "only 12 ids" in said(read(frame), "repeated_ids")
    assert not said(read(frame, cluster="id"), "repeated_ids")
    assert not said(read(frame.assign(site=IDS // 12)), "repeated_ids")
    assert not said(read(frame.assign(arm=IDS // 12)), "repeated_ids")


def test_an_id_of_several_columns_joins_every_table():
    # Joined plainly, the first two would be one id.
    parts = {"site": ["a/b", "a", *(IDS[2:] % 2)], "id": ["c", "b/c", *(IDS[2:] // 2)]}
    frame = WIDE.assign(**parts)
    visits = bp.Visits(frame[["site", "id", "score"]].assign(AVISIT="end")[::-1])
    layers = [bp.Continuous("score", column="score", visits={"end": 10}, better="higher")]
    tables = {"subjects": frame[["site", "id", "arm"]], "visits": visits}
    assert values(read(frame[["site", "id"]], layers, id=["site", "id"], **tables)) == WIDE["score"].tolist()
    with pytest.raises(bp.InputError, match=r'duplicate ids.*id = \["site", "id"\]'):
        read(frame, id="id")
    with pytest.raises(bp.InputError, match="No column 'site' is in the subjects table"):
        read(frame, id=["site", "id"], subjects=frame[["id", "arm"]])


def intervals():
    """Three admissions a subject, and then a row that ends in death or censoring."""
    gaps = np.random.default_rng(0).integers(1, 25, (N, 4))
    rows = {"id": IDS.repeat(4), "arm": IDS.repeat(4) % 2, "gap": gaps.ravel(), "stop": gaps.cumsum(axis=1).ravel()}
    frame = pd.DataFrame(rows).assign(d1=np.tile([1, 1, 1, 0], N))
    return frame.assign(start=frame["stop"] - frame["gap"], died=(frame["d1"] == 0) & (frame["id"] % 3 == 0))


ADMISSIONS = bp.Count("admissions", better="lower")


@pytest.mark.parametrize(
    ("layer", "keys"), [(ADMISSIONS, EVENTS), (bp.Count("admissions", paramcd="OS", better="lower"), LONG)]
)
def test_gap_times_beside_their_running_total_are_refused(layer, keys):
    shuffled = intervals().sample(frac=1, random_state=0)
    with pytest.raises(bp.InputError, match=r"running total is 'stop'.*time = .stop."):
        read(shuffled, [layer], **keys | {"time": "gap"})
    assert not read(shuffled, [layer], **keys | {"time": "stop", "horizon": 20}).warnings


def test_gap_times_alone_are_pointed_out_but_any_sorting_is_not():
    frame, keys = intervals()[["id", "arm", "gap", "d1"]], EVENTS | {"time": "gap", "follow_up": 100}
    assert "goes back within a subject" in said(read(frame, [ADMISSIONS], **keys), "gap_times")
    for ascending in (True, False):
        in_order = frame.sort_values(["id", "gap"], ascending=ascending)
        assert not said(read(in_order, [ADMISSIONS], **keys), "gap_times")


def test_a_column_of_deaths_in_start_stop_rows():
    frame, keys = intervals(), EVENTS | {"time": "stop"}
    last = frame[frame["d1"] == 0]
    for time in ("stop", None):
        trial = read(frame, [bp.TimeToEvent("death", time=time, status="died", terminal=True), ADMISSIONS], **keys)
        assert values(trial) == last["stop"].tolist()
        assert trial.cohort.endpoint_data[0].event[np.argsort(trial.order)].tolist() == last["died"].tolist()
    on_every_row = frame.assign(died=frame["id"] % 3 == 0)
    with pytest.raises(bp.InputError, match="marks every row of a subject"):
        read(on_every_row, [bp.TimeToEvent("death", time="stop", status="died"), ADMISSIONS], **keys)


def test_an_event_list_without_a_status_needs_follow_up():
    events, keys = intervals().query("d1 == 1"), {"layout": "events", "id": "id", "time": "stop"}
    assert values(read(events, [ADMISSIONS], follow_up=100, **keys)) == [3] * N
    assert "Any who had none are left out" in said(read(events, [ADMISSIONS], follow_up=100, **keys), "no_closing_rows")
    with pytest.raises(bp.InputError, match="give `follow_up` in place of `status`"):
        read(events, [ADMISSIONS], **keys)


def test_delayed_entry_is_said_to_be_out_of_scope(tmp_path):
    assert "out of scope" in said(read(WIDE.assign(start=WIDE["t1"] / 2)), "delayed_entry")
    assert "out of scope" in said(read(WIDE.assign(joined=WIDE["t1"] / 2), entry="joined"), "delayed_entry")
    assert not said(read(WIDE.assign(entry=WIDE["t1"] / 2), entry="entry", cutoff=90), "delayed_entry")
    late_rows = intervals().query("start > 0 or id > 3")
    assert "subjects 0, 1, 2, 3" in said(read(late_rows, [ADMISSIONS], **EVENTS | {"time": "stop"}), "delayed_entry")
    for start in (0, 1, 300 - 10 * IDS):  # the last is a calendar's
        assert not said(read(WIDE.assign(start=start)), "delayed_entry")
    (tmp_path / "plan.toml").write_text('[arms]\ncolumn = "a"\ntreatment = 1\ncontrol = 0\n[data]\nstart = "t0"')
    with (tmp_path / "plan.toml").open("a") as plan:
        plan.write('\n[[layers]]\nname = "death"\ntype = "time"\n')
    with pytest.raises(bp.InputError, match="Delayed entry"):
        bp.read_plan(tmp_path / "plan.toml")


@pytest.mark.parametrize("form", ["text", "datetime", "spreadsheet"])
@pytest.mark.parametrize("with_clock", ["start", "t1"])
def test_whole_days_are_counted_where_one_date_has_no_time(form, with_clock):
    days = {"start": 44_000.0 + IDS, "t1": 44_000.0 + IDS + IDS % 5}
    days[with_clock] = days[with_clock] + (IDS + 1) / 32
    dates = {name: pd.Timestamp("1899-12-30") + pd.to_timedelta(day, unit="D") for name, day in days.items()}
    frame = WIDE.assign(
        **{"spreadsheet": days, "datetime": dates}.get(form, {k: v.astype(str) for k, v in dates.items()})
    )
    assert values(read(frame, origin="start")) == (IDS % 5).tolist()


def test_imputed_and_text_values_in_a_table_of_one_visit():
    frame = WIDE.assign(AVAL=WIDE["score"].where(IDS != 1), AVALC=np.where(IDS == 1, ">100", ""))
    frame["DTYPE"] = np.array(["AVERAGE", "", "LOCF", *[""] * (N - 3)])
    wide = read(frame, [bp.Continuous("score", column="AVAL", better="higher")])
    long = read(frame, [bp.Continuous("score", paramcd="OS", better="higher")], **LONG, value="AVAL")
    for trial in (wide, long):
        assert "'>100', in row 1" in said(trial, "text_values")
        assert "'LOCF' as measured, in row 2" in said(trial, "imputed_values")
    assert 'where = { DTYPE = ["", "AVERAGE"] }' in said(long, "imputed_values")


@pytest.mark.parametrize("first_day", [0, 1])
def test_a_death_on_the_day_of_the_cutoff_is_in_and_one_on_the_next_is_out(first_day):
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(IDS, unit="D")
    end = pd.Timestamp("2024-03-01") + pd.to_timedelta(1 * (IDS >= 10), unit="D")
    frame = pd.DataFrame({"USUBJID": IDS, "arm": IDS % 2, "PARAMCD": "OS", "STARTDT": start, "ADT": end, "CNSR": 0})
    frame["AVAL"] = (end - start).days + first_day
    keys = {"layout": "adtte", "entry": "STARTDT", "cutoff": "2024-03-01", "time_unit": "days"}
    layers = [bp.TimeToEvent("death", paramcd="OS")]
    trial = read(frame, layers, **keys)
    assert trial.cohort.endpoint_data[0].event.sum() == 10 and not said(trial, "first_day")
    assert "count it as day 1" in said(read(frame.drop(columns="ADT"), layers, **keys), "first_day")
