"""SAS data sets and transport files."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pwr.errors import InputError
from bayes_pwr.io.binary import choose_table, iconv_name, library
from bayes_pwr.io.delimited import code_page_note
from bayes_pwr.io.sas_formats import with_times

# A transport file is a run of 80-byte cards: three for the library, then each data set's.
_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 ) HEADER RECORD")
_OBSERVATIONS = re.compile(rb"HEADER RECORD\*{7}(OBS    |OBSV8  ) HEADER RECORD!{7}(.{15})", re.S)


def read_sas(path: Path, table: str | None, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """A sas7bdat file, or a transport file's only data set or the one called `table`."""
    # Not pandas.read_sas, which reads a transport file's 0 as 5.4e-79 and so every event as censored.
    pyreadstat = library("pyreadstat", "sas", path)
    member = _member(path, table) if path.suffix.lower() == ".xpt" else None

    def read(name: str | None) -> tuple[pd.DataFrame, Any]:
        if member is None:
            return pyreadstat.read_sas7bdat(str(path), encoding=name, disable_datetime_conversion=True)
        return pyreadstat.read_xport(io.BytesIO(member), encoding=name, disable_datetime_conversion=True)

    try:
        frame, about = read(encoding and iconv_name(encoding))
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if encoding is not None:
            raise
        frame, about = read("WINDOWS-1252")
        notes.append(code_page_note(path))
    if member is not None:
        _require_whole_rows(member, sum(about.variable_storage_width.values()), path)
    return with_times(frame, about.original_variable_types)


def _member(path: Path, table: str | None) -> bytes:
    """One data set, as a transport file of its own. ReadStat would read the next one as more rows."""
    raw = path.read_bytes()
    if not raw.startswith(b"HEADER RECORD"):
        return raw
    starts = [found.start() for found in _MEMBER.finditer(raw) if found.start() % _CARD == 0]
    if len(raw) % _CARD or not starts:
        raise _cut_short(path)
    members: dict[str, slice] = {}
    for start, stop in zip(starts, [*starts[1:], len(raw)], strict=True):
        name = _member_name(raw, start)
        if name in members:
            name = f"{name} {len(members) + 1}"
        members[name] = slice(start, stop)
    wanted = table.upper() if table and len(members) > 1 else None
    _, chosen = choose_table(members, wanted, path, "data set")
    return raw[: starts[0]] + raw[chosen]


def _member_name(raw: bytes, start: int) -> str:
    """It is on the member's third card. Version 8 allows 32 characters, and version 5 allows 8."""
    name_at = start + 2 * _CARD + 8
    size = 32 if b"MEMBV8" in raw[start : start + _CARD] else 8
    return raw[name_at : name_at + size].decode("latin-1").strip(" \0").upper()


def _require_whole_rows(member: bytes, width: int, path: Path) -> None:
    """After the last row come only the blanks that fill its card. Version 8 may also state the number of rows."""
    header = next((found for found in _OBSERVATIONS.finditer(member) if found.start() % _CARD == 0), None)
    if header is None:
        raise _cut_short(path)
    rows, rest = divmod(len(member) - header.start() - _CARD, width)
    stated = int(header[2]) if header[2].strip().isdigit() else 0
    if rest >= _CARD or member[len(member) - rest :].strip(b" \0") or rows < stated:
        raise _cut_short(path)


def _cut_short(path: Path) -> InputError:
    return InputError(f"{path.name} is truncated: it ends in the middle of its data. Copy or export it again.")
