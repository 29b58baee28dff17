"""Stata and SPSS files. Labelled values stay numbers, with their labels beside them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.columns.frames import DURATION_UNITS, VALUE_LABELS
from bayes_pwr.errors import InputError
from bayes_pwr.io.binary import iconv_name, library
from bayes_pwr.io.delimited import code_page_note
from bayes_pwr.io.missing_codes import note_declared

SUFFIXES = (".dta", ".sav", ".zsav")
# A format shows what a stored number counts. pyreadstat knows only the commonest spellings.
_STATA_DATE = re.compile(r"%-?(?:t([cCdwmqh])|d)")
_SPSS_DATE = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*$")
_SPSS_DURATION = re.compile(r"[DM]?TIME[\d.]*$")
_SPSS_SECONDS_BY_1970 = 12_219_379_200
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
# The UTC days that began after a leap second. Stata's %tC counts those seconds, and its %tc does not.
_AFTER_LEAP_SECONDS = sorted([
    *(f"{year}-07-01" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
    *(f"{year}-01-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)),
])  # fmt: skip


def read_stata_or_spss(path: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """The file's table, with its dates and durations converted and its declared missing codes empty."""
    is_stata = path.suffix.lower() == ".dta"
    pyreadstat = library("pyreadstat", "stata" if is_stata else "spss", path)

    def read(name: str | None, with_codes: bool = False) -> tuple[pd.DataFrame, Any]:
        reader = pyreadstat.read_dta if is_stata else pyreadstat.read_sav
        return reader(str(path), encoding=name, user_missing=with_codes, disable_datetime_conversion=True)

    name = encoding and iconv_name(encoding)
    try:
        frame, about = read(name)
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        name = "WINDOWS-1252"
        frame, about = read(name)
        notes.append(code_page_note(path))
    if about.number_rows not in (None, len(frame)):
        raise InputError(f"{path.name} is truncated: it ends in the middle of its data. Copy or export it again.")
    with_codes, _ = read(name, with_codes=True)
    declared = (frame.isna() & with_codes.notna()).sum()
    note_declared(declared.to_dict(), path, notes)

    frame = _with_times(frame.infer_objects(), about.original_variable_types, is_stata)
    frame.attrs[VALUE_LABELS] = about.variable_value_labels
    return frame


def _with_times(frame: pd.DataFrame, formats: Mapping[str, str | None], is_stata: bool) -> pd.DataFrame:
    """With dates for the numbers that are shown as dates, and days for those that are shown as durations."""
    units = {}
    for column in frame.select_dtypes("number"):
        shown = formats[column] or ""
        if is_stata and (found := _STATA_DATE.match(shown)):
            frame[column] = _stata_dates(frame[column].astype(float), found[1] or "d")
        elif _SPSS_DATE.match(shown):
            frame[column] = pd.to_datetime(frame[column] - _SPSS_SECONDS_BY_1970, unit="s", errors="coerce")
        elif _SPSS_DURATION.match(shown):
            frame[column] = frame[column] / 86_400
            units[column] = "seconds"
    frame.attrs[DURATION_UNITS] = units
    return frame


def _without_leap_seconds(milliseconds: pd.Series) -> pd.Series:
    since_1960 = np.array(_AFTER_LEAP_SECONDS, dtype="datetime64[ms]") - np.datetime64("1960-01-01", "ms")
    leap_seconds = since_1960.astype(float) + 1000 * np.arange(len(since_1960))
    return milliseconds - 1000 * np.searchsorted(leap_seconds, milliseconds, side="right")


def _stata_dates(numbers: pd.Series, unit: str) -> pd.Series:
    """Stata counts from 1960. A week or a longer period stands for its first day; every year has 52 weeks."""
    if unit == "C":
        numbers = _without_leap_seconds(numbers)
    if unit in ("c", "C"):
        return pd.to_datetime(numbers, unit="ms", origin="1960-01-01", errors="coerce")
    if unit == "d":
        return pd.to_datetime(numbers, unit="D", origin="1960-01-01", errors="coerce")

    if unit == "w":
        months = 12 * (numbers // 52)
        days = 7 * (numbers % 52)
    else:
        months = _MONTHS_IN[unit] * numbers
        days = 0 * numbers
    parts = pd.DataFrame({"year": 1960 + months // 12, "month": months % 12 + 1, "day": 1})
    return pd.to_datetime(parts, errors="coerce") + pd.to_timedelta(np.nan_to_num(days), unit="D")
