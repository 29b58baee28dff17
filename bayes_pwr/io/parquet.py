"""Parquet files, with what pandas and R's arrow package record of their columns."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pwr.columns.frames import ORDER_LOST, VALUE_LABELS
from bayes_pwr.io.binary import library
from bayes_pwr.io.missing_codes import note_declared
from bayes_pwr.io.r_columns import as_labelled
from bayes_pwr.io.r_objects import Attributes, RObjects

_OF_HAVEN = (b"labels", b"na_values", b"na_range")
# R compresses its attributes when they are long, and writes them as a vector of bytes.
_RAW_VECTOR = b"\n24\n"


def read_parquet(path: Path, notes: list[str]) -> pd.DataFrame:
    """The file's table. An index with a name becomes a column."""
    table = library("pyarrow.parquet", "parquet", path).read_table(path)
    frame = table.to_pandas(integer_object_nulls=True)
    if any(name and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    order_lost = _restore_categories(frame, table.schema)

    labels: dict[str, Any] = {}
    declared = {}
    for name, (attributes, objects) in _attributes_from_r(table.schema, path, notes).items():
        column = as_labelled(frame[name], attributes, objects)
        frame[name] = column.cells
        declared[name] = column.declared_missing
        if column.labels:
            labels[name] = column.labels
    note_declared(declared, path, notes)
    frame.attrs[ORDER_LOST] = order_lost
    if labels:
        frame.attrs[VALUE_LABELS] = labels
    return frame


def _restore_categories(frame: pd.DataFrame, schema: Any) -> dict[str, bool]:
    """Categories that are not text come back as plain values. Return the columns whose order is lost with that."""
    order_lost = {}
    for column in (schema.pandas_metadata or {}).get("columns", ()):
        name = column["name"]
        if column["pandas_type"] == "categorical" and name in frame and frame[name].dtype != "category":
            frame[name] = frame[name].astype("category")
            if column["metadata"]["ordered"]:
                order_lost[name] = True
    return order_lost


def _attributes_from_r(schema: Any, path: Path, notes: list[str]) -> dict[str, tuple[Attributes, RObjects]]:
    """Those of a column with a class, such as haven's, are in its field. Any others are in the schema."""
    found = {}
    of_table = (schema.metadata or {}).get(b"r", b"")
    if _may_hold_labels(of_table):
        objects = RObjects(of_table, path, None, notes)
        if objects.top.info.type.name == "RAW":
            objects = RObjects(bytes(objects.top.value), path, None, notes)
        columns = objects.members(objects.top).get("columns")
        for name, column in objects.members(columns).items():
            if name in schema.names:
                attributes = objects.members(column).get("attributes")
                found[name] = objects.members(attributes), objects
    for field in schema:
        metadata = field.metadata or {}
        prototype = metadata.get(b"ARROW:extension:metadata", b"")
        if metadata.get(b"ARROW:extension:name") == b"arrow.r.vctrs" and _may_hold_labels(prototype):
            objects = RObjects(prototype, path, None, notes)
            found[field.name] = objects.attributes(objects.top), objects
    return found


def _may_hold_labels(serialised: bytes) -> bool:
    return any(word in serialised for word in _OF_HAVEN) or _RAW_VECTOR in serialised[:40]
