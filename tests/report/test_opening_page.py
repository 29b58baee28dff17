"""The report's first page, its contents and its baseline table."""

import html
import re

import numpy as np
import pytest
import unchecked
from trials import pbc, pbc_frame

import bayes_pwr as bp


def baseline_of(trial):
    rows = bp.classical(trial).to_dict()["by_arm"]["baseline"]
    return {(row["column"], row["kind"], row["level"]): row for row in rows}


def test_the_baseline_table_matches_r():
    rows = baseline_of(pbc(covariates=["age", "sex", "log(chol)"]))
    # R 4.2: with(subset(pbc, trt == 1), c(mean(age), sd(age), sum(sex == "f"), sum(is.na(chol)))).
    assert rows["age", "mean", None]["treatment"] == {"subjects": 158, "mean": 51.4, "sd": 11.0}
    assert rows["sex", "level", "f"]["treatment"]["subjects"] == 137
    assert rows["chol", "missing", None]["treatment"]["subjects"] == 18


def test_a_rare_level_is_not_named_and_the_arm_has_no_row():
    frame = pbc_frame()
    frame["town"] = np.where(np.arange(len(frame)) < 3, "Tiny", np.where(np.arange(len(frame)) % 2, "East", "West"))
    rows = baseline_of(pbc(frame, covariates=["town", "trt:age"]))
    assert [key for key in rows if key[0] != "age"] == [
        ("town", "level", "East"),
        ("town", "level", "West"),
        ("town", "other levels", None),
    ]


def test_a_flag_reads_the_same_however_it_is_stored():
    frame = pbc_frame()
    is_old = frame["age"] > 50
    tables = [
        baseline_of(pbc(frame.assign(old=old), strata=["old"])) for old in (is_old, 1.0 * is_old, is_old.map(str))
    ]
    assert tables[0] == tables[1] == tables[2]
    assert tables[0]["old", "level", "1"]["treatment"]["subjects"] == (is_old & (frame["trt"] == 1)).sum()


@pytest.mark.long
def test_the_report_opens_with_a_page_that_stands_alone(tmp_path):
    bp.save(unchecked.fit(pbc(time_unit="days"), time_in_favour=True, draws=250), tmp_path / "out")
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    opening, rest = page.split("<nav")
    assert re.findall("<h3>(.*?)</h3>", opening) == [
        "The question",
        "The answer",
        "What drives it",
        "The time gained",
        "What was borrowed",
        "What could overturn it",
    ]
    assert re.search(r"Written on \d{4}-\d\d-\d\d", opening)
    assert re.findall('href="#(.*?)"', rest) == re.findall('<h2 id="(.*?)"', rest)
    assert "At baseline" in rest
