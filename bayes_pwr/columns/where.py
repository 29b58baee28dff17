"""Keeping the rows that have given values."""

from collections.abc import Mapping, Sequence

from immutabledict import immutabledict

from bayes_pwr.arrays import Bools
from bayes_pwr.columns.cells import Code, Column, as_codes
from bayes_pwr.errors import InputError, listing, quoted

Where = Mapping[str, Code | Sequence[Code]]


def checked_where(where: Where | None) -> Mapping[str, tuple[str, ...]]:
    """A user's `where`, with a tuple of codes for each column."""
    if not isinstance(where or {}, Mapping):
        raise InputError(f'`where` maps columns to values, as in {{"ANL01FL": "Y"}}; it cannot be {where!r}.')
    return immutabledict({name: as_codes(values) for name, values in (where or {}).items()})


def matching(column: Column, values: tuple[str, ...], table: str) -> Bools:
    """The rows that hold one of the values, where "" is an empty cell. It is an error if there are none."""
    kept = column.matches([value for value in values if value], "`where` value")
    if "" in values:
        kept |= column.empty()
    if not kept.any():
        raise InputError(f"No row of {table} has {quoted(values)} in '{column.name}'. Correct `where`.")
    return kept


def in_words(column: Column, values: tuple[str, ...]) -> str:
    """Words for the rows that are left out. They list those rows' values, so that a misspelt one shows."""
    others = (f"'{code}'" if code else "empty" for code in sorted(set(column.codes()) - set(values)))
    return f"whose '{column.name}' is not {quoted(values)} (but {listing(others)})"
