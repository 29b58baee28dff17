"""What the readers of binary formats share."""

import codecs
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from bayes_pwr.errors import InputError, quoted, suggestion

T = TypeVar("T")
_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "euc_jp": "EUC-JP", "euc_kr": "EUC-KR"}
_SAS_ENCODINGS = {"wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251"}


def choose_table(found: Mapping[str, T], table: str | None, path: Path, noun: str) -> tuple[str, T]:
    """The name and content of the only table, or of the one called `table`. Its format calls one a `noun`."""
    if not found:
        raise InputError(f"{path.name} holds no {noun} with data.")
    if table is None and len(found) > 1:
        raise InputError(f"{path.name} holds more than one {noun}: {quoted(found)}. Name one with `table`.")
    if table is not None and table not in found:
        raise InputError(f"{path.name} has no {noun} '{table}'. {suggestion(table, found)}")
    name = next(iter(found)) if table is None else table
    return name, found[name]


def library(module: str, extra: str, path: Path) -> Any:
    """An optional library, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {path.suffix} files needs {package}. "
            f"Install it with: pip install {package} (the '{extra}' extra)."
        ) from error


def iconv_name(encoding: str) -> str:
    """An encoding's name for ReadStat, which takes iconv's names and not Python's or SAS's."""
    try:
        name = codecs.lookup(_SAS_ENCODINGS.get(encoding.lower(), encoding)).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.upper().replace("ISO8859", "ISO-8859"))
