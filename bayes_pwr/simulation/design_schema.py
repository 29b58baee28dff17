"""The keys of a design."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bayes_pwr import limits
from bayes_pwr.errors import InputError, quoted
from bayes_pwr.schema import Table
from bayes_pwr.working_models.prior import PriorTable

_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, lt=1)]
_Chance = Annotated[float, Field(ge=0, le=1)]
# Per type: its required keys, its effect, and its other keys.
_KEYS = {
    "time": ({"hazard"}, "hazard_ratio", {"shape", "terminal", "change_at", "late_hazard_ratio", "death_hazard_ratio"}),
    "count": ({"rate", "better"}, "rate_ratio", {"frailty", "change_at", "late_rate_ratio", "death_hazard_ratio"}),
    "continuous": ({"sd", "better"}, "mean_difference", set()),
    "binary": ({"probability", "better"}, "odds_ratio", set()),
    "ordinal": ({"probabilities", "better"}, "odds_ratio", set()),
}
_COMMON_KEYS = {"name", "type", "better", "margin", "missing", "risk"}


class DesignLayer(Table):
    """One of a design's `[[layers]]`."""

    name: str
    type: Literal["time", "count", "continuous", "binary", "ordinal"]
    better: str = "later"
    margin: float = 0.0
    missing: _Share = 0.0
    risk: float = 0.0
    hazard: _Positive = 1.0
    shape: _Positive = 1.0
    terminal: bool = False
    rate: _Positive = 1.0
    frailty: Annotated[float, Field(ge=0)] = 0.5
    sd: _Positive = 1.0
    probability: Annotated[float, Field(gt=0, lt=1)] = 0.5
    probabilities: Annotated[list[_Positive], Field(min_length=2)] = [0.5, 0.5]
    hazard_ratio: _Positive | PriorTable = 1.0
    rate_ratio: _Positive | PriorTable = 1.0
    odds_ratio: _Positive | PriorTable = 1.0
    mean_difference: float | PriorTable = 0.0
    change_at: _Positive | None = Field(default=None, repr=False)
    late_hazard_ratio: _Positive | PriorTable | None = Field(default=None, repr=False)
    late_rate_ratio: _Positive | PriorTable | None = Field(default=None, repr=False)
    death_hazard_ratio: _Positive | None = Field(default=None, repr=False)

    def __repr_name__(self) -> str:
        """As released: the repr keys checkpoints and random streams."""
        return "_Layer"

    @property
    def course(self) -> dict[str, object]:
        """The keys that make a rate change on the way. The repr is without them."""
        return {key: value for key, value in self if value is not None and not type(self).model_fields[key].repr}


class ByArmTable(Table):
    """A chance for each arm."""

    treatment: _Chance
    control: _Chance


class DesignExternal(Table):
    """A design's `[external]`."""

    n: Annotated[int, Field(ge=1, le=limits.SUBJECTS)]
    discount: _Chance


class DesignTable(Table):
    """The keys that describe a design's trial."""

    horizon: _Positive
    layers: Annotated[list[DesignLayer], Field(min_length=1)]
    n: int = 300
    allocation: Annotated[float, Field(gt=0, lt=1)] = 0.5
    dropout: _Share = 0.0
    missing_by_risk: float = 0.0
    missing_by_arm: float = 0.0
    follow_up: Annotated[list[_Positive], Field(min_length=2, max_length=2)] | None = None
    dropout_after_event: _Chance | ByArmTable | None = None
    dropout_delay: _Positive | None = None
    traced: bool | None = None
    accrual: _Positive | None = None
    min_follow_up: _Positive | None = None
    external: DesignExternal | None = None

    def check(self) -> None:
        """Refuse keys that contradict each other."""
        if self.follow_up and self.follow_up[0] > self.follow_up[1]:
            raise InputError("A design's `follow_up` is the shortest and then the longest.")
        if self.follow_up and self.accrual:
            raise InputError("With `accrual`, follow-up goes by entry. Replace `follow_up` by `min_follow_up`.")
        if self.min_follow_up and not self.accrual:
            raise InputError("`min_follow_up` needs `accrual`.")
        terminal = any(layer.terminal for layer in self.layers)
        if self.traced and not terminal:
            raise InputError("`traced` needs a terminal layer, whose status is traced.")
        events = any(layer.type in ("time", "count") and not layer.terminal for layer in self.layers)
        if (self.dropout_after_event and not events) or (self.dropout_delay and self.dropout_after_event is None):
            raise InputError("`dropout_delay` needs `dropout_after_event`, which needs a layer of non-terminal events.")
        for layer in self.layers:
            if layer.type == "count" and layer.missing and self.accrual:
                cause = "a count with `missing` is recorded as totals, which cannot be cut back to a date"
                raise InputError(f"Design layer '{layer.name}': {cause}. With `accrual`, use `dropout` instead.")
            if layer.death_hazard_ratio and (layer.terminal or not terminal):
                raise InputError(
                    f"Design layer '{layer.name}': `death_hazard_ratio` needs a non-terminal event and a terminal one."
                )
            if (layer.change_at is None) != ((layer.late_hazard_ratio or layer.late_rate_ratio) is None):
                raise InputError(f"Design layer '{layer.name}': `change_at` and a late ratio go together.")


def effect_of(layer: DesignLayer, late: bool = False) -> tuple[float, float]:
    """Check the layer's keys, and give its effect's mean and SD on the linear scale."""
    required, effect, optional = _KEYS[layer.type]
    if absent := sorted(required - layer.model_fields_set):
        raise InputError(f"Design layer '{layer.name}' needs {quoted(absent)}.")
    if foreign := sorted(layer.model_fields_set - _COMMON_KEYS - required - optional - {effect}):
        raise InputError(f"Design layer '{layer.name}' is a {layer.type} layer and takes no {quoted(foreign)}.")
    if abs(sum(layer.probabilities) - 1) > 1e-6:
        raise InputError(f"The probabilities of design layer '{layer.name}' must sum to 1.")
    value = getattr(layer, f"late_{effect}" if late else effect)
    on_log = effect.endswith("ratio")
    if isinstance(value, PriorTable):
        return value.prior().normal(on_log)
    return (np.log(value) if on_log else value), 0.0
