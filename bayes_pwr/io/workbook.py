"""Excel workbooks, to numbered rows of cells."""

import re
import zipfile
from pathlib import Path
from typing import Any

from bayes_pwr import limits
from bayes_pwr.columns.cells import UNCOMPUTED
from bayes_pwr.errors import Caution, InputError, counted, listing
from bayes_pwr.hushed import hushed
from bayes_pwr.io.binary import choose_table, library
from bayes_pwr.io.delimited import Rows

_Sheet = list[tuple[Any, ...]]
# Programs that write formulas cannot compute them. They save 0, and ask a spreadsheet to compute on opening.
_ASKS_TO_COMPUTE = re.compile(rb"fullCalcOnLoad=.(1|true)")
_HIDDEN_ROW = re.compile(rb"[<:]row [^>]*hidden=.(1|true)")


def read_workbook(path: Path, table: str | None, notes: list[str]) -> Rows:
    """The sheet called `table`, or else the only one that holds a table."""
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_within("bytes of unpacked workbook", unpacked, limits.FILE_BYTES, "Save the sheet as CSV.")
        parts = archive.namelist()
        asks_to_compute = any(_ASKS_TO_COMPUTE.search(archive.read(p)) for p in parts if p.endswith("workbook.xml"))
        hides_rows = any(_HIDDEN_ROW.search(archive.read(p)) for p in parts if "worksheets/" in p)
    name, sheet = _chosen(_sheets(path, computed=True), table, path, notes)
    width = max(map(len, sheet))
    rows = [(number, [cell.value for cell in row] + [None] * (width - len(row))) for number, row in enumerate(sheet, 1)]

    formulas = _formulas(_sheets(path, computed=False)[name], sheet, path)
    if asks_to_compute and not any(sheet[row][column].value for row, column in formulas):
        for row, column in formulas:
            _, cells = rows[row]
            cells[column] = UNCOMPUTED
    if hides_rows and (hidden := _hidden_rows(path, name, rows)):
        words = f"{path.name} has {counted(len(hidden), 'row')} hidden, or filtered out of sight ({listing(hidden)})."
        remedy = "All are read. To leave them out, use `where` or delete them; to confirm them, show them."
        notes.append(Caution("hidden_rows", f"{words} {remedy}"))
    return rows


def _opened(path: Path, stream: Any, **options: bool) -> Any:
    return library("openpyxl", "excel", path).load_workbook(stream, **options)


def _sheets(path: Path, computed: bool) -> dict[str, _Sheet]:
    with hushed(), path.open("rb") as stream:
        book = _opened(path, stream, read_only=True, data_only=computed)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some writers record too small a range.
        return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}


def _chosen(sheets: dict[str, _Sheet], table: str | None, path: Path, notes: list[str]) -> tuple[str, _Sheet]:
    sizes = {name: [sum(cell.value is not None for cell in row) for row in rows] for name, rows in sheets.items()}
    filled = {name: rows for name, rows in sheets.items() if any(sizes[name])}
    tabular = [name for name in filled if sum(size > 1 for size in sizes[name]) > 2]
    if table is None and len(filled) > 1 and len(tabular) == 1:
        table = tabular[0]
        notes.append(f"{path.name}: read the sheet '{table}', the only one that holds a table.")
    return choose_table(filled, table, path, "sheet")


def _formulas(written: _Sheet, computed: _Sheet, path: Path) -> list[tuple[int, int]]:
    """The row and column of each. One with no saved value is refused."""
    places = [(r, c) for r, row in enumerate(written) for c, cell in enumerate(row) if cell.data_type == "f"]
    for r, c in places:
        if computed[r][c].value is None and computed[r][c].data_type != "str":
            raise InputError(
                f"{path.name}: cell {written[r][c].coordinate} is a formula with no saved value. "
                "Open the workbook in a spreadsheet program and save it again."
            )
    return places


def _hidden_rows(path: Path, name: str, rows: Rows) -> list[int]:
    """Those that hold anything. Only the slower, whole reading of a workbook shows them."""
    with hushed(), path.open("rb") as stream:
        dimensions = _opened(path, stream)[name].row_dimensions
    hidden = {number for number, row in dimensions.items() if row.hidden}
    return [number for number, cells in rows if number in hidden and any(cell is not None for cell in cells)]
