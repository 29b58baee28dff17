"""The values recorded at one visit in both arms, laid out along a standard normal variable."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from bayes_pwr.arrays import Floats, Ints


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
        """Each distinct value gets its share of a standard normal variable, and its mean there as its score."""
        values, counts = np.unique(recorded, return_counts=True)
        edges = ndtri(np.r_[0, np.cumsum(counts)] / len(recorded))
        scores = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) * len(recorded) / counts
        return cls(values, counts, edges, scores, float(recorded.mean()), float(recorded.std()) or 1.0)

    def place(self, value: Floats) -> Ints:
        """A value that was never recorded takes the place of the next one up."""
        return np.minimum(np.searchsorted(self.values, value), len(self.values) - 1)

    def coded(self, value: Floats, on_ranks: bool = True) -> Floats:
        """As a term of another model: the normal score, or else the value in SDs. NaN stays NaN."""
        code = self.scores[self.place(value)] if on_ranks else (value - self.centre) / self.spread
        return np.where(np.isnan(value), np.nan, code)
