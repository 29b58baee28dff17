"""Text cells to numbers and missing values, whichever decimal mark they use."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.columns.cells import Column, is_number
from bayes_pwr.errors import InputError
from bayes_pwr.io.missing_codes import ListedCodes

_NUMBER_LIKE = re.compile(r"^[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?$", re.M)
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_KEEP_AS_TEXT = re.compile(r"0\d+|\d{16,}")


def _pattern(template: str) -> dict[str, re.Pattern[str]]:
    """For each decimal mark D, with G as the other mark."""
    marks = {".": (r"\.", ","), ",": (",", r"\.")}
    return {mark: re.compile(template.replace("D", d).replace("G", g), re.M) for mark, (d, g) in marks.items()}


_VALID = _pattern(r"^[+-]?(?:\d+|[1-9]\d{0,2}(?:G\d{3})+|(?=D\d))(?:D\d*)?(?:[eE][+-]?\d+)?$")
# Three digits after a lone mark could be thousands; anything else proves the mark decimal.
_PROOF = _pattern(r"^(?![+-]?[1-9]\d{0,2}D\d{3}$)[+-]?(?:\d*|[1-9]\d{0,2}(?:G\d{3})+)D\d+(?:[eE][+-]?\d+)?$")
_DOUBTFUL = _pattern(r"^[+-]?[1-9]\d{0,2}D\d{3}$")


class _Text(NamedTuple):
    """A column of text, with each distinct value once."""

    place: np.ndarray  # of each cell among the values; -1 if it is empty
    values: list[Any]  # stripped, and None for those that mean missing
    joined: str  # those that are text, one to a line

    @property
    def proven_marks(self) -> set[str]:
        return {mark for mark in ".," if _PROOF[mark].search(self.joined)}

    @property
    def is_mostly_numbers(self) -> bool:
        return len(_NUMBER_LIKE.findall(self.joined)) > (self.joined.count("\n") + 1) / 2


def interpret(frame: pd.DataFrame, decimal: str | None, missing: ListedCodes, dot_is_usual: bool) -> pd.DataFrame:
    """Strip text, recognise missing values, and make columns of numbers numeric."""
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    texts = {}
    for k, cells in enumerate(columns):
        if (text := _as_text_column(cells, frame.columns[k], missing)) is not None:
            texts[k] = text

    # A column that does not prove its own decimal mark takes that of the rest of the file.
    proven = {k: text.proven_marks for k, text in texts.items()}
    proven_in_file = set().union(*proven.values())
    for k, text in texts.items():
        values = text.values
        if text.is_mostly_numbers:
            column = Column(str(frame.columns[k]), columns[k])
            mark = decimal or _mark(column, text.joined, proven[k] or proven_in_file, dot_is_usual)
            if mark == "," or "," in text.joined:
                values = [_with_dot(value, mark, column) if isinstance(value, str) else value for value in values]
        columns[k] = _with_values(columns[k], _typed(values), text.place)
    return pd.concat(columns, axis=1).set_axis([str(name).strip() for name in frame.columns], axis=1)


def _as_text_column(cells: pd.Series, name: Any, missing: ListedCodes) -> _Text | None:
    """None unless the cells may hold text."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        place = cells.cat.codes.to_numpy()
        distinct = cells.cat.categories
    elif cells.dtype == object or isinstance(cells.dtype, pd.StringDtype):
        try:
            place, distinct = pd.factorize(cells)
        except TypeError:
            return None  # Lists and the like: an error only if the column is used.
    else:
        return None
    # Codes that are numbers are found later, whichever way they are written.
    absent = {"", *(code.casefold() for code in missing.in_column(name) if not is_number(code))}
    values = [_clean(value, absent) for value in distinct.tolist()]
    return _Text(place, values, "\n".join(value for value in values if isinstance(value, str)))


def _with_values(cells: pd.Series, values: np.ndarray, place: np.ndarray) -> pd.Series:
    read = values[place]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        # A factor stays one, even if its labels are numbers.
        read = pd.Categorical(read, pd.unique(values[pd.notna(values)]), ordered=cells.dtype.ordered)
    return pd.Series(read, index=cells.index, name=cells.name)


def _clean(value: Any, absent: set[str]) -> Any:
    if not isinstance(value, str):
        return value
    if not value.isascii():
        value = value.replace("\u200b", "").replace("−", "-")
        value = re.sub("[\u00a0\u202f\u2009]", " ", value)
    value = value.strip()
    if value.startswith('="') and value.endswith('"'):
        value = value[2:-1]
    if value.casefold() in absent:
        return None
    if not value.isalnum() and _SPACED.fullmatch(value):
        return re.sub("[ '’]", "", value)
    return value


def _mark(column: Column, joined: str, proven: set[str], dot_is_usual: bool) -> str:
    if len(proven) == 1:
        return next(iter(proven))
    doubtful = _DOUBTFUL[","].search(joined)
    if doubtful is None and not dot_is_usual:
        doubtful = _DOUBTFUL["."].search(joined)
    if doubtful:
        remedy = 'Set `decimal` to "." or ",".'
        column.reject(column.texts() == doubtful[0], "could hold decimals or thousands", remedy, show=True)
        raise InputError(f"Column '{column.name}' could hold decimals or thousands ('{doubtful[0]}'). {remedy}")
    return "."


def _with_dot(text: str, mark: str, column: Column) -> str:
    other_mark = "," if mark == "." else "."
    if _VALID[mark].fullmatch(text):
        return text.replace(other_mark, "").replace(",", ".")
    if _VALID[other_mark].fullmatch(text):
        problem = f"is read with the decimal mark '{mark}' but has the other"
        column.reject(column.texts() == text, problem, "Use one mark, or correct `decimal`.", show=True)
    return text


def _typed(values: list[Any]) -> np.ndarray:
    """With a last entry for empty cells. Ids such as 007, or 1.1 beside 1.10, stay text."""
    present = [value for value in values if value is not None]
    if all(map(_reads_as_a_number, present)):
        numbers = np.array([np.nan if value is None else float(value) for value in [*values, None]])
        if len(np.unique(numbers[~np.isnan(numbers)])) == len(set(present)):
            return numbers
    return np.fromiter([*values, None], dtype=object)


def _reads_as_a_number(value: Any) -> bool:
    if isinstance(value, str):
        return is_number(value) and not _KEEP_AS_TEXT.fullmatch(value)
    return isinstance(value, int | float)
