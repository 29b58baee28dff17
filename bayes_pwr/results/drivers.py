"""Which layer drives the result, and which more important ones lean against it."""

from math import isnan
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.results.intervals import Intervals, LayerQuantities, Quantity

# A net benefit that would be printed as 0.000 leans no way.
_TOO_SMALL_TO_SHOW = 0.0005


class Drivers(NamedTuple):
    """The layer with the largest part in the net benefit, or in the net harm, and the higher ones of the other sign."""

    main: LayerQuantities
    against: tuple[LayerQuantities, ...]
    is_harm: bool

    @classmethod
    def of(cls, intervals: Intervals, layer_weights: Floats) -> "Drivers | None":
        """None for one layer alone, or where the arms are level."""
        layers = intervals.layers
        if len(layers) < 2 or not abs(intervals.net_benefit.estimate) > 1e-12:
            return None
        is_harm = intervals.net_benefit.estimate < 0
        parts = [-layer.net_benefit.estimate if is_harm else layer.net_benefit.estimate for layer in layers]
        place = int(np.argmax(parts * layer_weights))
        against = [layer for layer, part in zip(layers[:place], parts, strict=False) if part < -_TOO_SMALL_TO_SHOW]
        return cls(layers[place], tuple(against), is_harm)


def may_be_zero(net_benefit: Quantity) -> bool:
    """Whether its interval holds 0, or it has none. A share of such a net benefit could be anything."""
    return isnan(net_benefit.lower) or net_benefit.lower <= 0 <= net_benefit.upper
