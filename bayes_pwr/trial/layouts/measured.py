"""Reading a score or a grade: from one column, from a column a visit, or from a visits file."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.columns.cells import Column, as_code, find_name, is_number
from bayes_pwr.columns.frames import ORDER_LOST
from bayes_pwr.columns.missing_codes import means_unknown, suspected_codes
from bayes_pwr.errors import InputError, quoted
from bayes_pwr.trial.endpoints.recorded import Recorded, Series
from bayes_pwr.trial.layouts.derived_values import is_analysis_value, question_imputed, question_text_values
from bayes_pwr.trial.layouts.visit_file import VisitFile
from bayes_pwr.trial.layouts.wide import Wide
from bayes_pwr.trial.specification.layers import Binary, Measured, Ordinal
from bayes_pwr.trial.subjects.subjects import Subjects


def read_measured(layer: Measured, layout: Wide, file: VisitFile | None) -> Recorded:
    """A score or a grade as it was recorded, with its values at every visit and its baseline."""
    if layer.in_visits_file:
        source, series, scale = _from_visits_file(layer, _required(file, layer), layout.subjects)
    else:
        source, series, scale = _from_columns(layer, layout)

    level_names = tuple(scale)
    if isinstance(layer, Binary) and layer.levels is None:
        level_names = ("no", "yes")
    is_one_plain_value = not (layer.visits or layer.change_from or layer.horizon)
    return Recorded(
        source,
        series.values[:, -1],
        levels=tuple(scale.values()),
        level_names=level_names,
        responder=_responder(layer, scale),
        series=None if is_one_plain_value else series,
    )


class _Read(NamedTuple):
    source: tuple[object, ...]  # as in `Recorded`
    series: Series
    scale: dict[str, float]  # a grade's levels, each with its value


def _from_columns(layer: Measured, layout: Wide) -> _Read:
    subjects = layout.subjects
    if layer.paramcd is None:
        columns = [subjects.column(str(name)) for name in layer.visits or [layer.column]]
    else:
        columns = [layout.scores(layer)]
    if len({column.name for column in columns}) < len(columns):
        raise InputError(f"Layer '{layer.name}' lists one column as two visits. List each once.")
    _question_cdisc_columns(layer, columns[-1], subjects)
    numbers, scale = _values(layer, [*columns, *_baseline(layer, subjects, None)], subjects)

    def where(cells: Bools) -> str:
        named = ((column, cells[:, k]) for k, column in enumerate(columns) if cells[:, k].any())
        return "; ".join(f"column '{column.name}', {column.where(own)}" for column, own in named)

    series = _series(layer, np.column_stack(numbers[: len(columns)]), numbers[-1], where)
    return _Read(("measured", columns[-1].name, layer.paramcd), series, scale)


def _from_visits_file(layer: Measured, file: VisitFile, subjects: Subjects) -> _Read:
    rows = file.read(layer)
    numbers, scale = _values(layer, [rows.values, *_baseline(layer, subjects, file)], subjects)

    def by_subject_and_visit(of_rows: Floats) -> Floats:
        table = np.full((len(subjects), len(layer.visits or ())), np.nan)
        table[rows.owner, rows.visit] = of_rows
        return table

    def where(cells: Bools) -> str:
        return rows.values.where(cells[rows.owner, rows.visit])

    series = _series(layer, by_subject_and_visit(numbers[0]), numbers[-1], where)
    if rows.time is not None:
        series = series._replace(actual=by_subject_and_visit(rows.time), last_seen=rows.last_seen)
    return _Read(("visits", rows.values.name, as_code(layer.paramcd)), series, scale)


def _series(layer: Measured, values: Floats, last_column: Floats, where: Callable[[Bools], str]) -> Series:
    """The last column that was read is the baseline, if the layer has one."""
    # A score in one column that has a horizon of its own was measured then.
    times = tuple(layer.visits.values()) if layer.visits else (layer.horizon or np.inf,)
    if layer.change_from is None:
        return Series(values, times, None, where)
    return Series(values, times, last_column, where, relative=layer.margin_ratio is not None)


def _required(file: VisitFile | None, layer: Measured) -> VisitFile:
    if file is not None:
        return file
    if layer.paramcd is None:
        problem = f"Layer '{layer.name}' has both `column` and `visits`, which needs a visits file"
        raise InputError(f"{problem}. Give [data.visits]; or, if each visit is a column, list them all in `visits`.")
    raise InputError(f"Layer '{layer.name}' has a paramcd, which needs a visits file. Give [data.visits].")


def _question_cdisc_columns(layer: Measured, column: Column, subjects: Subjects) -> None:
    """In a table with a row a subject, such as one visit of a BDS data set."""
    if subjects.rows_are_subjects and is_analysis_value(column.name):
        question_imputed(layer.name, subjects.rows, column, subjects, droppable=False)
        if layer.paramcd is None:
            question_text_values(layer.name, subjects.rows, column, subjects)


def _responder(layer: Measured, scale: dict[str, float]) -> float | None:
    """A grade's is one of its levels; but with `change_from`, a change in the margin's units."""
    if layer.responder is None:
        return None
    code = as_code(layer.responder)
    if scale and layer.change_from is None:
        if code in scale:
            return scale[code]
        if not (is_number(code) and all(level == as_code(value) for level, value in scale.items())):
            raise InputError(f"Layer '{layer.name}': `responder` must be one of its levels, {quoted(scale, 12)}.")
    elif not is_number(code):
        raise InputError(f"Layer '{layer.name}' compares a change, so its `responder` must be a number of steps.")
    return float(code)


def _baseline(layer: Measured, subjects: Subjects, file: VisitFile | None) -> list[Column]:
    """One column, or none."""
    if layer.change_from is None:
        return []
    if file is not None and (own := file.baseline(layer)) is not None:
        subjects.baseline_scores[str(layer.paramcd or layer.name)] = own
        return [own]
    if file is not None and find_name(layer.change_from, subjects.names) is None:
        raise InputError(f"Neither the visits file nor the other data have the column '{layer.change_from}'.")
    return [subjects.at_baseline(layer.change_from, "`change_from`")]


def _values(layer: Measured, columns: Sequence[Column], subjects: Subjects) -> tuple[list[Floats], dict[str, float]]:
    """Each column on the layer's one scale, and a grade's levels on it."""
    if not isinstance(layer, Ordinal):
        return _scores(layer, columns, subjects), {}
    if isinstance(layer, Binary) and layer.levels is None:
        remedy = f"Give the two `levels` of layer '{layer.name}', the lower first."
        return [column.truth(remedy) for column in columns], {"0": 0.0, "1": 1.0}
    levels = layer.levels or _levels_in(layer, columns, subjects)
    codes = [as_code(level) for level in levels]
    if len(set(codes)) < len(codes):
        raise InputError(f"Layer '{layer.name}' lists a level twice: {quoted(codes)}.")
    limits.require_within(f"levels in layer '{layer.name}'", len(codes), limits.LEVELS, "Make it continuous.")
    values = [float(step) for step in range(len(codes))]
    if all(map(is_number, codes)) and sorted(codes, key=float) == codes and not isinstance(layer, Binary):
        values = [float(code) for code in codes]
    scale = dict(zip(codes, values, strict=True))
    lookup = {"": np.nan, **scale}
    remedy = f"The levels of layer '{layer.name}' are {quoted(codes, 12)}; add them there or correct the data."

    def graded(column: Column) -> Floats:
        cells = column.codes()
        column.reject(~np.isin(cells, list(lookup)), "has unlisted levels", remedy, show=True)
        return np.array([lookup[cell] for cell in cells], dtype=float)

    grades = [graded(column) for column in columns]
    if layer.levels is None:
        _question_levels(layer, columns, subjects)
    return grades, scale


def _scores(layer: Measured, columns: Sequence[Column], subjects: Subjects) -> list[Floats]:
    """Each column as numbers. The last is the baseline, if the layer has one."""
    numbers = [column.numbers() for column in columns]
    for column, own in zip(columns, numbers, strict=True):
        subjects.warnings += suspected_codes(column, own)
    if layer.margin_ratio is not None:
        remedy = f"The `margin_ratio` of layer '{layer.name}' needs the scores themselves, not changes or logs."
        for column, own in zip(columns, numbers, strict=True):
            column.reject(own < 0, "is negative", remedy, show=True)
        if layer.change_from is not None:
            columns[-1].reject(numbers[-1] == 0, "is 0", "A ratio to the baseline needs one above 0.")
    return numbers


def _question_levels(layer: Ordinal, columns: Sequence[Column], subjects: Subjects) -> None:
    """Levels that were found in the data may include a code, or a word, for "unknown"."""
    for column in columns:
        codes = column.codes()
        if all(map(is_number, set(codes) - {""})):
            subjects.warnings += suspected_codes(column, column.numbers())
        for word in filter(means_unknown, sorted(set(codes))):
            found = f"Column '{column.name}' has '{word}' in {column.where(codes == word)}"
            remedy = "If it means missing, leave those cells empty."
            subjects.warn("missing_code", f"{found}, which layer '{layer.name}' ranks as a level. {remedy}")


def _levels_in(layer: Ordinal, columns: Sequence[Column], subjects: Subjects) -> list:
    for name in (column.name for column in columns if column.name in subjects.marked(ORDER_LOST)):
        subjects.warn(
            "unknown_order",
            f"Column '{name}' was saved as ordered categories, but the file does not keep their order. "
            f"Layer '{layer.name}' takes them in increasing order; give its `levels` to confirm or correct that.",
        )
    kinds = (column.cells.dtype for column in columns)
    orders = [list(kind.categories) for kind in kinds if isinstance(kind, pd.CategoricalDtype) and kind.ordered]
    seen = {code for column in columns for code in column.codes()} - {""}
    if orders and all(order == orders[0] for order in orders):
        return orders[0]
    if orders or not all(map(is_number, seen)):
        raise InputError(f"Layer '{layer.name}' needs its `levels`, from lowest to highest.")
    return sorted(map(float, seen))
