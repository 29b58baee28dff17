"""A quick count of the subjects in a huge text file, so that too many are refused before it is read in earnest."""

import io
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayes_pwr import limits
from bayes_pwr.columns.cells import as_code, find_name
from bayes_pwr.io import delimited
from bayes_pwr.io.tables import BINARY_SUFFIXES

_TOP_LINES = 200


def require_few_subjects(
    path: Path, encoding: str | None, arm: str, labels: Sequence[object], id: str | None, population: str | None
) -> None:
    """Refuse a text file whose arms, which have these `labels`, hold more subjects than the limit."""
    try:
        count = _count(path, encoding, {"arm": arm, "id": id, "population": population}, labels)
    except (OSError, ValueError):
        return  # The full reading says what is wrong.
    limits.require_few_subjects(count)


def _count(path: Path, encoding: str | None, names: dict[str, str | None], labels: Sequence[object]) -> int:
    """Never more than the full reading would find; 0 where that cannot be promised."""
    if path.suffix.lower() in BINARY_SUFFIXES or not 2 * limits.SUBJECTS < path.stat().st_size <= limits.FILE_BYTES:
        return 0
    text = delimited.decode(path, encoding, [])
    if text.count("\n") <= limits.SUBJECTS:
        return 0
    top = text.split("\n", _TOP_LINES)[:-1]
    delimiter = delimited.likeliest_delimiter(top)
    if delimiter == " ":
        return 0
    for n_titles, line in enumerate(top):
        header = [cell.strip('"\r ') for cell in line.split(delimiter)]
        found = {role: find_name(name, header) for role, name in names.items() if name}
        if None in found.values():
            continue
        roles = {header.index(str(name)): role for role, name in found.items()}
        cells = pd.read_csv(
            io.StringIO(text), sep=delimiter, header=None, skiprows=n_titles + 1, usecols=list(roles), dtype=object
        )
        return _subjects_in(cells.rename(columns=roles), labels)
    return 0


def _subjects_in(cells: pd.DataFrame, labels: Sequence[object]) -> int:
    """`cells` has the column "arm", and perhaps "population" and "id"."""
    inside = _holds(cells["arm"], labels)
    if "population" in cells:
        inside &= _holds(cells["population"], ("Y", "y", "yes", "Yes", 1))
    if "id" in cells:
        return cells["id"][inside].str.strip().nunique()
    return int(inside.sum())


def _holds(cells: pd.Series, values: Sequence[object]) -> pd.Series:
    codes = {as_code(value) for value in values}
    return cells.isin([cell for cell in cells.dropna().unique() if as_code(cell) in codes])
