"""The layers of a hierarchy, as users declare them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from immutabledict import immutabledict

from bayes_pwr import limits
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
    """Recurrent events by the horizon: a `column` with its `exposure`, an event list's `event`, or a `paramcd`."""

    kind: ClassVar[str] = "count"

    column: str | None = None
    exposure: str | None = None
    event: Code | None = None
    paramcd: str | None = None


@dataclass(frozen=True, kw_only=True)
class Measured(Layer):
    """What scores and grades share."""

    column: str | None = None
    visits: Mapping[Code, float] | None = None
    paramcd: str | None = None
    change_from: str | None = None
    compare: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        layer = f"Layer '{self.name}'"
        if self.column is None and self.visits is None:
            raise InputError(f"{layer} needs its `column`, or its `visits`.")
        if self.compare is not None:
            require_choice(f"{layer}: compare", self.compare, ("last_common_visit",))
        if self.visits is None:
            if self.paramcd is not None or self.compare is not None:
                raise InputError(f"{layer} has a `{'paramcd' if self.paramcd else 'compare'}`, which needs `visits`.")
            return
        if not isinstance(self.visits, Mapping) or not self.visits:
            raise InputError(f"{layer}: `visits` maps each visit to its time, as in {{ y4 = 4, y12 = 12 }}.")
        if self.column is not None:
            raise InputError(f"{layer} has both `column` and `visits`. List the column among the visits.")
        limits.require_within(f"visits in layer '{self.name}'", len(self.visits), limits.VISITS, "List fewer.")
        for visit, time in self.visits.items():
            if time == 0:
                raise InputError(f"{layer} has the visit '{visit}' at 0. A baseline is a covariate, or `change_from`.")
            require_number(f"{layer}: the time of visit '{visit}'", time, above=0)
        if len(set(self.visits.values())) < len(self.visits):
            raise InputError(f"{layer} has two visits at one time. Give each its own.")
        in_order = sorted(((visit, float(time)) for visit, time in self.visits.items()), key=lambda pair: pair[1])
        object.__setattr__(self, "visits", immutabledict(in_order))


@dataclass(frozen=True, kw_only=True)
class Continuous(Measured):
    """A score measured at the horizon, in `column`, or at several visits.

    `visits` maps each visit to its time; the last by the horizon is compared. They are columns, or with `paramcd`
    the visits of the trial's `Visits`. `change_from` is a baseline to subtract. With `compare="last_common_visit"`,
    the classical method compares each pair at the last visit that both have.
    """

    kind: ClassVar[str] = "continuous"


@dataclass(frozen=True, kw_only=True)
class Ordinal(Measured):
    """A grade, measured as a `Continuous` score is; `levels` run from lowest to highest.

    The margin is in the levels' own units when they are increasing numbers, otherwise in steps.
    """

    kind: ClassVar[str] = "ordinal"

    levels: Sequence[Code] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))


@dataclass(frozen=True, kw_only=True)
class Binary(Ordinal):
    """A yes-or-no outcome, measured likewise. Yes, true and 1 are the higher level, unless `levels` says."""

    kind: ClassVar[str] = "binary"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin:
            raise InputError(f"Layer '{self.name}' is binary and can have no margin. Remove it.")
        if self.levels is not None and len(self.levels) != 2:
            raise InputError(f"Layer '{self.name}' is binary: give two levels, the lower first.")


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
