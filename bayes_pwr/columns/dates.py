"""Follow-up given as dates."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.columns.cells import Column
from bayes_pwr.errors import InputError

_HOUR = 3600
_DAY = 86_400
# Smaller numbers may be ages or calendar years.
_LEAST_DAY_NUMBER = 3000
_CLOCK = r"(?:[ T:]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
_TIME_OF_DAY = re.compile(r"\d:\d\d")
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[./-]\s?(\d{1,2})[./-]\s?(\d{4}|\d\d)" + _CLOCK, re.I)
_FORMS = (
    (re.compile(r"(\d{4})[./-](\d{1,2})[./-](\d{1,2})" + _CLOCK, re.I), "ymd"),
    (re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)" + _CLOCK, re.I), "ymd"),
    (re.compile(r"(\d{1,2})[ ./-]*([a-z]{3,9})[ ,./-]*(\d{4}|\d\d)" + _CLOCK, re.I), "dmy"),
    (re.compile(r"([a-z]{3,9})\.? (\d{1,2}),? (\d{4})" + _CLOCK, re.I), "mdy"),
)
# Not calendar.month_name, which follows the locale.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class _Moments(NamedTuple):
    clock: Floats  # seconds since 1970 on the local clock
    offset: Floats  # seconds ahead of UTC; NaN without a time zone
    has_time: Bools  # a time of day was recorded


def days_since(origin: Column, column: Column, order: str | None, notes: list[str]) -> Floats:
    """Days from the origin to each date. The origin itself is day 0."""
    empty = column.empty()
    origin.reject(origin.empty() & ~empty, "is empty", f"'{column.name}' needs its origin date there.")
    if empty.all():
        return np.full(len(empty), np.nan)
    if holds_numbers(origin) != holds_numbers(column):
        raise InputError(
            f"One of '{origin.name}' and '{column.name}' holds dates and the other plain numbers. "
            "With an origin, every time column must hold dates."
        )
    if holds_numbers(origin):
        return _between_numbers(origin, column, notes)
    return _between_dates(origin, column, order or _order([origin, column]), notes)


def _between_dates(origin: Column, column: Column, order: str, notes: list[str]) -> Floats:
    filled = ~column.empty()
    start = _moments(origin, order)
    end = _moments(column, order)

    by_date = (start.has_time != end.has_time) & filled
    if by_date.any():
        notes.append(_only_one_has_a_time(origin, column))
    one_has_a_zone = np.isnan(start.offset) != np.isnan(end.offset)
    if one_has_a_zone[filled & ~by_date].any():
        notes.append(
            f"Only one of '{origin.name}' and '{column.name}' has a time zone, so the other is taken to be in it too."
        )

    change_of_zone = end.offset - start.offset
    all_midnights = not (np.r_[start.clock[filled], end.clock[filled]] % _DAY).any()
    if all_midnights:
        # These are plain dates, between which daylight saving must not take an hour off.
        change_of_zone[np.abs(change_of_zone) <= _HOUR] = 0
    elapsed = (end.clock - start.clock - np.nan_to_num(change_of_zone)) / _DAY
    whole_days = end.clock // _DAY - start.clock // _DAY
    return np.where(by_date, whole_days, elapsed)


def _between_numbers(origin: Column, column: Column, notes: list[str]) -> Floats:
    """In the day numbers of spreadsheets, the time of day is a fraction."""
    start = origin.numbers()
    end = column.numbers()
    one_has_fractions = (start % 1 > 0).any() != (end % 1 > 0).any()
    if one_has_fractions and np.nanmin(start) > _LEAST_DAY_NUMBER:
        notes.append(_only_one_has_a_time(origin, column))
        return np.floor(end) - np.floor(start)
    return end - start


def _only_one_has_a_time(origin: Column, column: Column) -> str:
    return f"Where only one of '{origin.name}' and '{column.name}' has a time of day, whole days are counted."


def as_days(column: Column) -> Floats:
    """A column of datetimes as days since 1970."""
    moments = _moments(column, "dmy")
    return (moments.clock - np.nan_to_num(moments.offset)) / _DAY


def local_days(column: Column, order: str | None) -> Floats:
    """Dates of any form as days since 1970, on their own clock."""
    return _moments(column, order or _order([column])).clock / _DAY


def looks_like_date(text: str) -> bool:
    """Whether the text has the form of a date, whether or not there is such a day."""
    return any(form.fullmatch(text) for form in (_DAY_OR_MONTH_FIRST, *(form for form, _ in _FORMS)))


def holds_numbers(column: Column) -> bool:
    """Whether dates are stored as day numbers, as by SAS and spreadsheets. 20140102 is a written date."""
    return column.is_numeric() and bool(np.nanmax(column.numbers()) < 19_000_101)


def _order(columns: Sequence[Column]) -> str:
    """Day first or month first, as the dates themselves prove."""
    possible = {"dmy", "mdy"}
    ambiguous = None  # the first column with a date that could be either, and its rows
    for column in columns:
        texts = column.texts()
        for text in dict.fromkeys(texts):
            parts = _DAY_OR_MONTH_FIRST.fullmatch(text)
            if parts is None:
                continue
            first = int(parts[1])
            second = int(parts[2])
            if first > 12:
                possible.discard("mdy")
            elif second > 12:
                possible.discard("dmy")
            elif first != second and ambiguous is None:
                ambiguous = (column, texts == text)
            if not possible:
                problem = "mixes day-first and month-first dates"
                column.reject(texts == text, problem, "Write dates as YYYY-MM-DD.", show=True)

    if len(possible) == 2 and ambiguous is not None:
        column, rows = ambiguous
        remedy = 'Set date_order to "dmy" or "mdy", or write dates as YYYY-MM-DD.'
        column.reject(rows, "could be day first or month first", remedy, show=True)
    return min(possible)


def _moments(column: Column, order: str) -> _Moments:
    if pd.api.types.is_datetime64_any_dtype(column.cells):
        local = column.cells.dt.tz_localize(None)
        clock = (local - pd.Timestamp(1970, 1, 1)).dt.total_seconds().to_numpy(dtype=float)
        offset = np.full(len(clock), np.nan)
        if column.cells.dt.tz is not None:
            offset = (local - column.cells.dt.tz_convert(None)).dt.total_seconds().to_numpy(dtype=float)
        return _Moments(clock, offset, np.full(len(clock), _has_times(clock, offset)))
    texts = column.texts()
    parsed = {text: _parse(text, order) for text in set(texts)}
    clock, offset = np.array([parsed[text] for text in texts]).T
    written = np.array([_TIME_OF_DAY.search(text) is not None for text in texts], dtype=bool)
    moments = _Moments(clock, offset, written & _has_times(clock, offset))
    remedy = "Write whole dates as YYYY-MM-DD, or check date_order."
    column.reject(np.isnan(moments.clock) & (texts != ""), "has values that are not dates", remedy, show=True)
    return moments


def _has_times(clock: Floats, offset: Floats) -> bool:
    """A column of midnights holds plain dates, unless they are moments in a time zone."""
    return bool((clock % _DAY > 0).any() or np.isfinite(offset).any())


def _parse(text: str, order: str) -> tuple[float, float]:
    """The `clock` and `offset` of a written date; NaN if it is none."""
    for form, fields in (*_FORMS, (_DAY_OR_MONTH_FIRST, order)):
        parts = form.fullmatch(text)
        if parts is None:
            continue
        date = dict(zip(fields, parts.groups(), strict=False))
        hour, minute, second = (int(part or 0) for part in parts.groups()[3:6])
        half_of_the_day, zone = parts.groups()[6:]
        if half_of_the_day:
            hour = hour % 12 + 12 * (half_of_the_day.lower() == "pm")
        try:
            clock = dt.datetime(
                _year(date["y"]), _month(date["m"]), int(date["d"]), hour, minute, second, tzinfo=dt.UTC
            )
        except ValueError:
            break
        return clock.timestamp(), _offset(zone)
    return np.nan, np.nan


def _year(text: str) -> int:
    """Two digits stand for a year from 1969 to 2068, as in POSIX."""
    year = int(text)
    if year >= 100:
        return year
    return year + (1900 if year > 68 else 2000)


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return _MONTHS.index(text[:3].lower()) + 1


def _offset(zone: str | None) -> float:
    if zone is None:
        return np.nan
    if zone[0] not in "+-":
        return 0.0
    seconds = _HOUR * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0)
    return seconds if zone[0] == "+" else -seconds
