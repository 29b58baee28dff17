"""What `check` shows so that a misreading stands out. It has single subjects' values, so no result holds it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, RecurrentEvents
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.records import Number, Record
from bayes_pwr.trial.description.remarks import possibly_dead


class Range(Record):
    layer: str
    arm: str
    least: Number
    median: Number
    most: Number


class Followed(Range):
    """The range is of the time to the event or the last contact; for a count, of its exposure up to its horizon."""

    subjects_with_events: int
    events: int
    later_events: int | None  # after the layer's horizon; a count's are not kept


class Scored(Range):
    """The range is of what is compared: with `change_from`, the change."""

    values: int
    responders: int | None


class Disagreement(Record):
    problem: str
    subjects: tuple[str, ...]  # ids, or else the file's rows


class Description(Record):
    follow_up: tuple[Followed, ...]
    scores: tuple[Scored, ...]
    disagreements: tuple[Disagreement, ...]

    @classmethod
    def of(cls, cohort: Cohort, ids: pd.Index, order: Ints, found: Sequence[tuple[str, Bools]]) -> "Description":
        """`ids`, and the problems `found` in reading, are in the data's order of subjects."""
        problems = dict(found)
        for e, history in enumerate(cohort.histories):
            for terminal, whom in possibly_dead(cohort, e):
                problem = f"'{history.name}' has a record after follow-up in '{terminal.name}' ends"
                problems[problem] = whom[np.argsort(order)]
        listed = (Disagreement(problem=what, subjects=tuple(map(str, ids[whom]))) for what, whom in problems.items())
        arms = {
            "treatment": cohort.treated,
            "control": ~cohort.treated & cohort.randomised,
            "external": ~cohort.randomised,
        }
        rows = [_row(cohort, rule, arm, whom) for rule in cohort.layers for arm, whom in arms.items() if whom.any()]
        follow_up = tuple(row for row in rows if isinstance(row, Followed))
        scores = tuple(row for row in rows if isinstance(row, Scored))
        return cls(follow_up=follow_up, scores=scores, disagreements=tuple(listed))


def _row(cohort: Cohort, rule: Rule, arm: str, members: Bools) -> Range:
    history = cohort.histories[rule.endpoint].up_to(cohort.horizon_of(rule.endpoint))
    history = history.take(np.flatnonzero(members & ~np.isnan(history.value)))
    ranged = history.exposure if isinstance(history, RecurrentEvents) else history.value
    least, median, most = (ranged.min(), np.median(ranged), ranged.max()) if len(ranged) else (np.nan,) * 3
    common: dict[str, Any] = {"layer": rule.name, "arm": arm, "least": least, "median": median, "most": most}
    if isinstance(history, EventTime):
        times = history.value[history.event]
        events, later = int((times <= rule.horizon).sum()), int((times > rule.horizon).sum())
        return Followed(**common, subjects_with_events=events, events=events, later_events=later)
    if isinstance(history, RecurrentEvents):
        subjects, events = int((history.value > 0).sum()), int(history.value.sum())
        return Followed(**common, subjects_with_events=subjects, events=events, later_events=None)
    reached = None if rule.responder is None else int((rule.compared(history.value) == rule.higher_wins).sum())
    return Scored(**common, values=len(ranged), responders=reached)
