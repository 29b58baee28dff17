"""Every layer's outcomes, from data in any layout."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.trial import hce
from bayes_pwr.trial.adtte import OUTCOME_COLUMNS, Adtte
from bayes_pwr.trial.assessments import with_last_event_free
from bayes_pwr.trial.cells import as_codes, find_name
from bayes_pwr.trial.delayed_entry import question_delayed_entry
from bayes_pwr.trial.event_list import EventList
from bayes_pwr.trial.hierarchy import Hierarchy, Horizon
from bayes_pwr.trial.layers import Count, Layer, Measured, Ordinal, TimeToEvent
from bayes_pwr.trial.long import Long
from bayes_pwr.trial.measured import read_measured
from bayes_pwr.trial.recorded import Recorded
from bayes_pwr.trial.subjects import Subjects
from bayes_pwr.trial.visit_file import VisitFile
from bayes_pwr.trial.wide import Wide
from bayes_pwr.trial.zero_times import with_zeros_read

# The columns that each layout names in `[data]`.
_COLUMNS = {
    "wide": (), "events": ("time", "status"), "adtte": (), "long": ("parameter", "time", "status", "value"),
    "hce": ("parameter", "value"),
}  # fmt: skip
Arguments = Mapping[str, Any]  # of `Trial`


class Records(NamedTuple):
    subjects: Subjects
    layers: list[Layer]
    recorded: list[Recorded]
    layouts: tuple[Wide, ...]  # one for each file

    def hierarchy(self, horizon: Horizon) -> Hierarchy:
        hierarchy = Hierarchy(self.layers, self.recorded, horizon, self.subjects)
        events = (event for layer in self.layers if (event := getattr(layer, "event", None)) is not None)
        codes = {code for event in events for code in as_codes(event)}
        for layout in self.layouts:
            layout.check_follow_up(hierarchy.horizon)
            unknown = [(code, words) for code, words in layout.subjects.unknown_statuses if code not in codes]
            layout.subjects.warnings += [words for _, words in unknown]
            for code, words in layout.subjects.doubtful_events:
                if code not in codes and code not in dict(unknown):
                    layout.subjects.warn("likely_typo", f"{words} but is no event. Check it.")
        return hierarchy


def require_layout(arguments: Arguments) -> None:
    layout = arguments["layout"]
    require_choice("layout", layout, list(_COLUMNS))
    for key in _COLUMNS["long"]:
        if arguments[key] and key not in _COLUMNS[layout]:
            layouts = " or ".join(f'"{name}"' for name, keys in _COLUMNS.items() if key in keys)
            if key in ("time", "status"):
                raise InputError(f"`time` and `status` belong on each layer, unless layout = {layouts}.")
            raise InputError(f"`{key}` needs layout = {layouts}.")


def outcome_columns(arguments: Arguments, subjects: Subjects) -> set[str]:
    """The columns that are not known at baseline, under the data's own names."""
    layers = arguments["layers"]
    keys = ("time", "status", "column", "exposure", "last_event_free")
    names = [getattr(layer, key, None) for layer in layers if not getattr(layer, "visits", None) for key in keys]
    names += [name for layer in layers if isinstance(layer, Count) for name in layer.times or ()]
    names += [arguments[key] for key in (*_COLUMNS["long"], "reason", "follow_up") if isinstance(arguments[key], str)]
    wide = (layer for layer in layers if isinstance(layer, Measured) and not layer.in_visits_file)
    names += [str(visit) for layer in wide for visit in layer.visits or ()]
    of_layouts = {"adtte": OUTCOME_COLUMNS, "hce": (hce.PARAMETER, hce.VALUE, "AVAL", "GROUP", "GROUPN", "PARAMN")}
    names += of_layouts.get(arguments["layout"], ())
    return {str(found) for name in names if name and (found := find_name(name, subjects.names)) is not None}


def read_records(arguments: Arguments, subjects: Subjects) -> Records:
    if arguments["follow_up"] is not None:
        subjects.read_follow_up(arguments["follow_up"])
    layers = [_made_explicit(layer, arguments, subjects) for layer in _with_shared_keys(arguments["layers"], subjects)]
    layout = _layout(arguments, layers, subjects)
    file = None if arguments["visits"] is None else VisitFile(arguments["visits"], subjects)
    if file and not any(isinstance(layer, Measured) and layer.in_visits_file for layer in layers):
        raise InputError("No layer reads the visits file. Give a score its `visits`, and its `paramcd` or `column`.")
    recorded = []
    for layer in layers:
        assert isinstance(layer, TimeToEvent | Count | Measured)
        record = read_measured(layer, layout, file) if isinstance(layer, Measured) else layout.read(layer)
        record = with_zeros_read(layer.name, record, subjects)
        if isinstance(layer, TimeToEvent) and layer.last_event_free is not None:
            record = with_last_event_free(layer, record, layout.last_event_free(layer), subjects)
        recorded.append(replace(record, applies=layout.applies(layer)))
    _require_follow_up(layers, recorded, subjects)
    question_delayed_entry(recorded, arguments["entry"], arguments["cutoff"] is not None, subjects)
    return Records(subjects, layers, recorded, (layout,))


def _layout(arguments: Arguments, layers: Sequence[Layer], subjects: Subjects) -> Wide:
    parameter, time, status, value = (arguments[key] for key in _COLUMNS["long"])
    match arguments["layout"]:
        case "events":
            return EventList(subjects, layers, time, status)
        case "adtte":
            return Adtte(subjects, layers)
        case "long":
            return Long(subjects, layers, parameter, time, status, value)
        case "hce":
            return hce.Hce(subjects, layers, parameter or hce.PARAMETER, value or hce.VALUE, arguments["horizon"])
    return Wide(subjects)


def _with_shared_keys(layers: Sequence[Layer], subjects: Subjects) -> list[Layer]:
    """What one layer says of an outcome's `levels` or `exposure` holds for every layer that compares it."""

    def outcome(layer: Any) -> str:
        if layer.column is not None and not getattr(layer, "visits", None):
            return subjects.column(layer.column).name
        return repr([getattr(layer, key, None) for key in ("column", "paramcd", "visits", "times", "event")])

    shared: list[Any] = list(layers)
    for kind, key in ((Ordinal, "levels"), (Count, "exposure")):
        outcomes = {k: outcome(layer) for k, layer in enumerate(shared) if isinstance(layer, kind)}
        stated = {outcomes[k]: getattr(shared[k], key) for k in outcomes if getattr(shared[k], key) is not None}
        for k in outcomes:
            if getattr(shared[k], key) is None and outcomes[k] in stated:
                shared[k] = replace(shared[k], **{key: stated[outcomes[k]]})
    return shared


def _made_explicit(layer: Layer, arguments: Arguments, subjects: Subjects) -> Layer:
    """The plan's horizon is no horizon of the layer's own, and the first of a count's `times` is its first event."""
    if layer.horizon is not None and layer.horizon == arguments["horizon"]:
        layer = replace(layer, horizon=None)
    if isinstance(layer, TimeToEvent) and layer.time and not (layer.status or layer.first_of):
        for count in arguments["layers"]:
            if (
                getattr(count, "times", None)
                and subjects.column(count.times[0]).name == subjects.column(layer.time).name
            ):
                return replace(layer, first_of=count.name)
    return layer


def _require_follow_up(layers: Sequence[Layer], recorded: Sequence[Recorded], subjects: Subjects) -> None:
    if subjects.follow_up is None:
        return
    unknown = np.isinf(subjects.follow_up.end)
    for layer, record in zip(layers, recorded, strict=True):
        if isinstance(layer, TimeToEvent) and layer.terminal:
            unknown &= np.isinf(record.event_time)
    if unknown.any():
        remedy = "Only a subject with a terminal event needs no end of follow-up. Give 0 for one who was never seen."
        subjects.column(subjects.follow_up.name).reject(unknown, "is empty", remedy)
