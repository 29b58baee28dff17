"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats


@cache
def arviz() -> Any:
    # ArviZ 0.23 announces its successor on import.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


@cache
def pymc() -> Any:
    arviz()
    import pymc

    return pymc


def _is_modern() -> bool:
    return not arviz().__version__.startswith("0.")


def reproducible_compilation() -> AbstractContextManager[object]:
    """Under PyMC 6, fast math rounds differently when compiled afresh and when loaded from the cache, so a
    first run's draws would differ from a second's. PyMC 5 has fast math fixed in its loops, and repeats itself."""
    pymc()
    import pytensor

    return pytensor.config.change_flags(numba__fastmath=False) if _is_modern() else nullcontext()


def container(groups: Mapping[str, Any]) -> Any:
    """The installed ArviZ's own container, from xarray datasets."""
    if _is_modern():
        import xarray

        return xarray.DataTree.from_dict(dict(groups))
    return arviz().InferenceData(**groups)


def convergence(draws: Floats) -> tuple[float, float, float]:
    """Rank-normalised R-hat, and bulk and tail effective sizes, of (chains, draws)."""
    with np.errstate(all="ignore"):
        if _is_modern():
            from arviz_stats.base import array_stats

            tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
            return float(array_stats.rhat(draws)), float(array_stats.ess(draws)), float(tail)
        az = arviz()
        return float(az.rhat(draws)), float(az.ess(draws)), float(az.ess(draws, method="tail"))


def pareto_smooth(log_weights: Floats) -> tuple[Floats, Floats]:
    """Smoothed, normalised log weights along the last axis, and Pareto k."""
    flat = np.ptp(log_weights, axis=-1) < 1e-9
    smoothed, k = np.full(log_weights.shape, -np.log(log_weights.shape[-1])), np.zeros(flat.shape)
    if not flat.all():
        with warnings.catch_warnings(action="ignore"):
            if _is_modern():
                from arviz_stats.base import array_stats

                # This one takes log-likelihoods, which are minus the log weights.
                smoothed[~flat], k[~flat] = array_stats.psislw(-log_weights[~flat])
            else:
                smoothed[~flat], k[~flat] = arviz().psislw(log_weights[~flat].copy())
    return smoothed, k
