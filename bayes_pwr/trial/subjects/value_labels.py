"""Stata's and SPSS's value labels. A plan may name a column's values by their numbers or by their labels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_pwr.columns.cells import as_code, as_codes, find_name, is_number, labels_of
from bayes_pwr.columns.frames import VALUE_LABELS, plain
from bayes_pwr.columns.status_words import means_no_event
from bayes_pwr.trial.specification.layers import Binary, Count, Layer, Measured, TimeToEvent
from bayes_pwr.trial.specification.specification import Specification
from bayes_pwr.trial.specification.visits import Visits
from bayes_pwr.trial.subjects.ids import with_one_id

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


def as_the_plan_names_them(specification: Specification) -> Specification:
    """The same, with one id column, and labels in place of numbers where the plan goes by labels."""
    source = with_one_id(specification.source)
    frame = _relabelled(source.frame, _named(specification))
    subjects = _relabelled(source.subjects, _named(specification))
    visits = source.visits
    if visits is not None and visits.frame.attrs.get(VALUE_LABELS):
        named = _named_in_visits(specification.endpoint.layers, visits)
        visits = replace(visits, frame=_relabelled(visits.frame, named))
    return specification.with_source(id=source.id, frame=frame, subjects=subjects, visits=visits)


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


def _named(specification: Specification) -> Iterator[tuple[str | None, Any]]:
    """Columns, each with the values of it that the plan names."""
    source = specification.source
    plan = specification.plan
    yield plan.arm, plan.treatment
    yield plan.arm, plan.control
    yield from source.where.items()
    yield plan.population, _YES
    yield source.reason, source.administrative
    for assumption in plan.after_leaving:
        yield source.reason, assumption.reason
    for layer in specification.endpoint.layers:
        assert isinstance(layer, TimeToEvent | Count | Measured)
        if isinstance(layer, Measured):
            levels = _levels_of(layer)
            columns = (layer.column, layer.change_from, *map(str, layer.visits or ()))
            yield from ((column, levels) for column in columns if levels)
        elif status := getattr(layer, "status", None) or source.status:
            yield status, _YES if layer.event is None else layer.event
        if layer.paramcd is not None:
            yield source.parameter or "PARAMCD", layer.paramcd


def _named_in_visits(layers: Sequence[Layer], visits: Visits) -> Iterator[tuple[str | None, Any]]:
    yield from (visits.where or {}).items()
    for layer in layers:
        if isinstance(layer, Measured) and layer.in_visits_file:
            yield from ((visits.parameter, layer.paramcd), (visits.visit or "AVISIT", list(layer.visits or ())))
            if levels := _levels_of(layer):
                yield from ((layer.column or visits.value, levels), (layer.change_from, levels))


def _levels_of(layer: Measured) -> Any:
    return getattr(layer, "levels", None) or (_YES if isinstance(layer, Binary) else None)
