"""R's rds and rda files. Only the chosen data frame is converted, a column at a time, by what its class means."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.io.binary import choose_table, library
from bayes_pwr.io.r_stream import data_only
from bayes_pwr.trial.frames import DURATION_UNITS

_VECTORS = ("LGL", "INT", "REAL", "STR")
_PER_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_UNIT_NAMES = {"secs": "seconds", "mins": "minutes"}

# An object's attribute by name, as an array; empty if it has none.
_Attribute = Callable[[str], np.ndarray]


def read_r(path: Path, table: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = library("rdata", "r", path)
    with warnings.catch_warnings(action="ignore"):
        try:
            top = rdata.parser.parse_file(path).object
        except Exception:  # It loses its place in the stream, and then fails in any way.
            top = rdata.parser.parse_data(data_only(path.read_bytes())).object
        reader = _Reader(rdata, encoding or "utf-8")
        objects = reader.named(top) if top.info.type.name == "LIST" else {table or "": top}
        frames = {name: found for name, found in objects.items() if "data.frame" in reader.attribute(found)("class")}
        return reader.frame(choose_table(frames, table, path, "data frame")[1])


class _Reader:
    def __init__(self, rdata: Any, encoding: str) -> None:
        self.rdata, self.encoding = rdata, encoding

    def bare(self, found: Any) -> Any:
        """An object's values without its attributes."""
        without = replace(found, attributes=None, info=replace(found.info, object=False, attributes=False))
        return self.rdata.conversion.convert(without, default_encoding=self.encoding)

    def named(self, pairs: Any) -> dict[str, Any]:
        """The members of a pair list, unconverted."""
        members = {}
        while pairs is not None and pairs.info.type.name == "LIST":
            members[str(self.bare(pairs.tag))], pairs = pairs.value
        return members

    def attribute(self, found: Any) -> _Attribute:
        attributes = self.named(found.attributes)
        return lambda name: self.bare(attributes[name]) if name in attributes else np.empty(0, dtype=object)

    def frame(self, found: Any) -> pd.DataFrame:
        attribute = self.attribute(found)
        names, row_names = [str(name) for name in attribute("names")], attribute("row.names")
        # Automatic row names are stored as NA and their number.
        rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
        columns, units = [], {}
        for name, column in zip(names, found.value, strict=True):
            own = self.attribute(column)
            if column.info.type.name in _VECTORS and len(column.value) == rows:
                columns.append(_column(self.bare(column), own))
                if "difftime" in own("class") and (unit := str(own("units")[0])) != "days":
                    units[name] = _UNIT_NAMES.get(unit, unit)
            else:
                # A list, or a matrix such as Surv: an error only if it is used.
                columns.append(pd.Series([()] * rows, dtype=object))
        frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
        frame.attrs[DURATION_UNITS] = units
        return frame


def _column(values: np.ndarray, attribute: _Attribute) -> pd.Series:
    classes = set(attribute("class"))
    if "integer64" in classes:
        whole = values.astype(np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    cells = _plain(values)
    if "factor" in classes:
        labels = list(attribute("levels"))
        levels = [label for label in dict.fromkeys(labels) if label is not None]
        texts = [None if pd.isna(code) else labels[code - 1] for code in cells]
        return pd.Series(pd.Categorical(texts, levels, ordered="ordered" in classes))
    if "haven_labelled_spss" in classes:
        declared = cells.isin(list(attribute("na_values")))
        if len(bounds := attribute("na_range")):
            declared |= cells.between(*bounds).fillna(False)
        cells = cells.mask(declared)
    if "difftime" in classes:
        return cells.astype(float) / _PER_DAY[str(attribute("units")[0])]
    if classes & {"Date", "POSIXct"}:
        seconds = cells.astype(float).replace([np.inf, -np.inf], np.nan) * (86_400 if "Date" in classes else 1)
        moments = pd.to_datetime(seconds.round(3), unit="s", errors="coerce")
        return moments if "Date" in classes else _in_zone(moments.dt.tz_localize("UTC"), attribute("tzone"))
    return cells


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
