"""Why subjects left, and what is assumed of their unseen outcomes afterwards."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np
from immutabledict import immutabledict

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.cohort.afterwards import AS_MODELLED, COPY_REFERENCE, JUMP_TO_REFERENCE, WORST, Afterwards
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import Measurement
from bayes_pwr.errors import InputError, quoted, require_choice, require_number, suggestion
from bayes_pwr.records import Record
from bayes_pwr.trial.cells import Column, as_codes
from bayes_pwr.trial.layers import Code, as_names

_ASSUMPTIONS = {
    "ignorable": AS_MODELLED, "jump_to_reference": JUMP_TO_REFERENCE, "copy_reference": COPY_REFERENCE,
    "shift": AS_MODELLED, "worst": WORST,
}  # fmt: skip
_NO_WITHDRAWAL = re.compile(
    r"(study )?completed?( study| treatment)?|completer|ongoing|administrative( censoring)?|admin|0|no?|none|"
    r"death|died|end of (study|trial|follow.?up)|(study|trial) (end(ed)?|closed|closure|terminated by sponsor)",
    re.I,
)


@dataclass(frozen=True)
class AfterLeaving:
    """What is assumed of some subjects' unseen outcomes, from their last record in each layer.

    Args:
        assume: "ignorable", "jump_to_reference", "copy_reference", "shift" or "worst".
        reason: One or more values of the trial's `reason` column. By default, every withdrawal.
        arm: "treatment" or "control". By default, both.
        layers: By default, all.
        by: For "shift", each layer's: a multiplier of its hazard or rate, or a shift in its score or log odds.
    """

    assume: str
    _: KW_ONLY
    reason: Code | Sequence[Code] | None = None
    arm: str | None = None
    layers: str | Sequence[str] | None = None
    by: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        require_choice("`assume`", self.assume, list(_ASSUMPTIONS))
        if self.arm is not None:
            require_choice("The `arm` of an assumption after leaving", self.arm, ("treatment", "control"))
        if self.assume == "shift" and not (isinstance(self.by, Mapping) and self.by and self.layers is None):
            raise InputError("A shift after leaving names its layers in `by`, as in by = { death = 1.5, score = -5 }.")
        if self.assume != "shift" and self.by is not None:
            raise InputError(f'`by` goes with assume = "shift", not with "{self.assume}".')
        if self.reason is not None:
            object.__setattr__(self, "reason", as_codes(self.reason))
        if self.layers is not None:
            object.__setattr__(self, "layers", as_names(self.layers))
        if self.by is not None:
            object.__setattr__(self, "by", immutabledict(self.by))
        if () in (self.reason, self.layers):
            raise InputError("An assumption after leaving has an empty `reason` or `layers`. Leave it out for all.")


class ReasonCount(Record):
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
    labels: tuple[str, ...]  # "" for none
    withdrawals: tuple[str, ...]
    each: Ints  # each subject's label

    @classmethod
    def read(cls, column: Column, administrative: Sequence[Code] | None) -> Self:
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
        return replace(self, each=self.each[rows])

    def only(self, kept: Bools) -> "Reasons":
        """Everybody else has none."""
        labels = self.labels if "" in self.labels else (*self.labels, "")
        return replace(self, labels=labels, each=np.where(kept, self.each, labels.index("")))

    def among(self, labels: Sequence[str]) -> Bools:
        for label in labels:
            if label not in self.labels:
                raise InputError(f"Nobody has the reason '{label}'. {suggestion(label, filter(None, self.labels))}")
        return np.isin(self.each, [self.labels.index(label) for label in labels])

    def table(self, cohort: Cohort) -> Iterator[ReasonCount]:
        unseen = np.any([cohort.open_ended(e) for e in range(len(cohort.histories))], axis=0)
        arms = {"treatment": cohort.treated, "control": ~cohort.treated}
        groups = arms | {f"{arm}_unseen": members & unseen for arm, members in arms.items()}
        for label in sorted(self.labels, key=lambda label: (label not in self.withdrawals, not label)):
            counts = {name: int((members & self.among([label])).sum()) for name, members in groups.items()}
            yield ReasonCount(reason=label, withdrawal=label in self.withdrawals, **counts)


def assuming(
    cohort: Cohort, reasons: Reasons | None, rules: Sequence[AfterLeaving]
) -> tuple[Cohort, tuple[Assumed, ...]]:
    afterwards, applied = Afterwards.ignorable(len(cohort), len(cohort.histories)), []
    taken = np.zeros(afterwards.shift.shape, dtype=bool)
    for rule in rules:
        labels, whom = _whom(cohort, reasons, rule)
        moved = np.zeros(len(cohort), dtype=bool)
        for e, shift in _shifts(cohort, rule).items():
            if (twice := taken[:, e] & whom).any():
                left = (
                    f" for {quoted(dict.fromkeys(reasons.labels[k] for k in reasons.each[twice]))}" if reasons else ""
                )
                problem = f"Two assumptions after leaving cover layer '{cohort.histories[e].name}'{left}"
                raise InputError(f"{problem}. Give each its own `reason`, `arm` or `layers`.")
            rows = whom & cohort.open_ended(e)
            taken[:, e] |= whom
            afterwards.assumed[rows, e], afterwards.shift[rows, e] = _ASSUMPTIONS[rule.assume], shift
            moved |= rows & (cohort.treated | (not rule.assume.endswith("reference")))
        layers, by = _layer_names(cohort, rule), tuple((rule.by or {}).values())
        count = int(moved.sum())
        applied.append(Assumed(assume=rule.assume, reasons=labels, arm=rule.arm, layers=layers, by=by, subjects=count))
    departs = afterwards.assumed.any() or afterwards.shift.any()
    return replace(cohort, afterwards=afterwards if departs else None), tuple(applied)


def checked_rules(rules: AfterLeaving | Sequence[AfterLeaving]) -> tuple[AfterLeaving, ...]:
    listed = tuple(rules) if isinstance(rules, list | tuple) else (rules,)
    if not all(isinstance(rule, AfterLeaving) for rule in listed):
        raise InputError(f'`after_leaving` lists assumptions such as AfterLeaving("worst"), not {rules!r}.')
    return listed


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
        e, shift = cohort.endpoint_of(name), 0.0
        if rule.by is not None:
            multiplies = not isinstance(cohort.histories[e], Measurement)
            require_number(f"The shift in layer '{name}'", rule.by[name], above=0 if multiplies else -np.inf)
            shift = float(np.log(rule.by[name]) if multiplies else rule.by[name])
        for linked in (e, cohort.histories[e].partner):
            if linked is not None and shifts.setdefault(linked, shift) != shift:
                raise InputError(f"Layer '{name}' shares its outcome with another in `by`. Give both one shift.")
    return shifts
