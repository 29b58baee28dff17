"""Binary search in a part of a sorted table."""

from bayes_pwr.arrays import Floats
from bayes_pwr.caches.kernels import stage


@stage
def first_at_least(table: Floats, low: int, high: int, value: float) -> int:
    """The first place from `low` whose entry is at least the value, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if table[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
