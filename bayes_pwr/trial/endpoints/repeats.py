"""What a layer may be when a higher one compares the same outcome."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayes_pwr.errors import InputError
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.trial.endpoints.recorded import Recorded, Series
from bayes_pwr.trial.specification.layers import Layer, TimeToEvent

_SUMMARIES = {"rate": "rates", "mean": "means over its visits"}


def require_a_fair_repeat(
    layers: tuple[Layer, Layer], records: tuple[Recorded, Recorded], earlier: Sequence[Rule], rule: Rule
) -> None:
    """Refuse a layer that reads an outcome differently from its first layer, or that could decide no further pair.

    `layers` and `records` are of the first layer and of this one, whose `rule` follows the `earlier` ones.
    """
    first, layer = layers
    twice = f"Layers '{first.name}' and '{layer.name}' compare the same outcome"
    if not isinstance(layer, TimeToEvent) and layer.horizon != first.horizon:
        raise InputError(f"{twice}, and only a time can be compared at two horizons. Give both the same one.")
    first_summary, summary = (_SUMMARIES.get(getattr(one, "compare", "")) for one in layers)
    if summary != first_summary:
        raise InputError(f"{twice}, so both must be {summary or first_summary}, or neither.")
    if len({record.series.relative for record in records if record.series}) > 1:
        raise InputError(f"{twice}, as a ratio to its baseline and as a difference. Give both a `margin_ratio`.")
    if not _same_values(*records):
        raise InputError(f"{twice}, but read it differently. Give both the same type and other keys.")
    if layer.better != first.better or any(_leaves_nothing(higher, rule) for higher in earlier):
        raise InputError(f"{twice}, so the later needs the same direction and a smaller margin, or another rule.")
    if layer.covariates is not None and layer.covariates != first.covariates:
        raise InputError(f"{twice} and share one working model. Give covariates on the first only.")
    for key in ("assessed_at", "last_event_free"):
        if getattr(layer, key, None) not in (None, getattr(first, key, None)):
            raise InputError(f"{twice}, which was recorded in one way. Give `{key}` on the first only.")
    if isinstance(layer, TimeToEvent) and layer.terminal and not getattr(first, "terminal", False):
        raise InputError(f"{twice}. Mark the first as terminal too.")


def _leaves_nothing(higher: Rule, lower: Rule) -> bool:
    """Whether the higher rule decides every pair that the lower one could."""
    if higher.responder is not None:
        return higher.responder == lower.responder
    return higher.horizon >= lower.horizon and higher.margin <= lower.margin and higher.ratio <= lower.ratio


def _same_values(first: Recorded, second: Recorded) -> bool:
    """Whether two layers read the same values."""
    if not (_agree(first.value, second.value) and _agree(first.exposure, second.exposure)):
        return False
    if first.series is None or second.series is None:
        return first.series is None and second.series is None
    return _same_series(first.series, second.series)


def _same_series(first: Series, second: Series) -> bool:
    if (first.baseline is None) != (second.baseline is None):
        return False
    return (
        _agree(first.values, second.values)
        and _agree(first.times, second.times)
        and _agree(first.baseline, second.baseline)
        and _agree(first.actual, second.actual)
    )


def _agree(first: ArrayLike | None, second: ArrayLike | None) -> bool:
    """Whether two arrays are equal, if both are there."""
    if first is None or second is None:
        return True
    return np.array_equal(first, second, equal_nan=True)
