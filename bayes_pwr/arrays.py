"""Array type names, and rounding."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def single_precision(array: Floats) -> Floats:
    """The values rounded to single precision.

    NUTS amplifies a last-digit difference into different draws. Rounding makes one trial give one answer whatever its
    time unit or file format.
    """
    return np.where(np.abs(array) < 1e-11, 0.0, array).astype(np.float32).astype(float)


def no_values() -> Floats:
    """An empty array, as the default of a field that not every record has."""
    return np.empty(0)


def places_among(wanted: Ints, numbers: Ints) -> Ints:
    """Where each of the wanted numbers stands among these, which are distinct and in any order."""
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, wanted, sorter=order)]
