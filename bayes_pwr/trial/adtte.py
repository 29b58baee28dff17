"""The CDISC ADTTE layout: a row per subject and parameter. CNSR 0 is the event."""

import re

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Ints
from bayes_pwr.errors import InputError, listing, suggestion
from bayes_pwr.trial.cells import as_code, column_of, find_name
from bayes_pwr.trial.layers import Layer, TimeToEvent
from bayes_pwr.trial.recorded import Recorded, read_columns, require_both
from bayes_pwr.trial.subjects import Subjects

OUTCOME_COLUMNS = ("AVAL", "CNSR", "ADT", "ADTM", "ADY", "EVNTDESC", "CNSDTDSC")
_UNITS = {
    "hour": ("h", "hr"),
    "day": ("d", "dy"),
    "week": ("w", "wk"),
    "month": ("mo", "mon", "mth"),
    "year": ("y", "yr"),
}
_WORDS = "|".join([*_UNITS, "hr", "wk", "mo", "mon", "mth", "yr"])
_BRACKETED_UNIT = re.compile(rf"[(\[]\s*(?:in )?({_WORDS}|d)s?\.?\s*[)\]]", re.I)
# As in "Days to Relapse" or "Survival in Months", but not "Death within 30 Days" or "Death by Week 52".
_PLAIN_UNIT = re.compile(rf"(?:^|\bin |[,:-] )({'|'.join(_UNITS)})s\b(?!\s*\d)", re.I)


class Adtte:
    def __init__(self, subjects: Subjects) -> None:
        if subjects.origin is not None:
            raise InputError("ADTTE times come from AVAL, so `origin` does not apply. Remove it.")
        self.subjects = subjects
        self.parameters = column_of(subjects.rows, "PARAMCD")
        self.units: dict[str, str] = {}  # each unit met so far, and its parameter
        self.origins: dict[str, np.ndarray] = {}  # each subject's start, by the column that gives it

    def read(self, layer: Layer) -> Recorded:
        if not isinstance(layer, TimeToEvent):
            return read_columns(layer, self.subjects)
        if layer.paramcd is None or layer.time or layer.status or layer.event is not None:
            raise InputError(f"In ADTTE, layer '{layer.name}' takes a `paramcd`, and no time, status or event.")
        mine = self.parameters.matches(layer.paramcd, "paramcd")
        if not mine.any():
            hint = suggestion(layer.paramcd, sorted(set(self.parameters.codes()) - {""}))
            raise InputError(f"Column '{self.parameters.name}' has no '{layer.paramcd}' in these arms. {hint}")
        rows, owner = self.subjects.rows[mine], self.subjects.owner[mine]
        assert self.subjects.id is not None
        column_of(rows, self.subjects.id).reject(
            np.bincount(owner)[owner] > 1,
            f"has duplicate rows for parameter '{layer.paramcd}'",
            "Keep one row per subject and parameter.",
            show=True,
        )
        time, censor = column_of(rows, "AVAL"), column_of(rows, "CNSR")
        require_both(time, censor)
        flag = censor.numbers()
        remedy = "CNSR is 0 for the event and 1, 2, ... for censoring."
        censor.reject((flag < 0) | (flag % 1 > 0), "has impossible values", remedy, show=True)
        self._require_one_unit(rows, layer.paramcd)
        self._require_one_origin(rows, owner, layer.paramcd)
        value, event = np.full(len(self.subjects), np.nan), np.zeros(len(self.subjects), dtype=bool)
        value[owner], event[owner] = self.subjects.times(time), flag == 0
        return Recorded(("time", "adtte", as_code(layer.paramcd)), value, event)

    def _require_one_unit(self, rows: pd.DataFrame, paramcd: str) -> None:
        """A row's unit is its AVALU, or else the one that its PARAM names."""
        unstated = np.ones(len(rows), dtype=bool)
        for name, unit_of in (("AVALU", _unit), ("PARAM", _unit_in_words)):
            if find_name(name, rows.columns) is None:
                continue
            column = column_of(rows, name)
            texts = column.texts()
            units = np.where(unstated, pd.Series(texts).map({text: unit_of(text) for text in set(texts)}), "")
            unstated &= units == ""
            self.units |= dict.fromkeys(sorted(set(units) - {"", *self.units}), paramcd)
            if len(self.units) > 1:
                found = listing(f"{unit} for '{code}'" for unit, code in self.units.items())
                remedy = f"Convert every layer's AVAL to the horizon's unit, and correct {column.name}."
                column.reject(units != "", f"mixes time units across the layers ({found})", remedy)

    def _require_one_origin(self, rows: pd.DataFrame, owner: Ints, paramcd: str) -> None:
        for name in ("STARTDT", "STARTDTM"):
            if find_name(name, rows.columns) is None:
                continue
            column = column_of(rows, name)
            earlier = self.origins.setdefault(name, np.full(len(self.subjects), "", dtype=object))
            own = column.codes()
            column.reject(
                (own != earlier[owner]) & (own != "") & (earlier[owner] != ""),
                f"starts parameter '{paramcd}' on another date than the layers above it",
                "All layers share one clock. Derive AVAL from one start, such as randomisation, or drop the layer.",
            )
            earlier[owner] = np.where(own != "", own, earlier[owner])


def _unit(text: str) -> str:
    word = text.casefold().rstrip("s.")
    return next((f"{unit}s" for unit, short in _UNITS.items() if word in (unit, *short)), word)


def _unit_in_words(text: str) -> str:
    found = _BRACKETED_UNIT.search(text) or _PLAIN_UNIT.search(text)
    return _unit(found[1]) if found else ""
