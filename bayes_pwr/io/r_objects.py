"""R's serialised objects, as rdata parses them, with the compressions, compact vectors and encodings that it lacks."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_pwr import limits
from bayes_pwr.errors import InputError
from bayes_pwr.hushed import hushed
from bayes_pwr.io.binary import library
from bayes_pwr.io.delimited import code_page_note
from bayes_pwr.io.r_stream import data_only

Attributes = dict[str, Any]
# The flags of a string, which name its encoding. R takes latin1 to be Windows-1252.
_MARKED_ENCODINGS = {1 << 3: "utf-8", 1 << 2: "cp1252"}
_ZSTD = b"\x28\xb5\x2f\xfd"


class RObjects:
    """One stream's objects. They are converted only when asked for."""

    def __init__(self, raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> None:
        self._rdata = library("rdata", "r", path)
        self._path = path
        self._notes = notes
        raw = _unpacked(raw)
        try:
            parsed = self._parse(raw)
        except InputError:
            raise
        except Exception:  # It loses its place in the stream, and then fails in any way.
            parsed = self._parse(data_only(raw))
        self.top = parsed.object
        if encoding is not None and not _is_known(encoding):
            raise InputError(f"There is no encoding '{encoding}'. Try utf-8, cp1252 or shift_jis.")
        # Unmarked text is in the encoding of the session that saved it, which format 3 names.
        self._unmarked = [name for name in (encoding, parsed.extra.encoding, "utf-8") if name and _is_known(name)]

    def values(self, found: Any) -> np.ndarray:
        """A vector's values, without its attributes. None has none."""
        if found is None or found.info.type.name == "NILVALUE":
            return np.empty(0, dtype=object)
        if found.info.type.name == "STR":
            return np.array([self._text(string) for string in found.value], dtype=object)
        return found.value

    def members(self, found: Any) -> dict[str, Any]:
        """Those of a pair list, or of a list with names; unconverted."""
        if found is not None and found.info.type.name == "VEC":
            return dict(zip(self.values(self.attributes(found).get("names")), found.value, strict=False))
        members = {}
        while found is not None and found.info.type.name == "LIST":
            symbol = found.tag.referenced_object or found.tag
            member, rest = found.value
            members[str(self._text(symbol.value))] = member
            found = rest
        return members

    def attributes(self, found: Any) -> Attributes:
        """An object's, by name."""
        return self.members(found.attributes)

    def _parse(self, raw: bytes) -> Any:
        compact = _CompactVectors(self._rdata.parser.DEFAULT_ALTREP_MAP)
        compact[b"compact_intseq"] = _whole_sequence
        compact[b"deferred_string"] = _with_missing_strings(compact[b"deferred_string"])
        compact[b"wrap_list"] = compact[b"wrap_real"]
        with hushed():
            return self._rdata.parser.parse_data(raw, altrep_constructor_dict=compact)

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        marked = [name for flag, name in _MARKED_ENCODINGS.items() if string.info.gp & flag]
        for encoding in marked or self._unmarked:
            try:
                return string.value.decode(encoding)
            except UnicodeError:
                continue
        if not marked and (note := code_page_note(self._path)) not in self._notes:
            self._notes.append(note)
        return string.value.decode("cp1252", errors="backslashreplace")


class _CompactVectors(dict[bytes, Callable[[Any], Any]]):
    """For each class of compact vector (ALTREP), the function from its saved state to its header and values."""

    def __missing__(self, name: bytes) -> Callable[[Any], Any]:
        if name.startswith(b"arrow::"):
            # Its state is the ordinary vector.
            return lambda state: (replace(state.info, object=False, attributes=False), state.value)
        problem = f"An R object is stored in the form '{name.decode(errors='replace')}', which only its package reads"
        raise InputError(f"{problem}. Save the data as CSV, or with version = 2.")


def _whole_sequence(state: Any) -> tuple[Any, np.ndarray]:
    """Such as 40:1, of which rdata's own function loses the last two."""
    length, first, step = map(int, state.value)
    limits.require_within("numbers in one R vector", length, limits.FILE_BYTES // 4, "Save the data frame alone.")
    header = replace(state.info, type=type(state.info.type)["INT"])
    return header, first + step * np.arange(length, dtype=np.int32)


def _with_missing_strings(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Numbers that R has yet to turn into text, of which rdata's own function cannot take NA."""

    def expanded(state: Any) -> tuple[Any, list[Any]]:
        numbers, options = state.value
        missing = np.ma.getmaskarray(numbers.value) | np.isnan(np.ma.getdata(numbers.value))
        filled = replace(numbers, value=np.where(missing, 0, np.ma.getdata(numbers.value)))
        header, strings = expand(replace(state, value=(filled, options)))
        return header, [replace(one, value=None) if gone else one for one, gone in zip(strings, missing, strict=True)]

    return expanded


def _unpacked(raw: bytes) -> bytes:
    if raw.startswith(_ZSTD):
        import pyarrow

        return pyarrow.input_stream(pyarrow.py_buffer(raw), compression="zstd").read()
    for mark, codec in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if raw.startswith(mark):
            return codec.decompress(raw)
    return raw


def _is_known(encoding: str) -> bool:
    try:
        codecs.lookup(encoding)
    except LookupError:
        return False
    return True
