"""Codes that stand for a missing value: those that a plan lists, a file declares, or a label gives away."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from bayes_pwr.columns.cells import Code, Codes, Column, as_code, as_text, find_name, is_number, labels_of
from bayes_pwr.columns.frames import plain
from bayes_pwr.columns.missing_codes import means_unknown
from bayes_pwr.errors import InputError, counted, listing, quoted

MISSING = ("NA", "N/A", "#N/A", "NaN", "NULL", ".")
Missing = Codes | Mapping[str, Codes]


class ListedCodes(NamedTuple):
    """What `missing` lists, as text."""

    everywhere: tuple[str, ...]
    by_column: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, missing: Missing) -> Self:
        """A list replaces the usual texts. A mapping adds to them, in the columns that it names."""
        if isinstance(missing, Mapping):
            return cls(MISSING, {name: _texts(codes) for name, codes in missing.items()})
        return cls(_texts(missing), {})

    def in_column(self, name: Any) -> tuple[str, ...]:
        """The codes that mean missing in one column. A listed column that this file lacks may be in another file."""
        own = find_name(str(name).strip(), self.by_column)
        return (*self.everywhere, *self.by_column.get(own or "", ()))


def without_number_codes(frame: pd.DataFrame, listed: ListedCodes, path: Path, notes: list[str]) -> pd.DataFrame:
    """With empty cells for the numbers that are listed, or labelled as missing, however the file stores them."""
    frame = frame.copy()
    of_plan = {}  # by column, how many cells held a listed number
    of_labels = []  # words for each column that had cells labelled as missing
    for k, name in enumerate(frame.columns):
        numbers = {as_code(text) for text in listed.in_column(name) if is_number(text)}
        labels = labels_of(frame, name)
        unknown = {code for code, label in labels.items() if means_unknown(label)}
        if not (numbers or unknown):
            continue
        try:
            codes = pd.Series(Column(name, plain(frame.iloc[:, k])).codes(), index=frame.index)
        except TypeError:
            continue  # Lists and the like.
        # Where every value has a label, "Unknown" is one category among others.
        if set(codes) <= {"", *labels}:
            unknown = set()
        by_label = codes.isin(unknown - numbers)
        by_plan = codes.isin(numbers)
        if by_label.any():
            words = quoted(labels[code] for code in sorted(set(codes[by_label])))
            of_labels.append(f"'{name}' ({counted(int(by_label.sum()), 'cell')} labelled {words})")
        of_plan[name] = int(by_plan.sum())
        coded = by_label | by_plan
        if coded.any():
            frame.isetitem(k, _emptied(frame.iloc[:, k], coded))
    if columns := _counts_in_words(of_plan):
        notes.append(f"The numbers under `missing` are read as empty in {path.name}, in {columns}.")
    if of_labels:
        notes.append(f"Values that {path.name} labels as missing are read as empty, in {listing(of_labels, 20)}.")
    return frame


def note_declared(cells: Mapping[Any, int], path: Path, notes: list[str]) -> None:
    """Add a note of the `cells` in each column that held a code which the file itself declares."""
    if columns := _counts_in_words(cells):
        notes.append(f"The missing codes that {path.name} declares are read as empty, in {columns}.")


def _emptied(cells: pd.Series, coded: pd.Series) -> pd.Series:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.remove_categories(list(cells[coded].unique()))
    return cells.mask(coded)


def _counts_in_words(cells: Mapping[Any, int]) -> str:
    return listing((f"'{column}' ({counted(int(count), 'cell')})" for column, count in cells.items() if count), 20)


def _texts(codes: Code | Sequence[Code]) -> tuple[str, ...]:
    several: Any = codes if pd.api.types.is_list_like(codes) else [codes]
    if any(map(pd.api.types.is_list_like, several)):
        raise InputError(f"`missing` lists texts or numbers, or maps columns to such lists. It cannot hold {codes!r}.")
    return tuple(map(as_text, several))
