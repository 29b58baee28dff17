"""The CDISC ADTTE layout: the long one under CDISC's names. CNSR 0 is the event."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.columns.cells import as_code, column_of, find_name
from bayes_pwr.columns.units import as_unit, unit_in_words
from bayes_pwr.errors import InputError, listing
from bayes_pwr.trial.layouts.events import require_times
from bayes_pwr.trial.layouts.long import Long
from bayes_pwr.trial.specification.layers import Count, Layer, TimeToEvent
from bayes_pwr.trial.subjects.subjects import Subjects

OUTCOME_COLUMNS = ("AVAL", "CNSR", "ADT", "ADTM", "ADY", "EVNTDESC", "CNSDTDSC")


class Adtte(Long):
    """Reads an ADTTE data set, whose parameters must share one unit and one origin."""

    def __init__(self, subjects: Subjects, layers: Sequence[Layer]) -> None:
        if subjects.origin is not None:
            raise InputError("ADTTE times come from AVAL, so `origin` does not apply. Remove it.")
        super().__init__(subjects, layers, "PARAMCD", "AVAL", "CNSR")
        self.units: dict[str, str] = {}  # each unit met so far, and its parameter
        self.origins: dict[str, np.ndarray] = {}  # each subject's start, by the column that gives it

    def _may_recur(self, layer: TimeToEvent | Count) -> bool:
        """Other repeated rows are more likely of another analysis."""
        return as_code(layer.paramcd) in self.recurrent

    def _events(self, layer: TimeToEvent | Count, rows: pd.DataFrame, owner: Ints) -> tuple[Bools, Bools]:
        if layer.event is not None:
            raise InputError(f"In ADTTE, layer '{layer.name}' takes a `paramcd`, and no event: that is CNSR 0.")
        censor = column_of(rows, "CNSR")
        flag = censor.numbers()
        require_times(column_of(rows, "AVAL"), censor, flag == 0, self.subjects)
        remedy = "CNSR is 0 for the event and 1, 2, ... for censoring."
        censor.reject((flag < 0) | (flag % 1 > 0), "has impossible values", remedy, show=True)
        self._require_one_unit(rows, str(layer.paramcd))
        self._require_one_origin(rows, owner, str(layer.paramcd))
        for unit, code in self.units.items():
            self.subjects.require_unit(unit, f"parameter '{code}' is")
        return flag == 0, ~censor.empty()

    def _require_one_unit(self, rows: pd.DataFrame, paramcd: str) -> None:
        """A row's unit is its AVALU, or else the one that its PARAM names."""
        unstated = np.ones(len(rows), dtype=bool)
        for name, unit_of in (("AVALU", as_unit), ("PARAM", unit_in_words)):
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
