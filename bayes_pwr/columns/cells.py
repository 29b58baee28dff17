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
_TRUTH = {"1": 1.0, "yes": 1.0, "y": 1.0, "0": 0.0, "no": 0.0, "n": 0.0}
# In any language: #REF!, #DIV/0!, #NAME?, #WERT!, #N/A; a column too narrow to export; LibreOffice's own.
_SPREADSHEET_ERROR = re.compile(r"#[^\s#]+[!?]|#N/?[ADV]|#GETTING_DATA|#{3,}|Err:\d{3}")
# What a workbook's reader puts for a formula that no spreadsheet has computed.
UNCOMPUTED = "#UNCOMPUTED!"


def as_text(value: object) -> str:
    """A cell as text; a whole number reads the same whether stored as 1 or 1.0. Empty is ''."""
    if not isinstance(value, str) and isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return unicodedata.normalize("NFC", text).strip()


def as_code(value: object) -> str:
    """One spelling for 1, 1.0, '1', True and 'TRUE', so that a plan matches any file format."""
    text = as_text(value)
    if text.casefold() in ("true", "false"):
        return "1" if text.casefold() == "true" else "0"
    return as_text(float(text)) if is_number(text) and len(text) < 16 else text


def as_codes(values: Any) -> tuple[str, ...]:
    """Of one value or several."""
    return tuple(map(as_code, values if pd.api.types.is_list_like(values) else [values]))


def as_event_code(value: object) -> str:
    """One spelling also for 1, yes and the event that a layer leaves unnamed, and for a list in any order."""
    codes = {"1" if _TRUTH.get(code.casefold()) == 1 else code for code in as_codes(1 if value is None else value)}
    return "\n".join(sorted(codes))


def is_number(text: str) -> bool:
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
    """The column that `name` means, whatever its case and spacing; an exact match comes first."""
    names = list(names)
    found = [n for n in names if n == name] or [n for n in names if _folded(str(n)) == _folded(str(name))]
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
        places = self.cells.index[mask].unique()
        noun = self.cells.index.name or "row"
        return f"{noun}{'s' if len(places) > 1 else ''} {listing(places)}"

    def take(self, rows: Ints) -> "Column":
        return self.holding(self.cells.iloc[rows])

    def holding(self, cells: pd.Series) -> "Column":
        """The same column with other cells."""
        return replace(self, cells=cells)

    def reject(self, mask: Bools, problem: str, remedy: str, show: bool = False) -> None:
        if mask.any():
            values = f" ({quoted(map(as_text, self.cells[mask].unique()), 4)})" if show else ""
            raise InputError(f"Column '{self.name}' {problem}{values} in {self.where(mask)}. {remedy}")

    def _spelled(self, spell: Any) -> Any:
        index, values = pd.factorize(self.cells)
        return np.array([*map(spell, values.tolist()), ""], dtype=object)[index]

    def texts(self) -> Any:
        return self._spelled(as_text)

    def codes(self) -> Any:
        return self._spelled(as_code)

    def empty(self) -> Bools:
        return self.cells.isna().to_numpy() if self.is_numeric() else self.texts() == ""

    def varies_within(self, owner: Ints) -> bool:
        """Whether some subject's rows hold two values. `owner` is each row's subject."""
        filled = ~self.empty()
        return bool((pd.Series(self.codes()[filled]).groupby(owner[filled]).nunique() > 1).any())

    def is_numeric(self) -> bool:
        return bool(pd.api.types.is_numeric_dtype(self.cells))

    def numbers(self) -> Floats:
        """The cells as numbers, NaN where empty."""
        if self.is_numeric():
            values = self.cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif pd.api.types.is_timedelta64_dtype(self.cells):
            values = (self.cells / pd.Timedelta(days=1)).to_numpy(dtype=float, copy=True)
        else:
            codes = self.codes()
            self.reject(
                np.array([code != "" and not is_number(code) for code in codes], dtype=bool),
                "has values that are not numbers",
                "Correct them, or leave the cells empty if unknown. Dates need an origin column.",
                show=True,
            )
            values = np.array([float(code or "nan") for code in codes])
        self.reject(np.isinf(values), "is infinite", "Give finite values.")
        return values

    def truth(self, remedy: str) -> Floats:
        """0/1, true/false or yes/no as 0 and 1, NaN where empty."""
        values = self._spelled(lambda value: as_code(value) and _TRUTH.get(as_code(value).casefold(), -1.0))
        values = np.where(values == "", np.nan, values).astype(float)
        self.reject(values < 0, "is not 0/1, true/false or yes/no", remedy, show=True)
        return values

    def matches(self, values: object, role: str) -> Bools:
        """Where the column holds the value, or one of a list. A spelling that only nearly matches is an error."""
        wanted, codes = as_codes(values), self.codes()
        present = set(codes) - {""}
        others = sorted(present - set(wanted))
        for code in wanted:
            near = [other for other in others if _loosely(other) == _loosely(code)]
            if not near and code not in present and not is_number(code):
                folded = {_folded(other): other for other in others}
                near = [folded[n] for n in difflib.get_close_matches(_folded(code), folded, cutoff=0.85)]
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
        codes, wanted = self.codes(), _loosely(code)
        counts = Counter(codes)
        return {
            other: f"Column '{self.name}' has '{other}' in {self.where(codes == other)}, which resembles '{code}'"
            for other, count in counts.items()
            if other != code
            and count <= max(2, counts[code] / 20)
            and (
                (len(wanted) > 2 and wanted in _loosely(other))
                or difflib.SequenceMatcher(None, wanted, _loosely(other)).ratio() >= 0.75
            )
        }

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


def labels_of(frame: pd.DataFrame, column: Any) -> dict[str, str]:
    """The labels that a Stata, SPSS or R file gives a column's values, by their codes."""
    labels = frame.attrs.get(VALUE_LABELS, {}).get(column, {})
    return {as_code(value): as_text(label) for value, label in labels.items()}


def column_of(frame: pd.DataFrame, name: str) -> Column:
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
