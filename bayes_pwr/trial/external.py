"""Control patients from another file, which is read by the trial's own plan and checked on its own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import pandas as pd

from bayes_pwr.errors import Caution, InputError, counted, listing, quoted
from bayes_pwr.trial.cells import as_codes, find_name
from bayes_pwr.trial.frames import own_copy, reading_notes
from bayes_pwr.trial.layers import Codes
from bayes_pwr.trial.layouts import Records, outcome_columns, read_records
from bayes_pwr.trial.selection import selected
from bayes_pwr.trial.subjects import Subjects
from bayes_pwr.trial.value_labels import as_the_plan_names_them
from bayes_pwr.trial.visit_file import Visits
from bayes_pwr.trial.where import Where, checked_where

PLACE = "External controls"


@dataclass(frozen=True, eq=False)
class External:
    """Control patients from outside the trial, in its layout and under its columns' names. Only the posterior borrows.

    Args:
        discount: What each counts for, where a randomised control counts 1. With 0 the trial stands alone.
        subjects, visits: Their own, where the trial has these.
        where: Replaces the trial's.
        control: The values to keep, if their file has the arm column. By default, the trial's control.
    """

    frame: pd.DataFrame
    _: KW_ONLY
    discount: float
    subjects: pd.DataFrame | None = None
    visits: Visits | None = None
    where: Where | None = None
    control: Codes | None = None

    def __post_init__(self) -> None:
        require_discount(self.discount)
        with about_external():
            object.__setattr__(self, "frame", own_copy(self.frame))
            object.__setattr__(self, "subjects", None if self.subjects is None else own_copy(self.subjects))
            object.__setattr__(self, "where", None if self.where is None else checked_where(self.where))

    def __repr__(self) -> str:
        return f"<External: {counted(len(self.frame), 'row')}, discount {self.discount:g}>"


def require_discount(discount: object) -> None:
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 <= float(discount) <= 1:
        raise InputError(f"A `discount` is from 0 (not used) to 1 (as if randomised), not {discount!r}.")


@contextmanager
def about_external() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{PLACE}: {error}") from error


def read_external(arguments: Mapping[str, Any]) -> Records:
    external = arguments["external"]
    if not isinstance(external, External):
        raise InputError(f"`external` must be an External(frame, discount=...), not a {type(external).__name__}.")
    for key in ("weights", "matched", "cluster", "adjust"):
        if arguments[key]:
            raise InputError(f"External controls cannot be used with `{key}`. Leave one of them out.")
    own = {"frame": external.frame, "subjects": external.subjects, "visits": external.visits}
    own |= {key: value for key in ("where", "control") if (value := getattr(external, key)) is not None}
    with about_external():
        if arguments["visits"] is not None and external.visits is None:
            raise InputError("The trial has a visits file, so they need `visits` too.")
        given = as_the_plan_names_them({**arguments, **own})
        names = [name for table in (external.frame, external.subjects) if table is not None for name in table.columns]
        flagged = given["population"] is not None and find_name(given["population"], dict.fromkeys(names)) is not None
        people = selected(given if flagged else given | {"population": None})
        people.notes += reading_notes(given)
        if find_name(given["arm"], people.names) is not None:
            _keep_controls(people, given, stated=external.control is not None)
        people.outcome_columns = outcome_columns(given, people)
        return read_records(given, people)


def remarks_of(people: Subjects) -> Iterator[str]:
    for remark in (*people.notes, *people.warnings):
        yield remark.within(PLACE) if isinstance(remark, Caution) else f"{PLACE}: {remark}"


def _keep_controls(people: Subjects, given: Mapping[str, Any], stated: bool) -> None:
    """A column with a single value of its own, such as "registry" or nothing, marks no arms."""
    column, arms = people.column(given["arm"]), (*as_codes(given["treatment"]), *as_codes(given["control"]))
    present = sorted(set(column.codes()))
    if len(present) == 1 and present[0] not in arms and not stated:
        return
    inside = column.matches(given["control"], "control arm")
    if not inside.any():
        remedy = "Say with `control` which value marks the controls."
        raise InputError(f"Column '{column.name}' holds {quoted(present)}, and not the control arm. {remedy}")
    others = (f"'{code}'" if code else "empty" for code in sorted(set(column.codes()[~inside])))
    people.keep(inside, f"who are no controls ('{column.name}' is {listing(others)})")
