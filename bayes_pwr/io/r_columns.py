"""A column that R saved, read by what its class means."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.columns.units import DAYS_IN
from bayes_pwr.io.r_objects import Attributes, RObjects

_SECONDS_A_DAY = 86_400
_PER_DAY = {"secs": _SECONDS_A_DAY, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_UNIT_NAMES = {"secs": "seconds", "mins": "minutes"}
# lubridate's Duration and Interval, and data.table's time of day.
_IN_SECONDS = {"Duration", "Interval", "ITime"}
# The days in each part of lubridate's Period, whose own numbers are only its seconds.
_PARTS_OF_A_PERIOD = {
    "year": DAYS_IN["years"],
    "month": DAYS_IN["months"],
    "day": 1,
    "hour": 1 / 24,
    "minute": 1 / 1440,
}


class RColumn(NamedTuple):
    """The cells, and what a frame's `attrs` keep of the column."""

    cells: pd.Series
    unit: str | None = None  # of a duration that is now in days, unless that was its unit
    labels: dict[Any, str] | None = None
    declared_missing: int = 0  # the cells that held a missing code


def r_column(values: np.ndarray, attributes: Attributes, objects: RObjects) -> RColumn:
    """A column from an R vector's values and attributes."""

    def attribute(name: str) -> np.ndarray:
        return objects.values(attributes.get(name))

    classes = set(attribute("class"))
    cells = _plain(values)
    if "integer64" in classes:
        return RColumn(_integer64(values))
    if "factor" in classes:
        return RColumn(_factor(cells, list(attribute("levels")), ordered="ordered" in classes))
    if "difftime" in classes:
        return _difftime(cells, str(attribute("units")[0]))
    if classes & _IN_SECONDS:
        return RColumn(cells.astype(float) / _SECONDS_A_DAY, "seconds")
    if "Period" in classes:
        return _period(cells, {part: _plain(attribute(part)).astype(float) for part in _PARTS_OF_A_PERIOD})
    if "Date" in classes:
        return RColumn(_since_1970(cells.astype(float) * _SECONDS_A_DAY))
    if "POSIXct" in classes:
        moments = _since_1970(cells.astype(float)).dt.tz_localize("UTC")
        return RColumn(_in_zone(moments, attribute("tzone")))
    return as_labelled(cells, attributes, objects)


def as_labelled(cells: pd.Series, attributes: Attributes, objects: RObjects) -> RColumn:
    """With the value labels that haven gives a column, and without the missing codes that it declares."""
    declared = cells.isin(list(objects.values(attributes.get("na_values")))) & cells.notna()
    if len(bounds := objects.values(attributes.get("na_range"))):
        declared |= cells.astype(float).between(*bounds)
    labels = None
    if (labelled := attributes.get("labels")) is not None:
        words = objects.values(objects.attributes(labelled).get("names"))
        pairs = zip(objects.values(labelled).tolist(), words, strict=False)
        labels = {value: label for value, label in pairs if pd.notna(value)}
    if declared.any():
        cells = cells.mask(declared)
    return RColumn(cells, labels=labels, declared_missing=int(declared.sum()))


def _integer64(values: np.ndarray) -> pd.Series:
    """The package bit64 keeps its integers in the bits of doubles, with the least of them for NA."""
    whole = values.astype(np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))


def _factor(codes: pd.Series, labels: list[str | None], ordered: bool) -> pd.Series:
    levels = [label for label in dict.fromkeys(labels) if label is not None]
    texts = [None if pd.isna(code) else labels[code - 1] for code in codes]
    return pd.Series(pd.Categorical(texts, levels, ordered=ordered))


def _difftime(cells: pd.Series, unit: str) -> RColumn:
    days = cells.astype(float) / _PER_DAY[unit]
    if unit == "days":
        return RColumn(days)
    return RColumn(days, _UNIT_NAMES.get(unit, unit))


def _since_1970(seconds: pd.Series) -> pd.Series:
    finite = seconds.replace([np.inf, -np.inf], np.nan)
    return pd.to_datetime(finite.round(3), unit="s", errors="coerce")


def _period(seconds: pd.Series, parts: dict[str, pd.Series]) -> RColumn:
    days = seconds.astype(float) / _SECONDS_A_DAY
    for part, number in parts.items():
        days += _PARTS_OF_A_PERIOD[part] * number
    used = [f"{part}s" for part, number in (parts | {"second": seconds}).items() if number.fillna(0).any()]
    return RColumn(days, None if used in ([], ["days"]) else " and ".join(used))


def _plain(values: np.ndarray) -> pd.Series:
    if values.dtype.kind in "bi":
        kind = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
        return pd.Series(kind(np.ma.getdata(values), np.ma.getmaskarray(values)))
    return pd.Series(values) if values.dtype.kind == "f" else pd.Series(values.tolist(), dtype=object)


def _in_zone(moments: pd.Series, zone: np.ndarray) -> pd.Series:
    try:
        return moments.dt.tz_convert(str(zone[0])) if len(zone) and zone[0] else moments
    except (KeyError, ValueError):
        return moments  # The instants are right in any zone.
