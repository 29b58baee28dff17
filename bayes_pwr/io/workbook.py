"""Excel workbooks, to numbered rows of cells."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from bayes_pwr import limits
from bayes_pwr.errors import InputError
from bayes_pwr.io.binary import choose_table, library
from bayes_pwr.io.delimited import Rows


def read_workbook(path: Path, table: str | None, notes: list[str]) -> Rows:
    openpyxl = library("openpyxl", "excel", path)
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
    name, rows = choose_table(filled, table, path, "sheet")
    for written, row in zip(sheets(False)[name], rows, strict=True):
        for formula, cell in zip(written, row, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{path.name}: cell {formula.coordinate} is a formula with no saved value. "
                    "Open the workbook in a spreadsheet program and save it again."
                )
    width = max(map(len, rows))
    return [(number, [cell.value for cell in row] + [None] * (width - len(row))) for number, row in enumerate(rows, 1)]
