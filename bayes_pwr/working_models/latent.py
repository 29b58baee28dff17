"""A fitted model of a score or a grade in one form, whatever its family."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats

NORMAL = 0.0
LOGISTIC = -1.0
TABULATED = -2.0
# A score's table has its quantiles at these. Three draws in a million lie beyond each end, and are put at it.
NORMAL_SCORES = np.linspace(-4.5, 4.5, 31)
_CENTRES = 25
# The centres reach past those of the subjects by this share of their range, on either side.
_MARGIN = 0.25


class Latent(NamedTuple):
    """The variable intercept + x·beta + scale × noise. It is the outcome, unless `cuts` divide it into `levels`."""

    intercept: Floats  # (draws,), like the scale
    scale: Floats
    noise: Floats | float  # NORMAL, LOGISTIC, TABULATED, or a t's degrees of freedom, which may be (draws,)
    cuts: Floats | None = None  # (draws or 1, levels - 1)
    levels: Floats | None = None
    # For a law that is TABULATED: from an arm and some values of intercept + x·beta, (draws, centres), the law at each.
    # A score's is its quantiles at the NORMAL_SCORES, and a grade's the normal scores of its cumulative chances.
    table: Callable[[int, Floats], Floats] | None = None


def centres_between(lowest: Floats, highest: Floats) -> Floats:
    """The centres of a table, (draws, centres), for linear predictors within these limits, which are (draws,)."""
    margin = _MARGIN * (highest - lowest) + 1e-6 * (1 + np.abs(highest))
    return np.linspace(lowest - margin, highest + margin, _CENTRES, axis=1)
