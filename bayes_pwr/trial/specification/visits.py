"""A table of scores at visits, as users declare it."""

from dataclasses import KW_ONLY, dataclass

import pandas as pd

from bayes_pwr.columns.frames import own_copy
from bayes_pwr.columns.where import Where, checked_where
from bayes_pwr.errors import counted


@dataclass(frozen=True, eq=False)
class Visits:
    """A table with a row per subject, parameter and visit, joined to the trial on its `id`.

    Parameters
    ----------
    frame : DataFrame
        The table. It is copied, never altered.
    parameter : str
        The column that says which score a row holds.
    visit : str, optional
        The column of visits. By default it is AVISIT, or AVISITN for a layer whose visits are all numbers.
    value : str
        The column of the values.
    where : dict, optional
        Keeps the rows that have a given value, or one of a list, in each of its columns. "" is an empty cell.
    time : str, optional
        The column of the times or dates at which the values were measured. A layer with a `window` finds its visits by
        it, and needs no `visit`.
    """

    frame: pd.DataFrame
    _: KW_ONLY
    parameter: str = "PARAMCD"
    visit: str | None = None
    value: str = "AVAL"
    where: Where | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", own_copy(self.frame))
        object.__setattr__(self, "where", checked_where(self.where))

    def __repr__(self) -> str:
        return f"<Visits: {counted(len(self.frame), 'row')}>"
