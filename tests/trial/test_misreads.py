"""Files and frames that can be read as something they are not. Expected values are the ones written into them."""

import datetime as dt
import re

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from test_trial import ADTTE, LISTED, as_adtte, as_event_list, digest, small
from trials import DATA, DEATH, random_frame, trial_of

import bayes_pwr as bp

FRAME = random_frame(1).assign(id=range(40))


def values(trial, endpoint=0):
    """In the order of the rows."""
    return trial.cohort.endpoint_data[endpoint].value[np.argsort(trial.order)].tolist()


def warns(trial, pattern):
    return any(re.search(pattern, warning) for warning in trial.warnings)


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "os_cens", "OSCNSR", "Is Censored", "cens1", "censor.flag", "alive"]
)
def test_a_status_named_like_a_censoring_flag_needs_its_event(name):
    frame, layer = FRAME.assign(**{name: 1 - FRAME["d1"]}), {"time": "t1", "status": name, "terminal": True}
    with pytest.raises(bp.InputError, match=f"'{name}' is named like a censoring flag.*`event`"):
        trial_of(frame, [bp.TimeToEvent("death", **layer)])
    with pytest.raises(bp.InputError, match="censoring flag"):
        trial_of(frame, [bp.TimeToEvent("death")], layout="events", id="id", time="t1", status=name)
    assert digest(trial_of(frame, [bp.TimeToEvent("death", event=0, **layer)])) == digest(trial_of(FRAME, [DEATH]))


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census_death", "cns_relapse", "discharged_alive"])
def test_other_names_are_no_censoring_flag(name):
    assert trial_of(FRAME.assign(**{name: FRAME["d1"]}), [bp.TimeToEvent("death", time="t1", status=name)]).n


def test_a_word_among_status_numbers_is_pointed_out():
    trial = trial_of(small(d1=[1, "TBD", 0, 1, 1, None]), [bp.TimeToEvent("death", time="t1", status="d1", event=1)])
    assert warns(trial, "'TBD' in row 1, among numbers, but is no event")


def test_an_event_list_must_end_follow_up():
    events, subjects = as_event_list(FRAME), FRAME[["id", "arm", "x"]]
    assert not warns(trial_of(events, subjects=subjects, **LISTED), "follow-up")
    assert not warns(trial_of(events.replace({"end": "Z9"}), **LISTED), "follow-up")
    only_events = events[events["status"] != "end"]
    with pytest.raises(bp.InputError, match=r"does not say when follow-up ended.*no row for subject 0.*Add a row"):
        trial_of(only_events, subjects=subjects, **LISTED)
    assert warns(trial_of(only_events, **LISTED), r"last row of \d+ subjects is a non-terminal event")
    deaths = events[events["status"] == "death"]
    assert warns(trial_of(deaths, **LISTED | {"layers": LISTED["layers"][:1]}), "Any who had none are left out")
    assert warns(trial_of(events[events["id"] != 3], subjects=subjects, **LISTED), "no follow-up for 1 subject")


@pytest.mark.parametrize("column", ["d1", "t1", "site", "arm"])
@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
def test_spreadsheet_errors_are_refused_where_they_are_used(column, suffix, tmp_path):
    path, frame = tmp_path / f"a.{suffix}", FRAME.astype(object)
    frame.loc[2, column], frame.loc[5, "score"] = "#REF!", "#DIV/0!"
    (frame.to_excel if suffix == "xlsx" else frame.to_csv)(path, index=False)
    assert (
        suffix == "csv" or openpyxl.load_workbook(path).active.cell(4, 1 + list(frame).index(column)).data_type == "e"
    )
    layers = [bp.TimeToEvent("death", time="t1", status="d1", event=1)]
    with pytest.raises(bp.InputError, match=rf"'{column}' has spreadsheet errors \('#REF!'\) in (row|line) 4\."):
        trial_of(bp.read_table(path), layers, covariates=["site"])
    assert trial_of(bp.read_table(path).drop(4), layers, covariates=["site"]).n["control"] == 19


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_anywhere_inside_a_row_is_refused(version, tmp_path):
    path, frame = tmp_path / "a.xpt", FRAME[["arm", "x", "t1"]]
    pyreadstat.write_xport(frame, path, file_format_version=version)
    whole = path.read_bytes()
    assert bp.read_table(path)["x"].tolist() == pytest.approx(frame["x"].tolist())
    # Rows take 24 bytes, so a cut of 240 leaves whole rows on whole cards, which only version 8's count shows.
    for lost in (1, 24, 80, 160, 400, len(whole) - 300, *[240] * (version == 8)):
        path.write_bytes(whole[:-lost])
        with pytest.raises(bp.InputError, match="truncated"):
            bp.read_table(path)


@pytest.mark.parametrize("name", ["small.sas7bdat", "small.rds", "workspace.RData"])
def test_other_truncated_files_are_refused(name, tmp_path):
    whole = (DATA / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 9 // 10])
    with pytest.raises(bp.InputError, match="Cannot read"):
        bp.read_table(tmp_path / name)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_data_sets(version, tmp_path):
    path, parts = tmp_path / "a.xpt", []
    for name, frame in (("ADSL", FRAME[["id", "arm"]]), ("ADTTE", FRAME[["id", "t1", "d1"]][:7])):
        pyreadstat.write_xport(frame, path, table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(bp.InputError, match="more than one data set: 'ADSL', 'ADTTE'"):
        bp.read_table(path)
    assert [bp.read_table(path, table=name).shape for name in ("ADSL", "adtte")] == [(40, 2), (7, 3)]


@pytest.mark.parametrize("sas_format", ["DATETIME20.", "E8601DT19.", "E8601DN10.", "DTDATE9.", "B8601DZ.", "DATEAMPM."])
def test_sas_datetimes(sas_format, tmp_path):
    # The origin is a SAS date: day 22,000, which is second 1,900,800,000.
    frame = pd.DataFrame(
        {"arm": [1.0, 0], "entry": 22_000.0, "t1": 1_900_800_000 + 86_400 * np.array([1.5, 30]), "d1": 1.0}
    )
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"entry": "DATE9.", "t1": sas_format})
    assert values(trial_of(bp.read_table(tmp_path / "a.xpt"), [DEATH], origin="entry")) == [1, 30]
    frame["entry"] = 1_900_800_000 + 21_600.0
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"entry": sas_format, "t1": sas_format})
    assert values(trial_of(bp.read_table(tmp_path / "a.xpt"), [DEATH], origin="entry")) == [1.25, 29.75]


def test_a_sas_time_is_a_duration(tmp_path):
    frame = pd.DataFrame({"arm": [1.0, 0], "t1": [43_200.0, 172_800], "d1": 1.0})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"t1": "TIME8."})
    trial = trial_of(bp.read_table(tmp_path / "a.xpt"), [DEATH])
    assert values(trial) == [0.5, 2] and warns(trial, "duration in seconds")


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "iso-8859-1", "cp1252", "wlatin1", "WINDOWS-1252"])
def test_sas_takes_any_name_of_an_encoding(encoding, tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"arm": ["Plac_bo", "Actif"]}), path)
    path.write_bytes(path.read_bytes().replace(b"Plac_bo", "Placébo".encode("latin-1")))
    assert bp.read_table(path, encoding=encoding)["arm"].tolist() == ["Placébo", "Actif"]


def from_r(layer, **options):
    """The frame that tests/data/make_files.R writes."""
    return trial_of(bp.read_table(DATA / "classes.rds"), [layer], treatment="T", control="C", horizon=400, **options)


def r_score(column):
    return bp.Continuous("y", column=column, better="higher")


def r_time(column):
    return bp.TimeToEvent("death", time=column, status="died")


def test_r_classes_keep_their_meaning():
    np.testing.assert_array_equal(values(from_r(r_score("score"))), [62, np.nan, np.nan, 45])
    assert bp.read_table(DATA / "classes.rds")["big"].tolist() == [2**53 + 1, -5, pd.NA, 2**53]
    assert values(from_r(r_score("scaled"))) == [-0.5, -0.5, -0.5, 1.5]
    np.testing.assert_array_equal(values(from_r(bp.Ordinal("y", column="grade", better="lower"))), [0, 2, 1, np.nan])
    for column, options in (("hours", {}), ("days", {}), ("last", {"origin": "entry"})):
        trial = from_r(r_time(column), **options)
        assert values(trial) == [0.5, 2, 10 if column != "last" else 30, 365]
        assert warns(trial, "duration in hours.*converted to days") == (column == "hours")
    for column in ("surv", "listed", "nested"):
        with pytest.raises(bp.InputError, match=f"'{column}' holds lists, a matrix"):
            from_r(r_score(column))


def test_r_factors_and_text_as_covariates():
    def names(term):
        return from_r(r_time("days"), covariates=[term]).cohort.endpoint_data[0].covariates.names[1:]

    assert names("site") == ("site[T.205]", "site[T.310]")
    assert names("born") == ("born",)
    assert warns(from_r(r_time("days"), covariates=["digits"]), r"stored as text.*C\(digits\)")
    assert not warns(from_r(r_time("days"), covariates=["C(digits)"]), "stored as text")


def test_a_workspace_with_functions_and_a_fitted_model():
    pd.testing.assert_frame_equal(bp.read_table(DATA / "workspace.RData"), bp.read_table(DATA / "small.rds"))


@pytest.mark.parametrize("labels", [["c", "a", "b"], ["30", "10", "20"], [30, 10, 20]])
@pytest.mark.parametrize("ordered", [False, True])
def test_parquet_keeps_factors_and_their_order(labels, ordered, tmp_path):
    frame = FRAME.assign(y=pd.Categorical.from_codes(FRAME["id"] % 3, labels, ordered=ordered))
    frame.to_parquet(tmp_path / "a.parquet")
    read = bp.read_table(tmp_path / "a.parquet")
    assert len(trial_of(read, covariates=["y"]).cohort.endpoint_data[0].covariates.names) == 3
    if ordered:
        trial, lost = trial_of(read, [bp.Ordinal("y", column="y", better="lower")]), isinstance(labels[0], int)
        assert warns(trial, "does not keep their order.*`levels`") == lost
        assert values(trial)[:3] == (labels if lost else [0, 1, 2])


def test_an_arrow_nan_is_empty():
    status = pd.Series(pa.array([1, 0, np.nan, 1, 1, np.nan]), dtype="double[pyarrow]")
    with pytest.raises(bp.InputError, match="'d1' is empty though 't1' is not, in row 2"):
        trial_of(small(d1=status), [bp.TimeToEvent("death", time="t1", status="d1", event=1)])


@pytest.mark.parametrize("form", ["arrow", "polars", "lazy", "polars parquet", "table"])
def test_other_libraries_frames(form, tmp_path):
    days = (random_frame(1, coarsened=0.3)["t1"] * 10).round()
    frame = random_frame(1, coarsened=0.3).assign(entry=dt.date(2020, 2, 1), t1=days)
    frame["last"] = [dt.date(2020, 2, 1) + dt.timedelta(n) for n in days]
    frame["word"] = pd.Categorical(frame["grade"].map(dict(enumerate("dcba"))), list("dcba"), ordered=True)
    polars = pl.from_pandas(frame).with_columns(pl.col("word").cast(pl.String).cast(pl.Enum(list("dcba"))))
    polars.write_parquet(tmp_path / "a.parquet")
    other = {
        "arrow": pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
        "polars": polars,
        "lazy": polars.lazy(),
        "polars parquet": bp.read_table(tmp_path / "a.parquet"),
        "table": pa.table(frame),
    }[form]
    rest = [bp.Ordinal("word", column="word", better="lower"), bp.Continuous("score", column="score", better="higher")]
    dated = bp.TimeToEvent("death", time="last", status="d1", terminal=True)
    found = trial_of(other, [dated, *rest], origin="entry", covariates=["site"], horizon=10)
    assert digest(found) == digest(trial_of(frame, [DEATH, *rest], covariates=["site"], horizon=10))


@pytest.mark.parametrize("form", [lambda stamps: stamps, lambda stamps: [stamp.isoformat() for stamp in stamps]])
def test_time_zones_are_converted(form):
    def days(entry, last):
        frame = pd.DataFrame({"arm": [1, 0], "entry": form(entry), "t1": form(last), "d1": 1})
        return values(trial_of(frame, [DEATH], origin="entry"))

    entry = pd.to_datetime(["2021-03-01 09:00"] * 2).tz_localize("America/New_York")
    last = entry + pd.to_timedelta([1.25, 30], "D")
    assert days(entry, last) == days(entry, last.tz_convert("Asia/Kolkata")) == [1.25, 30]
    # Plain dates on both sides of a change of the clocks.
    assert days(entry.normalize(), last.normalize()) == [1, 30]


def test_a_record_level_flag_keeps_only_its_rows():
    adtte = as_adtte(FRAME).assign(ANL01FL="Y")
    spare = adtte[:9].assign(AVAL=9.0, ANL01FL=[None] * 8 + ["N"])
    unflagged = (adtte["USUBJID"] == 4) & (adtte["PARAMCD"] == "HOSP")
    trial = trial_of(
        pd.concat([adtte.mask(unflagged, adtte.assign(ANL01FL=""), axis=0), spare]), population="ANL01FL", **ADTTE
    )
    assert digest(trial) == digest(trial_of(adtte[~unflagged], **ADTTE))
    assert trial.to_dict()["left_out"] == {"subjects": 0, "rows": 10}
    events = as_event_list(FRAME).reset_index(drop=True)
    once = events.assign(ITTFL=np.where(events["id"].duplicated(), "", "Y"))
    assert digest(trial_of(once, population="ITTFL", **LISTED)) == digest(trial_of(events, **LISTED))
    with pytest.raises(bp.InputError, match="'ANL01FL' flags some of a subject's rows but not those in rows"):
        trial_of(once.rename(columns={"ITTFL": "ANL01FL"}), population="ANL01FL", **LISTED)


def by_parameter(**columns):
    adtte = as_adtte(FRAME)
    return adtte.assign(**{name: np.where(adtte["PARAMCD"] == "OS", *pair) for name, pair in columns.items()})


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"STARTDT": ("2020-01-01", "2020-03-01")}, "'STARTDT' starts parameter 'HOSP' on another date"),
        ({"PARAM": ("Overall Survival (months)", "Time to Admission (Days)")}, "months for 'OS', days for 'HOSP'"),
        ({"PARAM": ("Survival in Years", "Days to Admission")}, "mixes time units"),
        ({"PARAM": ("Survival", "Admission [wk]"), "AVALU": ("DAYS", "")}, "mixes time units"),
        ({"PARAM": ("Death by Week 52 (days)", "Admission within 12 Months"), "AVALU": ("", "d")}, None),
        ({"STARTDT": ("2020-01-01", "2020-01-01")}, None),
    ],
)
def test_adtte_parameters_share_one_clock(columns, message):
    if message is None:
        assert digest(trial_of(by_parameter(**columns), **ADTTE)) == digest(trial_of(as_adtte(FRAME), **ADTTE))
    else:
        with pytest.raises(bp.InputError, match=message):
            trial_of(by_parameter(**columns), **ADTTE)


def test_subjects_without_adtte_rows_keep_their_arm():
    adsl = FRAME[["id", "arm", "x"]].rename(columns={"id": "USUBJID", "arm": "TRT01P"})
    adtte = as_adtte(FRAME).rename(columns={"arm": "TRTP"}).query("USUBJID >= 3")
    trial = trial_of(adtte, subjects=adsl, arm="TRTP", **ADTTE)
    assert trial.n == {"treatment": 20, "control": 20} and trial.coarsening()["missing"].sum() == 2 * 3
    assert warns(trial.replace(subjects=adsl.drop(columns="TRT01P")), "Left out 3 subjects.*no 'TRTP'.*biases")


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (
            FRAME,
            {
                "layers": [bp.Count("n", column="count", exposure="exposure", better="lower")],
                "covariates": ["exposure"],
            },
        ),
        (FRAME, {"strata": ["d1"]}),
        (
            as_adtte(FRAME).query("PARAMCD == 'OS'"),
            ADTTE | {"layers": ADTTE["layers"][:1], "covariates": ["log(aval)"]},
        ),
    ],
)
def test_what_is_learnt_after_baseline_is_no_covariate_or_stratum(frame, options):
    with pytest.raises(bp.InputError, match="is an outcome"):
        trial_of(frame, **options)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x > 0) + (id > 9))", lambda a, b: a + b),
        ("I((x > 0) - (id > 9))", lambda a, b: a - b),
        ("I(((x > 0) + (id > 9)) > 1)", lambda a, b: a * b),
        ("exp((x > 0) + (id > 9))", lambda a, b: np.exp(a + b)),
    ],
)
def test_comparisons_add_up_as_numbers(term, expected):
    frame = FRAME.assign(z=expected(1.0 * (FRAME["x"] > 0), 1.0 * (FRAME["id"] > 9)))
    trial = trial_of(frame, covariates=[term])
    assert digest(trial) == digest(trial_of(frame, covariates=["z"]))
    assert "1.0" not in trial.cohort.endpoint_data[0].covariates.names[1]
