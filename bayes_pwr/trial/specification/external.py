"""Control patients from outside the trial, as users declare them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import pandas as pd

from bayes_pwr.columns.cells import Codes
from bayes_pwr.columns.frames import own_copy
from bayes_pwr.columns.where import Where, checked_where
from bayes_pwr.errors import InputError, counted
from bayes_pwr.trial.specification.visits import Visits

PLACE = "External controls"


@dataclass(frozen=True, eq=False)
class External:
    """Control patients from outside the trial, in its layout and under its columns' names.

    Only the posterior borrows from them.

    Parameters
    ----------
    frame : DataFrame
        Their data. It is copied, never altered.
    discount : float
        What each counts for, where a randomised control counts 1. With 0 the trial stands alone.
    subjects : DataFrame, optional
        Their own table of subjects, if the trial has one.
    visits : Visits, optional
        Their own visits, if the trial has such a table.
    where : dict, optional
        Replaces the trial's `where`.
    control : value or list, optional
        The values to keep, if their file has the arm column. By default they are the trial's control.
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
    """Refuse anything but a number from 0 to 1."""
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 <= float(discount) <= 1:
        raise InputError(f"A `discount` is from 0 (not used) to 1 (as if randomised), not {discount!r}.")


@contextmanager
def about_external() -> Iterator[None]:
    """Say of any input error in the block that it concerns the external controls."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{PLACE}: {error}") from error
