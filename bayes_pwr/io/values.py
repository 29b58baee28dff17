"""Text cells to numbers and missing values, whichever decimal mark they use."""

import re
from typing import Any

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


def interpret(frame: pd.DataFrame, decimal: str | None, missing: ListedCodes, dot_is_usual: bool) -> pd.DataFrame:
    """Strip text, recognise missing values, and make columns of numbers numeric."""
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    texts = {}
    for k, cells in enumerate(columns):
        if isinstance(cells.dtype, pd.CategoricalDtype):
            index, distinct = cells.cat.codes.to_numpy(), cells.cat.categories
        elif cells.dtype == object or isinstance(cells.dtype, pd.StringDtype):
            try:
                index, distinct = pd.factorize(cells)
            except TypeError:
                continue  # Lists and the like: an error only if the column is used.
        else:
            continue
        # Codes that are numbers are found later, whichever way they are written.
        absent = {"", *(text.casefold() for text in missing.in_column(frame.columns[k]) if not is_number(text))}
        values = [_clean(value, absent) for value in distinct.tolist()]
        texts[k] = index, values, "\n".join(value for value in values if isinstance(value, str))
    proven = {k: {mark for mark in ".," if _PROOF[mark].search(joined)} for k, (_, _, joined) in texts.items()}
    in_file = set().union(*proven.values())
    for k, (index, values, joined) in texts.items():
        column = Column(str(frame.columns[k]), columns[k])
        numeric = len(_NUMBER_LIKE.findall(joined)) > (joined.count("\n") + 1) / 2
        mark = (decimal or _mark(column, joined, proven[k] or in_file, dot_is_usual)) if numeric else "."
        if numeric and (mark == "," or "," in joined):
            values = [_with_dot(value, mark, column) if isinstance(value, str) else value for value in values]
        typed, dtype = _typed(values), columns[k].dtype
        read = typed[index]
        if isinstance(dtype, pd.CategoricalDtype):
            # A factor stays one, even if its labels are numbers.
            read = pd.Categorical(read, pd.unique(typed[pd.notna(typed)]), ordered=dtype.ordered)
        columns[k] = pd.Series(read, index=frame.index, name=columns[k].name)
    return pd.concat(columns, axis=1).set_axis([str(name).strip() for name in frame.columns], axis=1)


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
    return re.sub("[ '’]", "", value) if not value.isalnum() and _SPACED.fullmatch(value) else value


def _mark(column: Column, joined: str, proven: set[str], dot_is_usual: bool) -> str:
    if len(proven) == 1:
        return next(iter(proven))
    doubtful = _DOUBTFUL[","].search(joined) or (None if dot_is_usual else _DOUBTFUL["."].search(joined))
    if doubtful:
        remedy = 'Set `decimal` to "." or ",".'
        column.reject(column.texts() == doubtful[0], "could hold decimals or thousands", remedy, show=True)
        raise InputError(f"Column '{column.name}' could hold decimals or thousands ('{doubtful[0]}'). {remedy}")
    return "."


def _with_dot(text: str, mark: str, column: Column) -> str:
    if _VALID[mark].fullmatch(text):
        return text.replace("," if mark == "." else ".", "").replace(",", ".")
    if _VALID["," if mark == "." else "."].fullmatch(text):
        problem = f"is read with the decimal mark '{mark}' but has the other"
        column.reject(column.texts() == text, problem, "Use one mark, or correct `decimal`.", show=True)
    return text


def _typed(values: list[Any]) -> np.ndarray:
    """With a last entry for empty cells. Ids such as 007, or 1.1 beside 1.10, stay text."""
    present = [value for value in values if value is not None]
    if all(
        is_number(v) and not _KEEP_AS_TEXT.fullmatch(v) if isinstance(v, str) else isinstance(v, int | float)
        for v in present
    ):
        numbers = np.array([np.nan if value is None else float(value) for value in [*values, None]])
        if len(np.unique(numbers[~np.isnan(numbers)])) == len(set(present)):
            return numbers
    return np.fromiter([*values, None], dtype=object)
