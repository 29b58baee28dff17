"""CDISC Dataset-JSON: version 1.1 as one object, as lines (ndjson) or compressed (dsjc), and version 1.0."""

import json
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pwr import limits
from bayes_pwr.columns.cells import as_code
from bayes_pwr.errors import InputError, listing
from bayes_pwr.io.binary import choose_table
from bayes_pwr.io.delimited import decode
from bayes_pwr.io.sas_formats import with_times

SUFFIXES = (".json", ".ndjson", ".dsjc")
_NUMBERS = ("integer", "float", "double", "decimal")
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS
_SHORT_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0"


def read_dataset_json(path: Path, table: str | None, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """The data set, with each column of the type that the file states."""
    text = _inflated(path) if path.suffix.lower() == ".dsjc" else decode(path, encoding, notes)
    dataset = _dataset(text, table, path)
    columns = dataset["columns"]
    names = [column["name"] for column in columns]

    cells = pd.DataFrame(_whole_rows(dataset, names, path), columns=range(len(names)), dtype=object)
    frame = pd.DataFrame({k: _typed(cells[k], column) for k, column in enumerate(columns)})
    formats = {column["name"]: column.get("displayFormat") for column in columns}
    formats |= {column["name"]: "TIME" for column in columns if _is_converted(column, "time")}
    return with_times(frame.set_axis(names, axis=1), formats)


def _whole_rows(dataset: dict[str, Any], names: list[str], path: Path) -> list[list[Any]]:
    """Each row as a list of one value for each column. There must be as many as the file states."""
    rows = [[row.get(name) for name in names] if isinstance(row, dict) else row for row in dataset["rows"]]
    ragged = [number for number, row in enumerate(rows, 1) if not isinstance(row, list) or len(row) != len(names)]
    if ragged:
        problem = f"{path.name} has {len(names)} columns, but row {listing(ragged)} has more or fewer values"
        raise InputError(f"{problem}. Export it again.")
    if as_code(dataset.get("records", len(rows))) != str(len(rows)):
        problem = f"{path.name} states {dataset['records']} records, but holds {len(rows):,}"
        raise InputError(f"{problem}. It may be truncated: copy or export it again.")
    return rows


def _inflated(path: Path) -> str:
    raw = path.read_bytes()
    # A draft of the standard put a short header before the zlib stream, whose first byte is an x.
    if raw.startswith(_SHORT_GZIP_HEADER + b"x"):
        raw = raw.removeprefix(_SHORT_GZIP_HEADER)
    unpacked = zlib.decompressobj(_ZLIB_OR_GZIP).decompress(raw, limits.FILE_BYTES + 1)
    limits.require_within(f"unpacked bytes in {path.name}", len(unpacked), limits.FILE_BYTES, "Keep fewer columns.")
    return unpacked.decode("utf-8-sig")


def _dataset(text: str, table: str | None, path: Path) -> dict[str, Any]:
    """In the form of version 1.1, with `columns` and `rows`."""
    text = text.lstrip()
    head, end = json.JSONDecoder().raw_decode(text)
    if isinstance(head, dict) and isinstance(head.get("columns"), list) and all(map(_has_name, head["columns"])):
        lines = [json.loads(line) for line in text[end:].split("\n") if line.strip()]
        return head | {"rows": [*head.get("rows", ()), *lines]}

    # Version 1.0 nests its data sets in a study.
    study = None
    if isinstance(head, dict):
        study = head.get("clinicalData") or head.get("referenceData")
    if not isinstance(study, dict):
        raise InputError(f"{path.name} is JSON, but not CDISC Dataset-JSON. Save the table as CSV.")
    groups = {group.get("name", key): group for key, group in study["itemGroupData"].items()}
    _, group = choose_table(groups, table, path, "data set")
    columns = [item | {"dataType": item.get("type")} for item in group["items"]]
    return group | {"columns": columns, "rows": group["itemData"]}


def _has_name(column: Any) -> bool:
    return isinstance(column, dict) and "name" in column


def _is_converted(column: dict[str, Any], *types: str) -> bool:
    """ADaM's dates and times are written as text, and marked as numbers."""
    return column.get("dataType") in types and column.get("targetDataType") == "integer"


def _typed(cells: pd.Series, column: dict[str, Any]) -> pd.Series:
    """A column with a value that does not suit its type stays text, which is an error only if it is used."""
    filled = cells.mask(cells == "")
    try:
        if column.get("dataType") in _NUMBERS:
            # A decimal is text, with commas for thousands.
            numbers = pd.to_numeric(filled.replace(r",(?=\d{3}(\D|$))", "", regex=True))
            return numbers if numbers.abs().max() >= 2**53 else numbers.astype(float)
        if _is_converted(column, "date", "datetime"):
            return pd.to_datetime(filled, format="ISO8601")
        if _is_converted(column, "time"):
            return pd.to_timedelta(filled).dt.total_seconds()
    except (TypeError, ValueError):
        pass
    return cells
