"""Many curves as a few: a function that is smooth in one parameter is interpolated in that parameter.

A sum over n subjects of f(parameter, t) becomes a sum over a few dozen nodes, at an error near 1e-10,
which is what makes every observed event time affordable without a grid.
"""

from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints

_PANEL_WIDTH = 1.5
_ORDER = 16
_ANGLES = (2 * np.arange(_ORDER) + 1) * np.pi / (2 * _ORDER)
_CHEBYSHEV = (1 - np.cos(_ANGLES)) / 2
_BARYCENTRIC = (-1.0) ** np.arange(_ORDER) * np.sin(_ANGLES)


class Compressed(NamedTuple):
    """f(values[i]) is the sum over k of coefficients[i, k] * f(nodes[first[i] + k])."""

    nodes: Floats
    first: Ints
    coefficients: Floats

    def total(self, weights: Floats) -> Floats:
        """The weight that each node takes."""
        places = self.first[:, None] + np.arange(self.coefficients.shape[1])
        shares = (self.coefficients * weights[:, None]).ravel()
        return np.bincount(places.ravel(), shares, len(self.nodes)).astype(float)


def compress(values: Floats) -> Compressed:
    """For functions that change on a scale of about 1 in `values`. Exact when there are few values."""
    distinct, which = np.unique(values, return_inverse=True)
    position = (distinct - distinct[0]) / _PANEL_WIDTH
    panel = np.floor(position)
    opens = np.ones(len(panel), dtype=bool)
    opens[1:] = panel[1:] != panel[:-1]
    panels = panel[opens]
    if len(distinct) <= len(panels) * _ORDER:
        return Compressed(distinct, which, np.ones((len(values), 1)))
    gaps = (position - panel)[which, None] - _CHEBYSHEV
    gaps[gaps == 0] = 1e-200
    coefficients = np.divide(_BARYCENTRIC, gaps, out=gaps)
    coefficients /= coefficients.sum(axis=1, keepdims=True)
    nodes = distinct[0] + (panels[:, None] + _CHEBYSHEV).ravel() * _PANEL_WIDTH
    return Compressed(nodes, (np.cumsum(opens) - 1)[which] * _ORDER, coefficients)
