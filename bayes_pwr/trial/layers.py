"""The layers of a hierarchy, as users declare them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from bayes_pwr.errors import InputError, require_choice, require_number

Code = str | int | float | bool


@dataclass(frozen=True)
class Layer:
    """What all layers share: a name, a margin, and optionally covariates of their own."""

    kind: ClassVar[str]
    directions: ClassVar[tuple[str, str]] = ("higher", "lower")

    name: str
    _: KW_ONLY
    better: str
    margin: float = 0.0
    covariates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A layer's name must be some text, not {self.name!r}.")
        require_choice(f"Layer '{self.name}': better", self.better, self.directions)
        if self.margin != 0:
            require_number(f"Layer '{self.name}': margin", self.margin, above=0)
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_names(self.covariates))


@dataclass(frozen=True, kw_only=True)
class TimeToEvent(Layer):
    """Time to an event, compared up to the horizon.

    `event` is the status value that marks this layer's event. Nothing happens after a `terminal`
    event. `first_of` names the count layer whose first event this is; an event list needs no such hint.
    """

    kind: ClassVar[str] = "time"
    directions: ClassVar[tuple[str, str]] = ("later", "earlier")

    time: str | None = None
    status: str | None = None
    event: Code | None = None
    terminal: bool = False
    better: str = "later"
    paramcd: str | None = None
    first_of: str | None = None


@dataclass(frozen=True, kw_only=True)
class Count(Layer):
    """Recurrent events by the horizon: a `column` with its `exposure`, or an event list's `event`."""

    kind: ClassVar[str] = "count"

    column: str | None = None
    exposure: str | None = None
    event: Code | None = None


@dataclass(frozen=True, kw_only=True)
class Continuous(Layer):
    """A score measured at the horizon."""

    kind: ClassVar[str] = "continuous"

    column: str


@dataclass(frozen=True, kw_only=True)
class Ordinal(Layer):
    """A grade measured at the horizon; `levels` run from lowest to highest.

    The margin is in the levels' own units when they are increasing numbers, otherwise in steps.
    """

    kind: ClassVar[str] = "ordinal"

    column: str
    levels: Sequence[Code] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))


@dataclass(frozen=True, kw_only=True)
class Binary(Ordinal):
    """A yes-or-no outcome at the horizon. Yes, true and 1 are the higher level, unless `levels` says."""

    kind: ClassVar[str] = "binary"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin:
            raise InputError(f"Layer '{self.name}' is binary and can have no margin. Remove it.")
        if self.levels is not None and len(self.levels) != 2:
            raise InputError(f"Layer '{self.name}' is binary: give two levels, the lower first.")


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
