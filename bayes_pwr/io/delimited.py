"""Text tables as people save them, to numbered rows of cells."""

import codecs
import csv
import io
from collections import Counter
from itertools import islice
from pathlib import Path

from bayes_pwr.errors import InputError

Rows = list[tuple[int, list[object]]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_NEARLY_ALL = 0.9


def read_rows(path: Path, encoding: str | None, notes: list[str]) -> tuple[Rows, str]:
    """The rows with their line numbers, and the delimiter."""
    text = decode(path, encoding, notes).replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path.name} is not a text file. Give it the extension of its real format.")
    lines = list(io.StringIO(text, newline=None))
    if lines and lines[0].strip().strip('"').lower().startswith("sep=") and len(lines[0]) < 9:
        delimiter, lines[0] = lines[0].strip('"')[4], "\n"
    else:
        delimiter = likeliest_delimiter(lines)
    if delimiter == " ":
        lines = _evenly_spaced(lines)
    rows: Rows = []
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            # A stray quote makes one cell of the rows after it.
            if reader.line_num > line and any(_holds_rows(cell, delimiter, rows) for cell in cells):
                raise csv.Error("a quote is not closed")
            rows.append((line, list[object](cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path.name}, line {line}: {error}. Check the quotes on that line.") from error
    return rows, delimiter


def likeliest_delimiter(lines: list[str]) -> str:
    """Spaces occur within cells too, so they serve only where no mark separates the columns' names."""
    mark = max("\t;,|", key=lambda candidate: _regularity(lines, candidate))
    top = [line for line in lines[:1000] if line.strip()]
    marked, _, by_mark = _regularity(top, mark)
    spaced, alike, by_spaces = _regularity(_evenly_spaced(top), " ")
    # With decimal commas, the rows have a mark that the header lacks.
    header_is_spaced = bool(top) and mark not in top[0] and len(top[0].split()) >= by_spaces - 1 and by_spaces > by_mark
    return " " if spaced and (not marked or (header_is_spaced and alike > _NEARLY_ALL)) else mark


def _evenly_spaced(lines: list[str]) -> list[str]:
    return [line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines]


def code_page_note(path: Path) -> str:
    return f"{path.name} is not UTF-8 and was read as Windows-1252. If labels look wrong, set `encoding`."


def _holds_rows(cell: str, delimiter: str, earlier: Rows) -> bool:
    width = max((len(cells) for _, cells in earlier[-5:]), default=2)
    return "\n" in cell and cell.count(delimiter) >= max(width - 1, 1)


def _regularity(lines: list[str], delimiter: str) -> tuple[bool, float, int]:
    """Whether it splits rows at all, how many of them alike, and into how many cells."""
    try:
        rows = list(
            islice(
                csv.reader((line for line in lines if line.strip()), delimiter=delimiter, skipinitialspace=True), 200
            )
        )
    except csv.Error:
        rows = []
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    return width > 1, count / max(len(rows), 1), width


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no encoding '{encoding}'. Try utf-8, cp1252 or shift_jis.") from error
    except UnicodeError as error:
        if marked or encoding:
            raise InputError(
                f"{path.name} is not valid {marked or encoding}. Check `encoding`, or save it as UTF-8."
            ) from error
    # Digits read the same in every code page, and a misread label fails to match the plan.
    notes.append(code_page_note(path))
    return raw.decode("cp1252", errors="backslashreplace")
