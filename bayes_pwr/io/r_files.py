"""R's rds and rda files. Only the chosen data frame is converted, a column at a time."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.columns.frames import DURATION_UNITS, VALUE_LABELS
from bayes_pwr.io.binary import choose_table
from bayes_pwr.io.missing_codes import note_declared
from bayes_pwr.io.r_columns import RColumn, r_column
from bayes_pwr.io.r_objects import RObjects

_VECTORS = ("LGL", "INT", "REAL", "STR")


def read_r(path: Path, table: str | None, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """The file's one data frame, or the one called `table`."""
    objects = RObjects(path.read_bytes(), path, encoding, notes)
    is_a_workspace = objects.top.info.type.name == "LIST"
    named = objects.members(objects.top) if is_a_workspace else {table or "": objects.top}
    classes = {name: objects.values(objects.attributes(found).get("class")) for name, found in named.items()}
    frames = {name: found for name, found in named.items() if "data.frame" in classes[name]}
    _, chosen = choose_table(frames, table, path, "data frame")
    names, columns = _columns(chosen, objects)

    frame = pd.DataFrame({k: column.cells for k, column in enumerate(columns)}).set_axis(names, axis=1)
    by_name = dict(zip(names, columns, strict=True))
    frame.attrs[DURATION_UNITS] = {name: column.unit for name, column in by_name.items() if column.unit}
    frame.attrs[VALUE_LABELS] = {name: column.labels for name, column in by_name.items() if column.labels}
    note_declared({name: column.declared_missing for name, column in by_name.items()}, path, notes)
    return frame


def _columns(frame: Any, objects: RObjects) -> tuple[list[str], list[RColumn]]:
    attributes = objects.attributes(frame)
    row_names = objects.values(attributes.get("row.names"))
    # Automatic row names are stored as NA and their number.
    rows = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
    columns = []
    for column in frame.value:
        if column.info.type.name in _VECTORS and len(column.value) == rows:
            columns.append(r_column(objects.values(column), objects.attributes(column), objects))
        else:
            # A list, or a matrix such as Surv: an error only if it is used.
            columns.append(RColumn(pd.Series([()] * rows, dtype=object)))
    return [str(name) for name in objects.values(attributes.get("names"))], columns
