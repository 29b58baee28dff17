"""The trial's subjects and the external controls as one set of records."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.columns.cells import Column, as_code, find_name, is_number
from bayes_pwr.errors import InputError, counted, quoted
from bayes_pwr.trial.endpoints.recorded import Recorded, Series
from bayes_pwr.trial.layouts.records import Records
from bayes_pwr.trial.specification.external import PLACE, about_external
from bayes_pwr.trial.subjects.subjects import FollowUp, Subjects


class Pooled(Subjects):
    """The trial's come first. The external file may lack the `optional` columns, which are then empty there."""

    def __init__(self, own: Subjects, outside: Subjects, optional: tuple[str | None, ...]) -> None:
        vars(self).update(vars(own))
        self.own = own
        self.outside = outside
        self.optional = optional
        self.disagreements = []
        self.index = pd.Index([*own.index, *(f"{name} (external)" for name in outside.index)], name=own.index.name)
        limits.require_few_subjects(len(self))
        if own.follow_up and outside.follow_up:
            ends, stated = (
                np.r_[one, other] for one, other in zip(own.follow_up[1:], outside.follow_up[1:], strict=True)
            )
            self.follow_up = FollowUp(own.follow_up.name, ends, stated)

    def column(self, name: str) -> Column:
        """The trial's cells and then the external controls', once their values are checked against each other."""
        own = self.own.column(name)
        if name in self.optional and find_name(name, self.outside.names) is None:
            return Column(own.name, own.cells.reset_index(drop=True).reindex(range(len(self))).set_axis(self.index))
        with about_external():
            outside = self.outside.column(name)
            if name not in self.optional:
                self._compare_values(own, outside)
        cells = [part.cells if part.is_numeric() else part.cells.astype(object) for part in (own, outside)]
        return Column(own.name, pd.Series(np.concatenate(cells), index=self.index))

    def _compare_values(self, own: Column, outside: Column) -> None:
        ours, theirs = (set(column.codes()) - {""} for column in (own, outside))
        if not theirs:
            raise InputError(f"Column '{outside.name}' is empty. Fill it in, or leave it out of the plan.")
        if all(map(is_number, ours)):
            outside.numbers()
        elif foreign := sorted(theirs - ours):
            words = f"column '{own.name}' has {quoted(foreign)}, which no randomised subject has."
            self.warn("unlike_external", f"{PLACE}: {words} Check that both files code it alike.")


def pooled(own: Records, outside: Records, optional: tuple[str | None, ...]) -> Records:
    """The trial's records, followed by the external controls'. Their file may lack the `optional` columns."""
    people = Pooled(own.subjects, outside.subjects, optional)
    if people.id is not None:
        _question_shared_subjects(own, outside)
    records = zip(own.layers, own.recorded, outside.recorded, strict=True)
    return Records(people, own.layers, [_joined(k.name, *both) for k, *both in records], own.layouts + outside.layouts)


def _question_shared_subjects(own: Records, outside: Records) -> None:
    place = own.subjects.index.get_indexer(outside.subjects.index)
    pairs = list(zip(own.recorded, outside.recorded, strict=True))
    same = np.all([np.isclose(one.value[place], other.value, equal_nan=True) for one, other in pairs], axis=0)
    # Two files may well number their subjects alike, so only outcomes that few share can tell.
    rare = [pd.Series(other.value).map(pd.Series(other.value).value_counts()) <= 2 for _, other in pairs]
    telling = np.any(rare, axis=0) & (place >= 0)
    if (same & telling).sum() > 0.9 * telling.sum():
        shared = int((same & (place >= 0)).sum())
        words = f"{counted(shared, 'subject')} have the id and the outcomes of a randomised one, and count twice."
        own.subjects.warn("unlike_external", f"{PLACE}: {words} Remove them if they are the same people.")


def _joined(name: str, own: Recorded, outside: Recorded) -> Recorded:
    changes: dict[str, Any] = {}
    for field in ("value", "event", "exposure", "applies", "last_free"):
        one = getattr(own, field)
        other = getattr(outside, field)
        if one is not None and other is not None:
            changes[field] = np.r_[one, other]
    if own.dates and outside.dates:
        changes["dates"] = own.dates.followed_by(outside.dates)
    if (ours := own.series) and (theirs := outside.series):

        def where(cells: Bools) -> str:
            mine = cells[: len(ours.values)]
            others = cells[len(ours.values) :]
            return ours.where(mine) if mine.any() else f"the external controls' {theirs.where(others)}"

        baseline = None if ours.baseline is None else np.r_[ours.baseline, theirs.baseline]
        changes["series"] = ours._replace(values=np.r_[ours.values, theirs.values], baseline=baseline, where=where)
        if ours.actual is not None or theirs.actual is not None:
            actual = np.r_[_actual(ours), _actual(theirs)]
            last_seen = np.r_[ours.last_visit, theirs.last_visit]
            changes["series"] = changes["series"]._replace(actual=actual, last_seen=last_seen)
    if own.level_names != outside.level_names:
        # Levels that are their own numbers mean the same in both files, whichever of them occur.
        if any(one.level_names != tuple(map(as_code, one.levels)) for one in (own, outside)):
            raise InputError(f"{PLACE}: layer '{name}' has other levels there. Give the layer's `levels`.")
        levels = tuple(sorted({*own.levels, *outside.levels}))
        changes |= {"levels": levels, "level_names": tuple(map(as_code, levels))}
    return replace(own, **changes)


def _actual(series: Series) -> Floats:
    return np.full(series.values.shape, np.nan) if series.actual is None else series.actual
