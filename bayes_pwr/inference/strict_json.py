"""Numbers in strict JSON."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Record = dict[str, Any]


def strict(value: Any) -> Any:
    """Plain JSON types. Infinity is the string "inf" and an undefined number is null."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def number(value: float | str | None) -> float:
    """A number back from `strict`."""
    return math.nan if value is None else float(value)
