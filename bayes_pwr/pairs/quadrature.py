"""Integrals of one survival curve against another, on panels of time that are halved until both are smooth."""

from collections.abc import Callable

import numpy as np

from bayes_pwr.arrays import Floats

# Five Lobatto nodes on [0, 1], and the matrix that turns F at the nodes into dF weights.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_POWERS = np.polynomial.polynomial.polyvander(_NODES, 4)
_SLOPES = np.column_stack([np.zeros(5), _POWERS[:, :-1] * np.arange(1, 5)]) @ np.linalg.inv(_POWERS)
_STIELTJES = (np.array([9, 49, 64, 49, 9]) / 180)[:, None] * _SLOPES
# Panels crowd toward 0, where a Weibull density can be unbounded.
_PANELS = np.unique(np.r_[np.linspace(0, 1, 33), 0.5 ** np.arange(1, 60)])
# A panel is halved while a curve on it is far from a cubic: its last Legendre coefficient is too large.
_BEYOND_CUBIC = np.linalg.inv(np.polynomial.legendre.legvander(2 * _NODES - 1, 4))[-1]
_ROUGHEST = 1e-4
_MOST_HALVINGS = 30


def smooth_panels(
    curves_at: Callable[[Floats], Floats], kinks: Floats, last: float, most: float = np.inf
) -> tuple[Floats, Floats]:
    """The nodes (panels, 5) from 0 to `last`, and the curves (curves, panels, 5) there.

    Halving also stops once there are more than `most` panels.
    """
    edges = np.unique(np.clip(np.r_[last * _PANELS, kinks], 0, last))
    for _ in range(_MOST_HALVINGS):
        nodes = np.minimum(edges[:-1, None] + np.diff(edges)[:, None] * _NODES, last)
        curves = curves_at(nodes)
        steep = np.abs(curves @ _BEYOND_CUBIC).max(axis=0) > _ROUGHEST
        if not steep.any() or len(nodes) > most:
            break
        edges = np.union1d(edges, nodes[steep, 2])
    return nodes, curves


def masses(survival: Floats) -> Floats:
    """The weights that integrate against a curve's fall, from its values (..., a panel's nodes, curves)."""
    return -_STIELTJES @ survival
