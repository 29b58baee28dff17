"""How much each subject moves a maximum-likelihood fit, from differences of its family's own log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.working_models.base import Fit

_STEP = 1e-3
_STEP_IN_SDS = 0.01
# Along a flatter direction the maximum lies at infinity, and no subject moves the curves.
_LEAST_INFORMATION = 1e-3


class Influence(NamedTuple):
    """Along independent directions, each in units of its own standard error."""

    nudged: Fit  # a draw for each direction, moved by `step`
    step: float
    of_subjects: Floats  # (the fit's subjects, directions): the score over the information


@np.errstate(invalid="ignore")
def influence(fit: Fit) -> Influence:
    """A parameter at infinity has differences of NaN, and is left out like any other that the data do not inform."""
    size, moved, separate = fit.model.around(fit)
    here = _log_likelihoods(moved, np.zeros((1, size)))
    # A first, rough curvature gives each parameter a step that suits it.
    _, rough = _derivatives(moved, here, _STEP * np.eye(size))
    steps = np.minimum(_STEP, _STEP_IN_SDS / np.sqrt(np.fmax(rough, 1.0)))
    scores, diagonal = _derivatives(moved, here, np.diag(steps))
    informed = diagonal > _LEAST_INFORMATION
    moves = np.diag(steps)[informed]
    scores = scores[informed]
    diagonal = diagonal[informed]
    steps = steps[informed]
    information = np.diag(diagonal)
    apart = np.isin(np.flatnonzero(informed), separate)
    alone = diagonal * steps**2
    for j in np.flatnonzero(~apart):
        if len(k := np.flatnonzero(apart | (np.arange(len(moves)) < j))):
            of_sums = -_second_differences(moved, here, moves[k] + moves[j])
            information[j, k] = information[k, j] = (of_sums - alone[k] - alone[j]) / (2 * steps[k] * steps[j])
    curvature, axes = np.linalg.eigh(information)
    kept = curvature > _LEAST_INFORMATION
    directions = (axes[:, kept] / np.sqrt(curvature[kept])).T
    return Influence(moved(_STEP_IN_SDS * directions @ np.eye(size)[informed]), _STEP_IN_SDS, (directions @ scores).T)


def _derivatives(moved: Callable[[Floats], Fit], here: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """Along each move: every subject's slope, and minus the curvature of their sum."""
    up = _log_likelihoods(moved, moves)
    down = _log_likelihoods(moved, -moves)
    steps = moves.sum(axis=1)
    return (up - down) / (2 * steps[:, None]), -(up + down - 2 * here).sum(axis=1) / steps**2


def _second_differences(moved: Callable[[Floats], Fit], here: Floats, moves: Floats) -> Floats:
    up, down = np.split(_log_likelihoods(moved, np.r_[moves, -moves]), 2)
    return (up + down - 2 * here).sum(axis=1)


def _log_likelihoods(moved: Callable[[Floats], Fit], moves: Floats) -> Floats:
    fit = moved(moves)
    return fit.log_likelihood(np.arange(len(fit.subjects)))
