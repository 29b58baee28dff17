"""The baseline table: each arm's values in the columns that the plan uses, too coarsely to give a subject's back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.coarse import LEAST_STEP, three_digits
from bayes_pwr.columns.cells import Column, find_name, is_number
from bayes_pwr.records import Number, Record
from bayes_pwr.trial.description.bands import MOST_BANDS
from bayes_pwr.trial.subjects.subjects import Subjects

# A column of numbers with no more values than this is shown by its values.
_FEW_VALUES = 5
_MEASURED = ("Covariates", "`change_from`")
_GROUPING = ("Strata", "Subgroups", "Groups")


class InArm(Record):
    """So many of an arm's subjects; and for a measurement, their mean and SD."""

    subjects: int
    mean: Number = np.nan
    sd: Number = np.nan


class Characteristic(Record):
    """A row of the baseline table. Its `kind` is "mean", "level", "other levels" or "missing"."""

    column: str
    kind: str
    level: str | None
    treatment: InArm
    control: InArm


def baseline_table(subjects: Subjects, treated: Bools, arm: str | None) -> tuple[Characteristic, ...]:
    """The rows of each column that was read as a covariate, a baseline or a grouping. Dates have none."""
    rows: list[Characteristic] = []
    for name, roles in subjects.baseline_roles.items():
        column = subjects.column(name)
        is_a_grouping = not roles.isdisjoint(_GROUPING)
        is_the_arm = arm is not None and find_name(arm, [name]) is not None
        is_a_date = pd.api.types.is_datetime64_any_dtype(column.cells)
        if (is_a_grouping or not roles.isdisjoint(_MEASURED)) and not (is_a_date or is_the_arm):
            rows += _rows_of(column, treated, is_a_grouping)
    for score, column in subjects.baseline_scores.items():
        # One column, such as BASE, may hold the baselines of several scores.
        rows += _rows_of(replace(column, name=f"{column.name} ({score})"), treated, is_a_grouping=False)
    return tuple(rows)


def _rows_of(column: Column, treated: Bools, is_a_grouping: bool) -> Iterator[Characteristic]:
    def counted(kind: str, members: Bools, level: str | None = None) -> Characteristic:
        arms = {"treatment": treated, "control": ~treated}
        counts = {arm: InArm(subjects=int((members & in_arm).sum())) for arm, in_arm in arms.items()}
        return Characteristic(column=column.name, kind=kind, level=level, **counts)

    empty = column.empty()
    if not is_a_grouping and _is_a_measurement(column):
        values = column.numbers()
        treatment, control = (_mean_and_sd(values[in_arm & ~empty]) for in_arm in (treated, ~treated))
        yield Characteristic(column=column.name, kind="mean", level=None, treatment=treatment, control=control)
    else:
        codes = column.codes()
        sizes = pd.Series(codes[~empty]).value_counts()
        commonest = sizes[sizes >= LEAST_STEP].sort_index().nlargest(MOST_BANDS).index
        levels = sorted(commonest, key=float if all(map(is_number, commonest)) else str)
        for level in levels:
            yield counted("level", codes == level, level)
        others = ~empty & ~np.isin(codes, levels)
        if others.any():
            yield counted("other levels", others)
    if empty.any():
        yield counted("missing", empty)


def _is_a_measurement(column: Column) -> bool:
    if column.cells.nunique() <= _FEW_VALUES:
        return False
    if column.is_numeric() or pd.api.types.is_timedelta64_dtype(column.cells):
        return True
    return all(map(is_number, set(column.codes()) - {""}))


def _mean_and_sd(values: Floats) -> InArm:
    if len(values) < LEAST_STEP:
        return InArm(subjects=len(values))
    ordered = np.sort(values)  # so that the order of the rows cannot move a last digit
    return InArm(subjects=len(values), mean=three_digits(ordered.mean()), sd=three_digits(ordered.std(ddof=1)))
