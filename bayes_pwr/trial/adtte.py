"""The CDISC ADTTE layout: a row per subject and parameter, or per recurrent event. CNSR 0 is the event."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.errors import InputError, listing, suggestion
from bayes_pwr.trial.cells import Column, as_code, column_of, find_name
from bayes_pwr.trial.layers import Count, Layer, TimeToEvent
from bayes_pwr.trial.recorded import Recorded, event_times, read_columns, require_both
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
    def __init__(self, subjects: Subjects, layers: Sequence[Layer]) -> None:
        if subjects.origin is not None:
            raise InputError("ADTTE times come from AVAL, so `origin` does not apply. Remove it.")
        self.subjects = subjects
        self.parameters = column_of(subjects.rows, "PARAMCD")
        self.recurrent = {as_code(one.paramcd) for one in layers if isinstance(one, Count) and one.paramcd is not None}
        self.units: dict[str, str] = {}  # each unit met so far, and its parameter
        self.origins: dict[str, np.ndarray] = {}  # each subject's start, by the column that gives it

    def read(self, layer: Layer) -> Recorded:
        assert isinstance(layer, TimeToEvent | Count)
        if isinstance(layer, Count) and layer.paramcd is None:
            return read_columns(layer, self.subjects)
        keys = ("time", "status") if isinstance(layer, TimeToEvent) else ("column", "exposure")
        if layer.paramcd is None or layer.event is not None or any(getattr(layer, key) for key in keys):
            raise InputError(f"In ADTTE, layer '{layer.name}' takes a `paramcd`, and no {', '.join(keys)} or event.")
        mine = self.parameters.matches(layer.paramcd, "paramcd")
        if not mine.any():
            hint = suggestion(layer.paramcd, sorted(set(self.parameters.codes()) - {""}))
            raise InputError(f"Column '{self.parameters.name}' has no '{layer.paramcd}' in these arms. {hint}")
        rows, owner = self.subjects.rows[mine], self.subjects.owner[mine]
        assert self.subjects.id is not None
        column_of(rows, self.subjects.id).reject(
            (np.bincount(owner)[owner] > 1) & (as_code(layer.paramcd) not in self.recurrent),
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
        if as_code(layer.paramcd) in self.recurrent:
            return self._recurrent(layer, owner, self.subjects.times(time), flag == 0, censor)
        value, event = np.full(len(self.subjects), np.nan), np.zeros(len(self.subjects), dtype=bool)
        value[owner], event[owner] = self.subjects.times(time), flag == 0
        return Recorded(("time", "adtte", as_code(layer.paramcd)), value, event)

    def _recurrent(self, layer: TimeToEvent | Count, owner: Ints, time: Floats, event: Bools, rows: Column) -> Recorded:
        """A row for each event, and a censored one where follow-up ends, by death too."""
        followed, closing = np.full(len(self.subjects), np.nan), ~event & ~np.isnan(time)
        followed[owner[closing]] = time[closing]
        rows.reject(
            (np.bincount(owner[closing], minlength=len(followed))[owner] > 1) | (event & ~(time <= followed[owner])),
            f"does not end the follow-up of '{layer.paramcd}' once, after the last event,",
            "Give each subject a row for each event, and one censored row at their last contact or death.",
        )
        if isinstance(layer, TimeToEvent):
            first = np.full(len(followed), np.inf)
            np.minimum.at(first, owner[event], time[event])
            return Recorded(("time", "adtte", as_code(layer.paramcd)), np.minimum(first, followed), np.isfinite(first))
        history = event_times(layer, owner[event], time[event], Column(rows.name, rows.cells[event]), self.subjects)
        total = np.where(np.isnan(followed), np.nan, np.isfinite(history).sum(axis=1))
        return Recorded(("count", "adtte", as_code(layer.paramcd)), total, exposure=followed, history=history)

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
