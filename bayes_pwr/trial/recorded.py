"""A layer's outcomes as recorded, before the horizon applies; and reading them from subject columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.errors import InputError, quoted
from bayes_pwr.trial.cells import Column, as_event_code
from bayes_pwr.trial.layers import Count, Layer, Ordinal, TimeToEvent
from bayes_pwr.trial.subjects import Subjects

_CENSORING_FLAG = re.compile(
    r"(?!.*(un|non|not)[\W_]?cens).*(cnsr|censor|censur|cens(?![a-z])|(?<![a-z])cen(?![a-z])).*"
    r"|(is[\W_]?)?(alive|survived|event[\W_]?free)",
    re.I | re.S,
)


class Series(NamedTuple):
    """A score or a grade with visits or a baseline."""

    values: Floats  # (subjects, visits)
    times: tuple[float, ...]
    baseline: Floats | None
    where: Callable[[Bools], str]  # locates some of the values in the data

    @property
    def last_visit(self) -> Floats:
        """The time of each subject's; 0 if they have none."""
        return np.where(np.isnan(self.values) | np.isinf(self.times), 0, self.times).max(axis=1)


@dataclass(frozen=True)
class Recorded:
    source: tuple[object, ...]  # two layers with one source compare one endpoint
    value: Floats
    event: Bools | None = None
    exposure: Floats | None = None
    history: Floats | None = None
    levels: tuple[float, ...] = ()
    series: Series | None = None


def with_shared_keys(layers: Sequence[Layer], subjects: Subjects) -> list[Layer]:
    """What one layer says of a column's `levels` or `exposure` holds for every layer that compares it."""
    shared: list[Any] = list(layers)
    for kind, key in ((Ordinal, "levels"), (Count, "exposure")):
        places = [k for k, layer in enumerate(shared) if isinstance(layer, kind)]
        columns = {k: subjects.column(shared[k].column).name for k in places if shared[k].column is not None}
        columns |= {
            k: repr((shared[k].paramcd, shared[k].visits)) for k in places if getattr(shared[k], "visits", None)
        }
        places = list(columns)
        stated = {columns[k]: getattr(shared[k], key) for k in places if getattr(shared[k], key) is not None}
        for k in places:
            if getattr(shared[k], key) is None and columns[k] in stated:
                shared[k] = replace(shared[k], **{key: stated[columns[k]]})
    return shared


def names_censoring(name: str) -> bool:
    """Whether a column of this name may well hold 1 for a subject with no event."""
    return _CENSORING_FLAG.fullmatch(name) is not None


def read_columns(layer: Layer, subjects: Subjects) -> Recorded:
    """Read a time or a count from columns that have one cell a subject."""
    if getattr(layer, "paramcd", None) is not None:
        raise InputError(f"Layer '{layer.name}' has a paramcd, which needs layout = \"adtte\".")
    if isinstance(layer, TimeToEvent):
        return _times(layer, subjects)
    assert isinstance(layer, Count)
    return _counts(layer, subjects)


def events_in(status: Column, layer: TimeToEvent | Count, subjects: Subjects) -> Bools:
    if layer.event is None:
        if names_censoring(status.name):
            raise InputError(
                f"Column '{status.name}' is named like a censoring flag, in which 1 means no event. Say with `event` "
                f"which value is the event of layer '{layer.name}': for CDISC's CNSR, event = 0."
            )
        return status.truth(f"Say with `event` which value is the event of layer '{layer.name}'.") == 1
    found = status.matches(layer.event, f"event of layer '{layer.name}',")
    if not found.any() and not status.empty().all():
        subjects.warn(
            "absent_event_code",
            f"Layer '{layer.name}': the event code '{layer.event}' never occurs in column '{status.name}', "
            f"which holds {quoted(sorted(set(status.codes()) - {''}))}. Check the code.",
        )
    subjects.doubtful_events += status.likely_typos(layer.event).items()
    return found


def require_both(time: Column, status: Column) -> None:
    for one, other in ((time, status), (status, time)):
        remedy = "Fill in both, or leave both empty for a missing outcome."
        one.reject(one.empty() & ~other.empty(), f"is empty though '{other.name}' is not,", remedy)


def _times(layer: TimeToEvent, subjects: Subjects) -> Recorded:
    if layer.time is None or layer.status is None:
        raise InputError(f"Layer '{layer.name}' needs both a `time` and a `status` column.")
    time, status = subjects.column(layer.time), subjects.column(layer.status)
    value = subjects.times(time)
    require_both(time, status)
    source = ("time", time.name, status.name, as_event_code(layer.event))
    subjects.doubtful_events += status.stray_words().items() if layer.event is not None else ()
    return Recorded(source, value, events_in(status, layer, subjects))


def _counts(layer: Count, subjects: Subjects) -> Recorded:
    if layer.column is None or layer.event is not None:
        raise InputError(f"Layer '{layer.name}' needs a `column` of counts, or an `event` code in an event list.")
    column = subjects.column(layer.column)
    value = column.numbers()
    column.reject((value < 0) | (value % 1 > 0), "is not a count", "Counts are 0, 1, 2, ...", show=True)
    column.reject(value > limits.COUNT, f"is above {limits.COUNT:,}", "Use a continuous layer.", show=True)
    exposure = None
    if layer.exposure is not None:
        followed = subjects.column(layer.exposure)
        exposure = subjects.times(followed)
        followed.reject(np.isnan(exposure) & ~np.isnan(value), "is empty", "A count needs its exposure.")
    return Recorded(("count", column.name), value, exposure=exposure)


def event_times(layer: Count, owner: Ints, time: Floats, rows: Column, subjects: Subjects) -> Floats:
    """(subjects, most), sorted and padded with infinity, from a row an event."""
    events = pd.DataFrame({"owner": owner, "time": time})
    if (repeated := events.duplicated().to_numpy()).any():
        subjects.warn(
            "repeated_events",
            f"Layer '{layer.name}' counts events that repeat the same subject and time, in "
            f"{rows.where(repeated)}. Delete them if they are duplicates.",
        )
    events = events.sort_values(["owner", "time"])
    rank = events.groupby("owner").cumcount().to_numpy()
    most = rank.max(initial=0) + 1
    limits.require_within("events of one subject", most, limits.COUNT, "Use a continuous layer.")
    history = np.full((len(subjects), most), np.inf)
    history[events["owner"].to_numpy(), rank] = events["time"].to_numpy()
    return history
