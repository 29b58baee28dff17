"""Reading columns of a frame as numbers or codes, with errors that name the column and rows."""

import difflib
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.columns.frames import VALUE_LABELS, plain
from bayes_pwr.errors import InputError, listing, quoted, suggestion

Code = str | int | float | bool  # a value that a user names, such as an arm or a status
Codes = Code | Sequence[Code]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EXACT_DIGITS = 15  # a longer number, such as an id, could change on its way through a float
_TRUTH = {"1": 1.0, "yes": 1.0, "y": 1.0, "0": 0.0, "no": 0.0, "n": 0.0}
# In any language: #REF!, #DIV/0!, #NAME?, #WERT!, #N/A; a column too narrow to export; LibreOffice's own.
_SPREADSHEET_ERROR = re.compile(r"#[^\s#]+[!?]|#N/?[ADV]|#GETTING_DATA|#{3,}|Err:\d{3}")
# What a workbook's reader puts for a formula that no spreadsheet has computed.
UNCOMPUTED = "#UNCOMPUTED!"


def as_text(value: object) -> str:
    """A cell as text. A whole number reads the same whether it is stored as 1 or as 1.0."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if not isinstance(value, str) and isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    return unicodedata.normalize("NFC", str(value)).strip()


def as_code(value: object) -> str:
    """One spelling for 1, 1.0, '1', True and 'TRUE', so that a plan matches any file format."""
    text = as_text(value)
    if text.casefold() == "true":
        return "1"
    if text.casefold() == "false":
        return "0"
    if is_number(text) and len(text) <= _EXACT_DIGITS:
        return as_text(float(text))
    return text


def as_codes(values: Any) -> tuple[str, ...]:
    """The codes of one value or of several."""
    return tuple(map(as_code, values if pd.api.types.is_list_like(values) else [values]))


def as_event_code(value: object) -> str:
    """One spelling also for 1, yes and the event that a layer leaves unnamed, and for a list in any order."""
    if value is None:
        return "1"
    codes = {"1" if _TRUTH.get(code.casefold()) == 1 else code for code in as_codes(value)}
    return "\n".join(sorted(codes))


def is_number(text: str) -> bool:
    """Whether the text is a plain decimal number, with or without an exponent."""
    return _NUMBER.fullmatch(text) is not None


def _folded(text: str) -> str:
    return re.sub(r"[\s_]+", " ", as_text(text)).strip().casefold()


def _loosely(code: str) -> str:
    """What is left of a value without its case, accents, spacing and stray punctuation."""
    if is_number(code):
        return code
    letters = (c for c in unicodedata.normalize("NFKD", code) if c.isprintable() and not "\u0300" <= c <= "\u036f")
    return as_code(re.sub(r"[\s_]", "", "".join(letters)).strip(".,;:'\"")).casefold()


def find_name(name: str, names: Iterable[Any]) -> Any | None:
    """The column that `name` means, whatever its case and spacing. An exact match comes first."""
    names = list(names)
    found = [other for other in names if other == name]
    if not found:
        found = [other for other in names if _folded(str(other)) == _folded(str(name))]
    if len(found) > 1:
        raise InputError(f"More than one column is called '{name}': {quoted(found)}. Rename all but one.")
    return found[0] if found else None


@dataclass(frozen=True)
class Column:
    """A column's cells. The index, and its name ('row', 'line', 'subject'), locate them for the user."""

    name: str
    cells: pd.Series
    labels: Mapping[str, str] = field(default_factory=dict)  # that its file gives its values, by their codes

    def where(self, mask: Bools) -> str:
        """Words that locate some cells, such as "rows 3 and 7"."""
        places = self.cells.index[mask].unique()
        noun = self.cells.index.name or "row"
        return f"{noun}{'s' if len(places) > 1 else ''} {listing(places)}"

    def take(self, rows: Ints) -> "Column":
        """The same column with only these rows."""
        return self.holding(self.cells.iloc[rows])

    def holding(self, cells: pd.Series) -> "Column":
        """The same column with other cells."""
        return replace(self, cells=cells)

    def reject(self, mask: Bools, problem: str, remedy: str, show: bool = False) -> None:
        """Raise an error that names the column and rows, if the mask marks any. With `show` it quotes their values."""
        if mask.any():
            values = f" ({quoted(map(as_text, self.cells[mask].unique()), 4)})" if show else ""
            raise InputError(f"Column '{self.name}' {problem}{values} in {self.where(mask)}. {remedy}")

    def _spelled(self, spell: Any) -> Any:
        """Each distinct value is spelled once. An empty cell has the index -1, and so the last entry."""
        index, values = pd.factorize(self.cells)
        return np.array([*map(spell, values.tolist()), ""], dtype=object)[index]

    def texts(self) -> Any:
        """Each cell `as_text`, and "" where it is empty."""
        return self._spelled(as_text)

    def codes(self) -> Any:
        """Each cell `as_code`, and "" where it is empty."""
        return self._spelled(as_code)

    def empty(self) -> Bools:
        """Which cells hold nothing."""
        return self.cells.isna().to_numpy() if self.is_numeric() else self.texts() == ""

    def varies_within(self, owner: Ints) -> bool:
        """Whether some subject's rows hold two values. `owner` is each row's subject."""
        filled = ~self.empty()
        return bool((pd.Series(self.codes()[filled]).groupby(owner[filled]).nunique() > 1).any())

    def is_numeric(self) -> bool:
        """Whether the cells are stored as numbers."""
        return bool(pd.api.types.is_numeric_dtype(self.cells))

    def numbers(self) -> Floats:
        """The cells as numbers, NaN where empty."""
        if self.is_numeric():
            values = self.cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif pd.api.types.is_timedelta64_dtype(self.cells):
            values = (self.cells / pd.Timedelta(days=1)).to_numpy(dtype=float, copy=True)
        else:
            codes = self.codes()
            is_word = np.array([code != "" and not is_number(code) for code in codes], dtype=bool)
            remedy = "Correct them, or leave the cells empty if unknown. Dates need an origin column."
            self.reject(is_word, "has values that are not numbers", remedy, show=True)
            values = np.array([float(code or "nan") for code in codes])
        self.reject(np.isinf(values), "is infinite", "Give finite values.")
        return values

    def truth(self, remedy: str) -> Floats:
        """Cells of 0/1, true/false or yes/no as 0 and 1, and NaN where they are empty."""
        codes = self.codes()
        meanings = {code: _TRUTH.get(code.casefold(), np.nan) for code in set(codes)}
        values = np.array([meanings[code] for code in codes], dtype=float)
        self.reject(np.isnan(values) & (codes != ""), "is not 0/1, true/false or yes/no", remedy, show=True)
        return values

    def matches(self, values: object, role: str) -> Bools:
        """Where the column holds the value, or one of a list. A spelling that only nearly matches is an error."""
        wanted = as_codes(values)
        codes = self.codes()
        present = set(codes) - {""}
        others = sorted(present - set(wanted))
        for code in wanted:
            near = _near_spellings(code, others, is_present=code in present)
            remedy = "Spell it one way in both the data and the plan."
            self.reject(np.isin(codes, near), f"only nearly matches the {role} '{code}'", remedy, show=True)
            if present and all(is_number(other) != is_number(code) for other in present):
                holds = f"Column '{self.name}' holds {quoted(sorted(present))}"
                raise InputError(f"{holds}, never the {role} '{code}'. Use the data's own coding.")
        return np.isin(codes, np.array(wanted, dtype=object))

    def likely_typos(self, value: object) -> dict[str, str]:
        """Rare values that resemble `value`, each with the words that say where."""
        code = as_code(value)
        if is_number(code):
            return {}
        codes = self.codes()
        counts = Counter(codes)
        rare = max(2, counts[code] / 20)
        typos = {}
        for other, count in counts.items():
            if other != code and count <= rare and _resembles(code, other):
                place = self.where(codes == other)
                typos[other] = f"Column '{self.name}' has '{other}' in {place}, which resembles '{code}'"
        return typos

    def stray_words(self) -> dict[str, str]:
        """Words in a column that otherwise codes events and censorings by numbers, each with where it is."""
        if self.is_numeric():
            return {}
        codes = self.codes()
        words = [code for code in sorted(set(codes) - {""}) if not is_number(code)]
        if len(set(codes) - {"", *words}) < 2:
            return {}
        return {
            word: f"Column '{self.name}' has '{word}' in {self.where(codes == word)}, among numbers," for word in words
        }

    def categories(self) -> Any:
        """The cells as category labels. Labels that differ only in case or spacing are an error."""
        texts = self.texts()
        spellings: dict[str, list[str]] = {}
        for text in sorted(set(texts)):
            spellings.setdefault(_loosely(as_code(text)), []).append(text)
        for same in spellings.values():
            if len(same) > 1:
                rarest = min(same, key=lambda text: int((texts == text).sum()))
                self.reject(texts == rarest, f"spells one value as {quoted(same)}", "Use one spelling.")
        return texts


def _near_spellings(code: str, others: list[str], is_present: bool) -> list[str]:
    """The other values that differ from a code in case or spacing; or, if no cell holds it, in a letter or two."""
    near = [other for other in others if _loosely(other) == _loosely(code)]
    if near or is_present or is_number(code):
        return near
    by_folded = {_folded(other): other for other in others}
    return [by_folded[close] for close in difflib.get_close_matches(_folded(code), by_folded, cutoff=0.85)]


def _resembles(code: str, other: str) -> bool:
    wanted = _loosely(code)
    found = _loosely(other)
    if len(wanted) > 2 and wanted in found:
        return True
    return difflib.SequenceMatcher(None, wanted, found).ratio() >= 0.75


def labels_of(frame: pd.DataFrame, column: Any) -> dict[str, str]:
    """The labels that a Stata, SPSS or R file gives a column's values, by their codes."""
    labels = frame.attrs.get(VALUE_LABELS, {}).get(column, {})
    return {as_code(value): as_text(label) for value, label in labels.items()}


def column_of(frame: pd.DataFrame, name: str) -> Column:
    """A frame's column, found by `find_name`, or an error that suggests another."""
    found = find_name(name, frame.columns)
    if found is None:
        raise InputError(f"The data have no column '{name}'. {suggestion(name, frame.columns)}")
    column = Column(str(found), plain(frame[found]), labels_of(frame, found))
    if not column.is_numeric():
        _require_values(column)
    return column


def _require_values(column: Column) -> None:
    """Checked here, when a column is used, so that an unused column never stops an analysis."""
    try:
        index, distinct = pd.factorize(column.cells)
        values = distinct.tolist()
        nested = tuple in set(map(type, values))
    except TypeError:
        nested = True
    if nested:
        raise InputError(
            f"Column '{column.name}' holds lists, a matrix or other objects, not one value a row. "
            "Give each part a column of its own."
        )
    errors = [k for k, v in enumerate(values) if isinstance(v, str) and _SPREADSHEET_ERROR.fullmatch(v.strip())]
    uncomputed = [k for k in errors if values[k] == UNCOMPUTED]
    remedy = "Open the workbook in a spreadsheet program, recalculate it and save it again."
    column.reject(np.isin(index, uncomputed), "has formulas that were never computed, and are saved as 0,", remedy)
    remedy = "Repair the formulas, or list the error under `missing` if it means unknown."
    column.reject(np.isin(index, errors), "has spreadsheet errors", remedy, show=True)
