"""What is assumed of subjects' outcomes after they leave, as users declare it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from immutabledict import immutabledict

from bayes_pwr.cohort.dropout_assumptions import AS_MODELLED, COPY_REFERENCE, JUMP_TO_REFERENCE, WORST
from bayes_pwr.columns.cells import Code, as_codes
from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.trial.specification.layers import as_names

ASSUMPTIONS = {
    "ignorable": AS_MODELLED,
    "jump_to_reference": JUMP_TO_REFERENCE,
    "copy_reference": COPY_REFERENCE,
    "shift": AS_MODELLED,
    "worst": WORST,
}


@dataclass(frozen=True)
class AfterLeaving:
    """What is assumed of some subjects' unseen outcomes, from their last record in each layer.

    Parameters
    ----------
    assume : {"ignorable", "jump_to_reference", "copy_reference", "shift", "worst"}
        The assumption.
    reason : value or list, optional
        The values of the trial's `reason` column that it applies to. By default it applies to every withdrawal.
    arm : {"treatment", "control"}, optional
        The arm that it applies to. By default it applies to both.
    layers : str or list of str, optional
        The layers that it applies to. By default it applies to all.
    by : dict, optional
        For "shift", each layer's departure: a multiplier of its hazard or rate, or a shift in its score or log odds.
    """

    assume: str
    _: KW_ONLY
    reason: Code | Sequence[Code] | None = None
    arm: str | None = None
    layers: str | Sequence[str] | None = None
    by: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        require_choice("`assume`", self.assume, list(ASSUMPTIONS))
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


def checked_rules(rules: AfterLeaving | Sequence[AfterLeaving]) -> tuple[AfterLeaving, ...]:
    """One assumption or several, as a tuple."""
    listed = tuple(rules) if isinstance(rules, list | tuple) else (rules,)
    if not all(isinstance(rule, AfterLeaving) for rule in listed):
        raise InputError(f'`after_leaving` lists assumptions such as AfterLeaving("worst"), not {rules!r}.')
    return listed
