"""Stata's and SPSS's value labels. A plan may name a column's values by their numbers or by their labels."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_pwr.trial.cells import as_code, as_codes, find_name, is_number, labels_of
from bayes_pwr.trial.event_list import means_no_event
from bayes_pwr.trial.frames import VALUE_LABELS, plain
from bayes_pwr.trial.ids import with_one_id
from bayes_pwr.trial.layers import Binary, Measured
from bayes_pwr.trial.visit_file import Visits

# What a plan names of a column that it reads as yes or no.
_YES = "\0"


def with_labels(frame: pd.DataFrame, columns: list[Any]) -> pd.DataFrame:
    """A value that has no label stays as it is."""
    frame = frame.copy() if columns else frame
    for column in columns:
        labels = labels_of(frame, column)
        cells = plain(frame[column]).map(as_code, na_action="ignore")
        frame[column] = cells.replace(labels).astype(object)
    return frame


def as_the_plan_names_them(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`Trial`'s arguments, with one id column, and labels in place of numbers where the plan goes by labels."""
    arguments = with_one_id(arguments)
    changed = {key: _relabelled(arguments[key], _named(arguments)) for key in ("frame", "subjects")}
    if isinstance(visits := arguments["visits"], Visits) and visits.frame.attrs.get(VALUE_LABELS):
        changed["visits"] = replace(visits, frame=_relabelled(visits.frame, _named_in_visits(arguments, visits)))
    return {**arguments, **changed}


def _relabelled(frame: Any, named: Iterator[tuple[str | None, Any]]) -> Any:
    if frame is None or not frame.attrs.get(VALUE_LABELS):
        return frame
    wanted: dict[Any, set[str]] = defaultdict(set)
    for name, values in named:
        if name is not None and (column := find_name(name, frame.columns)) is not None:
            wanted[column].update(() if values is None else as_codes(values))
    return with_labels(frame, [c for c, values in wanted.items() if _goes_by_labels(labels_of(frame, c), values)])


def _goes_by_labels(labels: dict[str, str], values: set[str]) -> bool:
    if not labels or any(is_number(value) or value in labels for value in values):
        return False
    if values != {_YES}:
        return True
    # The 1 of a yes-or-no column may be labelled No, or Alive. The words then decide, or are asked about.
    return {label.casefold() for label in labels.values()} == {"yes", "no"} or means_no_event(labels.get("1", "1"))


def _named(arguments: Mapping[str, Any]) -> Iterator[tuple[str | None, Any]]:
    """Columns, each with the values of it that the plan names."""
    yield from ((arguments["arm"], arguments[key]) for key in ("treatment", "control"))
    yield from arguments["where"].items()
    yield arguments["population"], _YES
    for reasons in (arguments["administrative"], *(rule.reason for rule in arguments["after_leaving"])):
        yield arguments["reason"], reasons
    for layer in arguments["layers"]:
        if isinstance(layer, Measured):
            levels = _levels_of(layer)
            columns = (layer.column, layer.change_from, *map(str, layer.visits or ()))
            yield from ((column, levels) for column in columns if levels)
        elif status := getattr(layer, "status", None) or arguments["status"]:
            yield status, _YES if layer.event is None else layer.event
        if layer.paramcd is not None:
            yield arguments["parameter"] or "PARAMCD", layer.paramcd


def _named_in_visits(arguments: Mapping[str, Any], visits: Visits) -> Iterator[tuple[str | None, Any]]:
    yield from (visits.where or {}).items()
    for layer in arguments["layers"]:
        if isinstance(layer, Measured) and layer.in_visits_file:
            yield from ((visits.parameter, layer.paramcd), (visits.visit or "AVISIT", list(layer.visits or ())))
            if levels := _levels_of(layer):
                yield from ((layer.column or visits.value, levels), (layer.change_from, levels))


def _levels_of(layer: Measured) -> Any:
    return getattr(layer, "levels", None) or (_YES if isinstance(layer, Binary) else None)
