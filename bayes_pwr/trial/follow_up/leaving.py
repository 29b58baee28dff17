"""Why subjects left, and what is assumed of their unseen outcomes afterwards."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.dropout_assumptions import DropoutAssumptions
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.columns.cells import Code, Column, as_codes
from bayes_pwr.errors import InputError, quoted, require_number, suggestion
from bayes_pwr.records import Record
from bayes_pwr.trial.specification.after_leaving import ASSUMPTIONS, AfterLeaving

_NO_WITHDRAWAL = re.compile(
    r"(study )?completed?( study| treatment)?|completer|ongoing|administrative( censoring)?|admin|0|no?|none|"
    r"death|died|end of (study|trial|follow.?up)|(study|trial) (end(ed)?|closed|closure|terminated by sponsor)",
    re.I,
)


class ReasonCount(Record):
    """How many subjects of each arm have one reason for leaving."""

    reason: str
    withdrawal: bool
    treatment: int
    control: int
    treatment_unseen: int  # those with an unseen outcome after their last record
    control_unseen: int


class Assumed(Record):
    """One `AfterLeaving` as it was applied."""

    assume: str
    reasons: tuple[str, ...]  # none if the trial has no reason column
    arm: str | None
    layers: tuple[str, ...]
    by: tuple[float, ...]
    subjects: int


@dataclass(frozen=True)
class Reasons:
    """Why each subject left, and which of those reasons are withdrawals."""

    labels: tuple[str, ...]  # "" for none
    withdrawals: tuple[str, ...]
    each: Ints  # each subject's label

    @classmethod
    def read(cls, column: Column, administrative: Sequence[Code] | None) -> Self:
        """From the `reason` column. Every value is a withdrawal, unless it is `administrative` or says otherwise."""
        column.categories()
        distinct, each = np.unique(column.codes(), return_inverse=True)
        limits.require_within(f"reasons in '{column.name}'", len(distinct), limits.LEVELS, "Group them.")
        labels = tuple(map(str, distinct))
        stayed = [label for label in labels if _NO_WITHDRAWAL.fullmatch(label)]
        if administrative is not None:
            stayed = list(as_codes(administrative))
            for label in stayed:
                column.matches(label, "administrative reason")
        return cls(labels, tuple(label for label in labels if label and label not in stayed), each)

    def take(self, rows: Ints) -> "Reasons":
        """The reasons of these subjects."""
        return replace(self, each=self.each[rows])

    def only(self, kept: Bools) -> "Reasons":
        """Everybody else has none."""
        labels = self.labels if "" in self.labels else (*self.labels, "")
        return replace(self, labels=labels, each=np.where(kept, self.each, labels.index("")))

    def among(self, labels: Sequence[str]) -> Bools:
        """Who has one of these reasons. It is an error if nobody has one of them."""
        for label in labels:
            if label not in self.labels:
                raise InputError(f"Nobody has the reason '{label}'. {suggestion(label, filter(None, self.labels))}")
        return np.isin(self.each, [self.labels.index(label) for label in labels])

    def table(self, cohort: Cohort) -> Iterator[ReasonCount]:
        """A row for each reason, with the withdrawals first."""
        unseen = np.any([cohort.open_ended(e) for e in range(len(cohort.endpoint_data))], axis=0)
        arms = {"treatment": cohort.treated, "control": ~cohort.treated}
        groups = arms | {f"{arm}_unseen": members & unseen for arm, members in arms.items()}
        for label in sorted(self.labels, key=lambda label: (label not in self.withdrawals, not label)):
            counts = {name: int((members & self.among([label])).sum()) for name, members in groups.items()}
            yield ReasonCount(reason=label, withdrawal=label in self.withdrawals, **counts)


def assuming(
    cohort: Cohort, reasons: Reasons | None, rules: Sequence[AfterLeaving]
) -> tuple[Cohort, tuple[Assumed, ...]]:
    """The cohort with these assumptions on its unseen outcomes, and a record of how each was applied."""
    dropout_assumptions = DropoutAssumptions.ignorable(len(cohort), len(cohort.endpoint_data))
    applied = []
    taken = np.zeros(dropout_assumptions.shift.shape, dtype=bool)
    for rule in rules:
        labels, whom = _whom(cohort, reasons, rule)
        moved = np.zeros(len(cohort), dtype=bool)
        for e, shift in _shifts(cohort, rule).items():
            if (twice := taken[:, e] & whom).any():
                left = (
                    f" for {quoted(dict.fromkeys(reasons.labels[k] for k in reasons.each[twice]))}" if reasons else ""
                )
                problem = f"Two assumptions after leaving cover layer '{cohort.endpoint_data[e].name}'{left}"
                raise InputError(f"{problem}. Give each its own `reason`, `arm` or `layers`.")
            rows = whom & cohort.open_ended(e)
            taken[:, e] |= whom
            dropout_assumptions.assumed[rows, e] = ASSUMPTIONS[rule.assume]
            dropout_assumptions.shift[rows, e] = shift
            moved |= rows & (cohort.treated | (not rule.assume.endswith("reference")))
        layers = _layer_names(cohort, rule)
        by = tuple((rule.by or {}).values())
        count = int(moved.sum())
        applied.append(Assumed(assume=rule.assume, reasons=labels, arm=rule.arm, layers=layers, by=by, subjects=count))
    departs = dropout_assumptions.assumed.any() or dropout_assumptions.shift.any()
    return replace(cohort, dropout_assumptions=dropout_assumptions if departs else None), tuple(applied)


def _whom(cohort: Cohort, reasons: Reasons | None, rule: AfterLeaving) -> tuple[tuple[str, ...], Bools]:
    in_arm = np.ones(len(cohort), dtype=bool) if rule.arm is None else cohort.treated == (rule.arm == "treatment")
    if reasons is None:
        if rule.reason is not None:
            raise InputError("An assumption after leaving names a reason. Name the data's column of them as `reason`.")
        return (), in_arm
    labels = reasons.withdrawals if rule.reason is None else as_codes(rule.reason)
    return labels, in_arm & reasons.among(labels)


def _layer_names(cohort: Cohort, rule: AfterLeaving) -> tuple[str, ...]:
    return tuple(rule.by or rule.layers or (layer.name for layer in cohort.layers))


def _shifts(cohort: Cohort, rule: AfterLeaving) -> dict[int, float]:
    """By endpoint. A count and its first event are one history, and go together."""
    shifts: dict[int, float] = {}
    for name in _layer_names(cohort, rule):
        e = cohort.endpoint_of(name)
        shift = 0.0
        if rule.by is not None:
            multiplies = not isinstance(cohort.endpoint_data[e], Measurement)
            require_number(f"The shift in layer '{name}'", rule.by[name], above=0 if multiplies else -np.inf)
            shift = float(np.log(rule.by[name]) if multiplies else rule.by[name])
        for linked in (e, cohort.endpoint_data[e].partner):
            if linked is not None and shifts.setdefault(linked, shift) != shift:
                raise InputError(f"Layer '{name}' shares its outcome with another in `by`. Give both one shift.")
    return shifts
