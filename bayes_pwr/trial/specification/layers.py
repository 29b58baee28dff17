"""The layers of a hierarchy, as users declare them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from immutabledict import immutabledict
from pandas.api.types import is_list_like

from bayes_pwr import limits
from bayes_pwr.columns.cells import Code, Codes
from bayes_pwr.errors import InputError, require_choice, require_number


@dataclass(frozen=True)
class Layer:
    """What all layers share: a name, and optionally a margin, a horizon and covariates of their own.

    With `margin_ratio`, a pair is decided when the larger value is at least that multiple of the smaller.
    """

    kind: ClassVar[str]
    directions: ClassVar[tuple[str, str]] = ("higher", "lower")

    name: str
    _: KW_ONLY
    better: str
    margin: float = 0.0
    margin_ratio: float | None = None
    horizon: float | None = None
    covariates: Sequence[str] | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A layer's name must be some text, not {self.name!r}.")
        require_choice(f"Layer '{self.name}': better", self.better, self.directions)
        if self.margin != 0:
            require_number(f"Layer '{self.name}': margin", self.margin, above=0)
        if self.weight != 0:
            require_number(f"Layer '{self.name}': weight, unless it is 0,", self.weight, above=0)
        if self.margin_ratio is not None:
            require_number(f"Layer '{self.name}': margin_ratio", self.margin_ratio, above=1)
        if self.horizon is not None:
            require_number(f"Layer '{self.name}': horizon", self.horizon, above=0)
        if bool(self.margin) + sum(getattr(self, key, None) is not None for key in ("margin_ratio", "responder")) > 1:
            problem = f"Layer '{self.name}' takes only one of `margin`, `margin_ratio` and `responder`"
            raise InputError(f"{problem}. To use two in turn, repeat the layer.")
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_names(self.covariates))
        if (event := getattr(self, "event", None)) is not None:
            object.__setattr__(self, "event", one_or_more(f"Layer '{self.name}': event", event))


@dataclass(frozen=True, kw_only=True)
class TimeToEvent(Layer):
    """A layer that compares the time to an event, up to the horizon.

    Parameters
    ----------
    name : str
        What results call the layer.
    better : {"later", "earlier"}
        Which time wins.
    margin : float
        The least difference that decides a pair.
    margin_ratio : float, optional
        In place of a margin, a pair is decided when the larger value is at least this multiple of the smaller.
    horizon : float, optional
        The layer's own horizon, which is at most the trial's.
    covariates : list of str, optional
        Replaces the trial's covariates in this layer's working model.
    weight : float
        How many times a pair that this layer decides counts in the win ratio and the net benefit.
    time, status : str, optional
        The columns of the time and of what happened then. With the trial's `follow_up` and no `status`, an empty `time`
        is no event.
    event : value or list, optional
        The status that marks this layer's event. Without it, the status must be 0/1, true/false or yes/no.
    terminal : bool
        Whether nothing can happen after this event, as with death.
    paramcd : value, optional
        The layer's parameter, in the long, ADTTE and hce layouts.
    first_of : str, optional
        The count layer whose first event this is. An event list needs no such hint.
    assessed_at : list of float or float, optional
        The times at which the event is looked for, or the time between them. By default any such schedule is found in
        the data. An empty list says that times are exact.
    last_event_free : str, optional
        The column of the last time at which a subject was seen to be free of their event, which then lies between that
        and `time`.
    """

    kind: ClassVar[str] = "time"
    directions: ClassVar[tuple[str, str]] = ("later", "earlier")

    time: str | None = None
    status: str | None = None
    event: Codes | None = None
    terminal: bool = False
    better: str = "later"
    paramcd: Code | None = None
    first_of: str | None = None
    assessed_at: float | Sequence[float] | None = None
    last_event_free: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        layer = f"Layer '{self.name}'"
        if is_list_like(self.assessed_at):
            times: Any = self.assessed_at
            object.__setattr__(self, "assessed_at", _assessment_times(layer, list(times)))
        elif self.assessed_at is not None:
            require_number(f"{layer}: `assessed_at`, a list of times or the time between them,", self.assessed_at, 0)
        if self.terminal and self.last_event_free is not None:
            cause = "A terminal event ends the other layers, so it needs a time"
            raise InputError(f"{layer} is terminal, and takes no `last_event_free`. {cause}: give the likeliest.")


@dataclass(frozen=True, kw_only=True)
class Count(Layer):
    """A layer that compares the number of recurrent events by the horizon.

    The events come from a `column` of totals, from columns of their `times`, from an event list's `event`, or from a
    `paramcd`.

    Parameters
    ----------
    name : str
        What results call the layer.
    better : {"lower", "higher"}
        Which count wins.
    margin : float
        The least difference that decides a pair.
    margin_ratio : float, optional
        In place of a margin, a pair is decided when the larger value is at least this multiple of the smaller.
    horizon : float, optional
        The layer's own horizon, which is at most the trial's.
    covariates : list of str, optional
        Replaces the trial's covariates in this layer's working model.
    weight : float
        How many times a pair that this layer decides counts in the win ratio and the net benefit.
    column : str, optional
        The column of totals.
    exposure : str, optional
        The column of follow-up over which the events were counted. By default it is the trial's `follow_up`, or for
        totals the terminal layer's.
    event : value or list, optional
        The status that marks these events in an event list.
    paramcd : value, optional
        The layer's parameter, in the long, ADTTE and hce layouts.
    times : list of str, optional
        A column for each event's time since the start. A cell is empty if there was no such event.
    compare : {"rate"}, optional
        Divide each count by the subject's own follow-up.
    """

    kind: ClassVar[str] = "count"

    column: str | None = None
    exposure: str | None = None
    event: Codes | None = None
    paramcd: Code | None = None
    times: Sequence[str] | None = None
    compare: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.compare is not None:
            require_choice(f"Layer '{self.name}': compare", self.compare, ("rate",))
        if self.times is not None:
            object.__setattr__(self, "times", as_names(self.times))
            if not self.times or self.column is not None or self.event is not None:
                raise InputError(f"Layer '{self.name}': `times` lists columns, and replaces `column` and `event`.")


@dataclass(frozen=True, kw_only=True)
class Measured(Layer):
    """What scores and grades share."""

    comparisons: ClassVar[tuple[str, ...]] = ("last_common_visit",)

    column: str | None = None
    visits: Mapping[Code, float] | None = None
    paramcd: Code | None = None
    change_from: str | None = None
    compare: str | None = None
    responder: Code | None = None
    window: float | Mapping[Code, float] | None = None

    @property
    def in_visits_file(self) -> bool:
        """Whether its visits are rows of the trial's `Visits`, and not columns of the data."""
        return bool(self.visits) and (self.paramcd is not None or self.column is not None)

    def __post_init__(self) -> None:
        super().__post_init__()
        layer = f"Layer '{self.name}'"
        if self.column is None and self.visits is None and self.paramcd is None:
            raise InputError(f"{layer} needs its `column`, or its `visits`.")
        if self.compare is not None:
            require_choice(f"{layer}: compare", self.compare, self.comparisons)
        if self.window is not None and not self.in_visits_file:
            raise InputError(f"{layer} has a `window`, which needs `visits`, and a visits file with their `time`.")
        if self.visits is None:
            if self.compare is not None or (self.paramcd is not None and self.column is not None):
                raise InputError(f"{layer} has a `{'compare' if self.compare else 'paramcd'}`, which needs `visits`.")
            return
        if not isinstance(self.visits, Mapping) or not self.visits:
            raise InputError(f"{layer}: `visits` maps each visit to its time, as in {{ y4 = 4, y12 = 12 }}.")
        limits.require_within(f"visits in layer '{self.name}'", len(self.visits), limits.VISITS, "List fewer.")
        for visit, time in self.visits.items():
            if time == 0:
                raise InputError(f"{layer} has the visit '{visit}' at 0. A baseline is a covariate, or `change_from`.")
            require_number(f"{layer}: the time of visit '{visit}'", time, above=0)
        if len(set(self.visits.values())) < len(self.visits):
            raise InputError(f"{layer} has two visits at one time. Give each its own.")
        in_order = sorted(((visit, float(time)) for visit, time in self.visits.items()), key=lambda pair: pair[1])
        object.__setattr__(self, "visits", immutabledict(in_order))
        self._check_window(layer)

    def _check_window(self, layer: str) -> None:
        if isinstance(self.window, Mapping):
            if set(self.window) != set(self.visits or ()):
                raise InputError(f"{layer}: `window` must be one number, or give one for each of its `visits`.")
            object.__setattr__(self, "window", immutabledict(self.window))
        for reach in self.window.values() if isinstance(self.window, Mapping) else [self.window]:
            if reach is not None and reach != 0:
                require_number(f"{layer}: window", reach, above=0)


@dataclass(frozen=True, kw_only=True)
class Continuous(Measured):
    """A layer that compares a score, measured at the horizon or at several visits.

    Parameters
    ----------
    name : str
        What results call the layer.
    better : {"higher", "lower"}
        Which score wins.
    margin : float
        The least difference that decides a pair.
    margin_ratio : float, optional
        In place of a margin, a pair is decided when the larger value is at least this multiple of the smaller.
    horizon : float, optional
        The layer's own horizon, which is at most the trial's.
    covariates : list of str, optional
        Replaces the trial's covariates in this layer's working model.
    weight : float
        How many times a pair that this layer decides counts in the win ratio and the net benefit.
    column : str, optional
        The column of the values. An empty cell is missing, unless a terminal event came first.
    visits : dict, optional
        Each visit with its time. The last by the horizon is compared. The visits are columns of the data; or, with a
        `paramcd` or the `column` that holds the values, they are visits of the trial's `Visits`.
    paramcd : value, optional
        The layer's parameter, in a visits file or in the long, ADTTE and hce layouts.
    change_from : str, optional
        A baseline column to subtract. With `margin_ratio`, the score is divided by it instead.
    compare : {"last_common_visit", "mean"}, optional
        Have the classical method compare each pair at the last visit that both have; or have every method compare the
        mean over all visits by the horizon, which only a continuous layer can.
    responder : value, optional
        Reaching this value, in the better direction, beats not reaching it.
    window : float or dict, optional
        How far from a visit's time a value may lie, if the trial's `Visits` have a `time`. The nearest value counts.
    """

    kind: ClassVar[str] = "continuous"
    comparisons: ClassVar[tuple[str, ...]] = ("last_common_visit", "mean")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.responder is not None:
            require_number(f"Layer '{self.name}': responder", self.responder)


@dataclass(frozen=True, kw_only=True)
class Ordinal(Measured):
    """A layer that compares a grade.

    Parameters
    ----------
    name, better, horizon, covariates, weight, column, visits, paramcd, change_from, compare, responder, window
        As for `Continuous`.
    margin : float
        The least difference that decides a pair. It is in the levels' own units when they are increasing numbers, and
        otherwise in steps.
    margin_ratio : None
        A grade takes none.
    levels : list, optional
        The levels from lowest to highest. They are needed for text values.
    """

    kind: ClassVar[str] = "ordinal"

    levels: Sequence[Code] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin_ratio is not None:
            raise InputError(f"Layer '{self.name}' is a grade, whose levels have no ratio. Remove `margin_ratio`.")
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))


@dataclass(frozen=True, kw_only=True)
class Binary(Ordinal):
    """A layer that compares a yes-or-no outcome.

    Parameters
    ----------
    name, better, horizon, covariates, weight, column, visits, paramcd, change_from, compare, window
        As for `Continuous`.
    margin, margin_ratio, responder
        A binary layer takes none of these.
    levels : list, optional
        The two levels, the lower first. By default yes, true and 1 are the higher.
    """

    kind: ClassVar[str] = "binary"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.margin or self.responder is not None:
            key = "margin" if self.margin else "responder"
            raise InputError(f"Layer '{self.name}' is binary and can have no {key}. Remove it.")
        if self.levels is not None and len(self.levels) != 2:
            raise InputError(f"Layer '{self.name}' is binary: give two levels, the lower first.")


def _assessment_times(layer: str, times: list[float]) -> tuple[float, ...]:
    """Without a baseline assessment at 0, which finds no event."""
    times = times[1:] if len(times) > 1 and times[0] == 0 else times
    limits.require_within("times in `assessed_at`", len(times), limits.ASSESSMENTS, "Give the time between them.")
    for previous, time in zip((0, *times), times, strict=False):
        require_number(f"{layer}: each time in `assessed_at`, which must increase,", time, above=previous)
    return tuple(map(float, times))


def one_or_more(what: str, codes: Any) -> Codes:
    """A list as a tuple, so that its owner cannot change."""
    if not is_list_like(codes):
        return codes
    if not len(codes) or any(map(is_list_like, codes)):
        raise InputError(f"{what} must be a value or a list of values, not {codes!r}.")
    return tuple(codes)


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)
