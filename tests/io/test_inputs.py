"""Small files that are easy to misread. The win ratios in expected.json are of the data before they were written."""

import json
import re
import tomllib
import zlib

import pandas as pd
import pyreadstat
import pytest
from trials import ROOT, reference_file

import bayes_pwr as bp
from bayes_pwr.plans.draft import draft_plan

INPUTS = ROOT / "tests" / "data" / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())
# The file itself does not say what was meant.
WARNED = {
    "long_locf": "imputed_values",
    "bds_avalc": "text_values",
    "xlsx_hidden_rows": "hidden_rows",
    "rows_as_subjects": "repeated_ids",
    "undeclared_code": "missing_code",
    "unknown_status": "unknown_status",
    "alive_with_death_day": "records_disagree",
}
REFUSED = ("xlsx_zero_formula", "gap_times")


def trial_in(name):
    trial = bp.read_plan(INPUTS / f"{name}.toml").trial()
    return trial.replace(entry="STARTDT", cutoff="2025-06-30") if name == "adtte_cutoff" else trial


def win_ratio(trial):
    return bp.classical(trial, bootstrap=0).win_ratio


def right(name):
    return pytest.approx(EXPECTED[name]["win_ratio"], abs=1e-6)


def edited(name, folder, old, new):
    text = (INPUTS / f"{name}.toml").read_text().replace('path = "', f'path = "{INPUTS.as_posix()}/')
    assert old in text
    (folder / "plan.toml").write_text(text.replace(old, new))
    return bp.read_plan(folder / "plan.toml").trial()


@pytest.mark.parametrize("name", [name for name in EXPECTED if name not in (*WARNED, *REFUSED)])
def test_an_unambiguous_file_gives_the_right_answer(name):
    trial = trial_in(name)
    assert win_ratio(trial) == right(name)
    assert {warning.code for warning in trial.warnings} <= {"sparse_data", "extrapolation"}


@pytest.mark.parametrize(("name", "code"), WARNED.items())
def test_an_ambiguous_file_warns_of_the_cause(name, code):
    (warning,) = (warning for warning in trial_in(name).warnings if warning.code == code)
    assert re.search(EXPECTED[name]["or_says"], warning)


@pytest.mark.parametrize("name", REFUSED)
def test_a_file_that_cannot_be_right_is_refused(name):
    with pytest.raises(bp.InputError, match=EXPECTED[name]["or_says"]):
        trial_in(name)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("long_locf", "[arms]", 'where = { DTYPE = [""] }\n[arms]'),
        ("undeclared_code", "[arms]", 'missing = { "score" = [-999] }\n[arms]'),
        ("gap_times", 'time = "time"', 'time = "stop"'),
        ("rows_as_subjects", "[arms]", 'id = "id"\nlayout = "events"\ntime = "stop"\nstatus = "admitted"\n[arms]'),
    ],
)
def test_the_remedy_gives_the_right_answer(name, old, new, tmp_path):
    trial = edited(name, tmp_path, old, new)
    assert win_ratio(trial) == right(name)
    assert WARNED.get(name) not in trial.remarks.warning_codes


def test_a_visits_file_can_be_the_only_file(tmp_path):
    trial = edited("visits_without_parameter", tmp_path, 'where = { "week" = 2 }', "")
    assert win_ratio(trial) == right("visits_without_parameter")


@pytest.mark.parametrize(
    ("file", "data", "first_layer"),
    [
        ("gap_times.csv", {"layout": "events", "time": "stop"}, {"name": "admitted"}),
        ("death_column_in_intervals.csv", {"status": "admitted"}, {"status": "died", "terminal": True}),
        ("visits_without_parameter.csv", {"id": "id"}, {"column": "score", "visits": {"2": 2, "4": 4, "8": 8}}),
        ("visits_by_actual_day.csv", {"id": "id"}, {"column": "score", "window": 7}),
        ("events_of_one_kind.csv", {"time": "onset", "follow_up": "last_day"}, {"type": "count"}),
        ("id_within_site.csv", {"id": ["site", "id"]}, {"event": "death"}),
        ("space_separated.csv", {"id": "id"}, {"time": "day", "status": "died"}),
        ("dataset_json.json", {"id": "USUBJID"}, {"time": "DTHDY", "status": "DTHFN", "terminal": True}),
        ("bds_avalc.csv", {"id": "id"}, {"paramcd": "TROP", "visits": {"Month 12": 12}}),
    ],
)
def test_init_drafts_each_layout_and_check_reads_the_draft(file, data, first_layer, run):
    assert run("init", INPUTS / file, "--out", "plan.toml").status == 0
    with open("plan.toml", "rb") as stream:
        plan = tomllib.load(stream)
    assert data.items() <= plan["data"].items()
    assert first_layer.items() <= plan["layers"][0].items()
    assert run("check", "plan.toml", "--json").json["n"] == subjects_by_arm(file)


def subjects_by_arm(file):
    frame = bp.read_table(INPUTS / file).rename(columns={"USUBJID": "id", "TRT01P": "arm"})
    sizes = frame.drop_duplicates(frame.columns.intersection(["site", "id"]))["arm"].value_counts().sort_index()
    return {"treatment": sizes.iloc[1], "control": sizes.iloc[0]}


def test_init_names_layers_that_have_censoring_flags_apart():
    plan = tomllib.loads(draft_plan(bp.read_table(reference_file("E1690.rda")), {"path": "E1690.rda"}))
    assert [layer["name"] for layer in plan["layers"]] == ["fail", "surv"]


CODED = pd.DataFrame({"score": [52.5, -999.0, 7.0], "text": ["a", "-999", "b"], "other": [-999, 1, 2]})
WRITERS = {
    "csv": lambda path: CODED.to_csv(path, index=False),
    "txt": lambda path: CODED.to_csv(path, index=False, sep=" ", decimal=","),
    "xlsx": lambda path: CODED.to_excel(path, index=False),
    "parquet": CODED.to_parquet,
    "xpt": lambda path: pyreadstat.write_xport(CODED, path),
    "dta": lambda path: pyreadstat.write_dta(CODED, path),
    "sav": lambda path: pyreadstat.write_sav(CODED, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_listed_missing_code_is_found_however_the_file_stores_it(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"coded.{suffix}")
    for missing, empty in ((["-999"], [1, 1, 1]), ([-999.0], [1, 1, 1]), ({"score": -999}, [1, 0, 0])):
        assert bp.read_table(path, missing=missing).isna().sum().tolist() == empty


@pytest.mark.parametrize("suffix", ["ndjson", "dsjc"])
def test_dataset_json_as_lines_and_compressed(suffix, tmp_path):
    content = json.loads((INPUTS / "dataset_json.json").read_text())
    rows = content.pop("rows")
    lines = "\n".join(map(json.dumps, [content, *rows])).encode()
    (path := tmp_path / f"adsl.{suffix}").write_bytes(zlib.compress(lines) if suffix == "dsjc" else lines)
    pd.testing.assert_frame_equal(bp.read_table(path), bp.read_table(INPUTS / "dataset_json.json"))
    (cut_short := tmp_path / "cut.ndjson").write_bytes(lines.rpartition(b"\n")[0])
    with pytest.raises(bp.InputError, match=str(len(rows))):
        bp.read_table(cut_short)
