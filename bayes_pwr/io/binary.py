"""Workbooks, Parquet, SAS and R files, each through its own library."""

import warnings
import zipfile
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from bayes_pwr import limits
from bayes_pwr.errors import InputError, quoted, suggestion
from bayes_pwr.io.delimited import Rows, code_page_note

T = TypeVar("T")


def read_workbook(path: Path, table: str | None, notes: list[str]) -> Rows:
    openpyxl = _library("openpyxl", "excel", path)
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.require_within("bytes of unpacked workbook", unpacked, limits.FILE_BYTES, "Save the sheet as CSV.")

    def sheets(computed: bool) -> dict[str, list[tuple[Any, ...]]]:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=computed)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers record too small a range.
            return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}

    filled = {
        name: rows for name, rows in sheets(True).items() if any(c.value is not None for row in rows for c in row)
    }
    tabular = [
        name for name, rows in filled.items() if sum(sum(c.value is not None for c in row) > 1 for row in rows) > 2
    ]
    if table is None and len(filled) > 1 and len(tabular) == 1:
        table = tabular[0]
        notes.append(f"{path.name}: read the sheet '{table}', the only one that holds a table.")
    name, rows = _choose(filled, table, path, "sheet")
    for written, row in zip(sheets(False)[name], rows, strict=True):
        for formula, cell in zip(written, row, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{path.name}: cell {formula.coordinate} is a formula with no saved value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
    width = max(map(len, rows))
    return [(number, [cell.value for cell in row] + [None] * (width - len(row))) for number, row in enumerate(rows, 1)]


def read_parquet(path: Path) -> pd.DataFrame:
    _library("pyarrow", "parquet", path)
    frame = pd.read_parquet(path)
    return frame.reset_index() if any(name and name not in frame for name in frame.index.names) else frame


def read_sas(path: Path, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    # Not pandas.read_sas, which reads a transport file's 0 as 5.4e-79 and so every event as censored.
    pyreadstat = _library("pyreadstat", "sas", path)
    read = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    try:
        return read(str(path), encoding=encoding)[0]
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if encoding is not None:
            raise
    notes.append(code_page_note(path))
    return read(str(path), encoding="WINDOWS-1252")[0]


def read_r(path: Path, table: str | None, encoding: str | None) -> pd.DataFrame:
    rdata = _library("rdata", "r", path)
    with warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() == ".rds":
            objects = {table or "": rdata.read_rds(path, default_encoding=encoding or "utf-8")}
        else:
            objects = rdata.read_rda(path, default_encoding=encoding or "utf-8")
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return _choose(frames, table, path, "data frame")[1]


def _choose(found: Mapping[str, T], table: str | None, path: Path, noun: str) -> tuple[str, T]:
    if not found:
        raise InputError(f"{path.name} holds no {noun} with data.")
    if table is None and len(found) > 1:
        raise InputError(f"{path.name} holds more than one {noun}: {quoted(found)}. Name one with `table`.")
    if table is not None and table not in found:
        raise InputError(f"{path.name} has no {noun} '{table}'. {suggestion(table, found)}")
    name = next(iter(found)) if table is None else table
    return name, found[name]


def _library(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {path.suffix} files needs {module}. Install it with: pip install {module} (the '{extra}' extra)."
        ) from error
