"""Events that are known only to lie in a window of time, and what they add to a proportional-hazards likelihood.

An event in (a, b] has the probability exp(-H(a)) - exp(-H(b)), for a cumulative hazard H. That is exp(-H(b)), as if
the subject were censored at b, times exp(T) - 1, where T = H(b) - H(a). This module supplies the second factor.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints, single_precision
from bayes_pwr.working_models import newton

_LEAST_HAZARD = 1e-300


@dataclass(frozen=True)
class Windows:
    """A window has a row for each state that the subject's history takes in it. Rows are in the windows' order."""

    x: Floats  # (rows, columns)
    entry: Floats  # (rows,), like the next two
    exit: Floats
    window: Ints
    subject: Ints  # (windows,), like the next two
    share: Floats  # a subject whose history is drawn has a window in each copy
    weight: Floats  # the share, times the subjects that it stands for


class WindowTerm(NamedTuple):
    """The sum of weight × log(exp(T) - 1) over windows, in the form that Newton's method needs."""

    value: float
    pull: Floats  # (rows,): the slope in each row's hazard, which is also the factor on that hazard's own Hessian
    information: Floats  # the rest of minus the Hessian

    @classmethod
    def of(cls, window: Ints, weight: Floats, hazard: Floats, slopes: Floats) -> "WindowTerm":
        """From each row's part of T, and that part's gradient (rows, parameters). The rows may be in any order."""
        total = np.maximum(np.bincount(window, hazard, len(weight)), _LEAST_HAZARD)
        total_slopes = np.column_stack([np.bincount(window, column, len(weight)) for column in slopes.T])
        chance = -np.expm1(-total)
        # Dividing the slopes first keeps a vanishing hazard from overflowing.
        information = newton.weighted_square(total_slopes / chance[:, None], weight * (1 - chance))
        return cls(float(weight @ log_odds_of_an_event(total)), (weight / chance)[window], information)


def log_odds_of_an_event(hazard: Floats) -> Floats:
    """log(exp(T) - 1), without overflow."""
    return hazard + np.log(-np.expm1(-np.maximum(hazard, _LEAST_HAZARD)))


def with_window_rows(
    rows: Mapping[str, Any], of_windows: Mapping[str, Any], window: Ints, weight: Floats
) -> dict[str, Floats]:
    """A graph's data: the ordinary rows and then the windows', with what `window_log_likelihood` reads.

    An array that only one kind of row has is 0 in the other. What belongs to whole windows fills the first rows.
    """
    of_windows = {"in_window": np.ones(len(window)), **of_windows}
    kept, window, weight = _merge_alike(np.column_stack(list(of_windows.values())), window, weight)
    of_windows = {name: values[kept] for name, values in of_windows.items()} | {"window": window}
    n_rows = len(rows["x"])
    n_more = len(window)
    joined = {}
    for name in {**rows, **of_windows}:
        own = rows[name] if name in rows else np.zeros(n_rows)
        more = of_windows[name] if name in of_windows else np.zeros((n_more, *np.shape(own)[1:]))
        joined[name] = np.concatenate([own, more]).astype(float)
    joined["ordinary"] = np.r_[np.ones(n_rows), np.zeros(n_more)]
    joined["window_weight"] = np.pad(weight, (0, n_rows + n_more - len(weight)))
    joined["no_window"] = 1.0 * (np.arange(n_rows + n_more) >= len(weight))
    return joined


def _merge_alike(table: Floats, window: Ints, weight: Floats) -> tuple[Bools, Ints, Floats]:
    """One of each set of windows whose rows of `table` are equal: its rows, their new window, and its summed weight.

    On a schedule most windows are alike, and the sampler's time is in proportion to the rows.
    """
    order = np.argsort(window, kind="stable")
    place = np.arange(len(window)) - np.searchsorted(window[order], window[order])
    by_window = np.zeros((len(weight), place.max() + 1, table.shape[1]))
    by_window[window[order], place] = single_precision(table[order])
    _, first, kind = np.unique(by_window.reshape(len(weight), -1), axis=0, return_index=True, return_inverse=True)
    kind = kind.ravel()
    kept = np.isin(window, first)
    return kept, kind[window[kept]], np.bincount(kind, weight).astype(float)


def window_log_likelihood(pm: Any, data: Mapping[str, Any], hazard: Any) -> Any:
    """The same sum in a PyMC graph, from every row's hazard."""
    total = data["no_window"][data["window"].astype("int64")].inc(data["in_window"] * hazard)
    return (data["window_weight"] * (total + pm.math.log(1 - pm.math.exp(-total) + _LEAST_HAZARD))).sum()
