"""What a layer may be when a higher one compares the same outcome."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_pwr.errors import InputError
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.trial.endpoints.recorded import Recorded
from bayes_pwr.trial.specification.layers import Count, Layer, TimeToEvent


def require_a_fair_repeat(
    layers: tuple[Layer, Layer], records: tuple[Recorded, Recorded], earlier: Sequence[Rule], rule: Rule
) -> None:
    """The pairs are of the outcome's first layer and of this one, whose `rule` follows the `earlier` ones."""
    first, layer = layers
    twice = f"Layers '{first.name}' and '{layer.name}' compare the same outcome"
    if not isinstance(layer, TimeToEvent) and layer.horizon != first.horizon:
        raise InputError(f"{twice}, and only a time can be compared at two horizons. Give both the same one.")
    if isinstance(first, Count) and isinstance(layer, Count) and first.compare != layer.compare:
        raise InputError(f"{twice}, so both must be rates, or neither.")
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


def _same_values(one: Recorded, other: Recorded) -> bool:
    pairs: list[tuple[Any, Any]] = [(one.value, other.value), (one.exposure, other.exposure)]
    if one.series and other.series:
        pairs += [(one.series.values, other.series.values), (one.series.times, other.series.times)]
        first, second = (np.empty(0) if own.baseline is None else own.baseline for own in (one.series, other.series))
        pairs += [(first, second), (one.series.actual, other.series.actual)]
    elif one.series or other.series:
        return False
    return all(a is None or b is None or np.array_equal(a, b, equal_nan=True) for a, b in pairs)
