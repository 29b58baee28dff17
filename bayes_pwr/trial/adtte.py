"""The CDISC ADTTE layout: a row per subject and parameter. CNSR 0 is the event."""

import numpy as np

from bayes_pwr.errors import InputError, suggestion
from bayes_pwr.trial.cells import Column, as_code, column_of, find_name
from bayes_pwr.trial.layers import Layer, TimeToEvent
from bayes_pwr.trial.recorded import Recorded, read_columns, require_both
from bayes_pwr.trial.subjects import Subjects

OUTCOME_COLUMNS = ("AVAL", "CNSR", "ADT", "ADTM", "ADY", "EVNTDESC", "CNSDTDSC")


class Adtte:
    def __init__(self, subjects: Subjects) -> None:
        if subjects.origin is not None:
            raise InputError("ADTTE times come from AVAL, so `origin` does not apply. Remove it.")
        self.subjects = subjects
        self.parameters = column_of(subjects.rows, "PARAMCD")
        self.units: set[str] = set()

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
        if find_name("AVALU", rows.columns) is not None:
            self._require_one_unit(column_of(rows, "AVALU"))
        value, event = np.full(len(self.subjects), np.nan), np.zeros(len(self.subjects), dtype=bool)
        value[owner], event[owner] = self.subjects.times(time), flag == 0
        return Recorded(("time", "adtte", as_code(layer.paramcd)), value, event)

    def _require_one_unit(self, column: Column) -> None:
        units = np.array([text.casefold().rstrip("s") for text in column.texts()])
        self.units |= set(units) - {""}
        if len(self.units) > 1:
            remedy = "Convert every layer's AVAL to the horizon's unit."
            column.reject(units != "", "mixes time units across the layers", remedy, show=True)
