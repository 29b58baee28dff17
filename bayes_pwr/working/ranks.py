"""The values recorded at one visit in both arms, laid out along a standard normal variable."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from bayes_pwr.arrays import Floats, Ints

# The terms with which a regression on normal scores can bend: a linear spline, and a step at each bound.
BENDS = ("in its top third", "in its bottom third", "at its floor", "at its ceiling")
_KNOT = float(ndtri(2 / 3))
# The lowest or the highest value is a bound if this share of the values, and this many, have it.
_SHARE_AT_A_BOUND, _FEWEST_AT_A_BOUND = 0.05, 3


@dataclass(frozen=True)
class Ranks:
    """Each distinct value has an interval of that variable, whose probability is the value's share."""

    values: Floats
    counts: Ints
    edges: Floats  # from -infinity to infinity
    scores: Floats  # the variable's mean in each interval
    centre: float
    spread: float

    @classmethod
    def of(cls, recorded: Floats) -> Self:
        values, counts = np.unique(recorded, return_counts=True)
        edges = ndtri(np.r_[0, np.cumsum(counts)] / len(recorded))
        scores = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) * len(recorded) / counts
        return cls(values, counts, edges, scores, float(recorded.mean()), float(recorded.std()) or 1.0)

    @property
    def bounds(self) -> tuple[bool, bool]:
        """Whether the values pile up at a floor, and at a ceiling."""
        enough = max(_SHARE_AT_A_BOUND * self.counts.sum(), _FEWEST_AT_A_BOUND)
        return bool(self.counts[0] >= enough), bool(self.counts[-1] >= enough)

    def bends(self, value: Floats) -> Floats:
        """(values, `BENDS`). A step is 0 throughout where there is no such bound."""
        place, (has_floor, has_ceiling) = self.place(value), self.bounds
        score = self.scores[place]
        spline = np.maximum(score - _KNOT, 0), np.minimum(score + _KNOT, 0)
        return np.column_stack([*spline, has_floor & (place == 0), has_ceiling & (place == len(self.values) - 1)])

    def place(self, value: Floats) -> Ints:
        """A value that was never recorded takes the place of the next one up."""
        return np.minimum(np.searchsorted(self.values, value), len(self.values) - 1)

    def coded(self, value: Floats, on_ranks: bool = True) -> Floats:
        """As a term of another model: the normal score, or else the value in SDs. NaN stays NaN."""
        code = self.scores[self.place(value)] if on_ranks else (value - self.centre) / self.spread
        return np.where(np.isnan(value), np.nan, code)
