"""The success threshold that holds a type I error, and the smallest size that has a power."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, InputError, announce, listing, require_number
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.operating import MEASURES, Cell, Operating
from bayes_pwr.simulation.runner import Runner

# A look's verdict depends on the threshold, so each trial is run under these, on the normal scale about a guess.
_AROUND = np.linspace(-0.6, 0.6, 13)
_MOST_ROUNDS = 6
# A size is taken once it is within this share of the one that points to it, or as near as few trials can tell.
_NEAR = 0.1
_LEAST_FALSE_SUCCESSES = 5


def search_design(
    design: Design,
    *,
    sizes: Sequence[int],
    type_i_error: float | None = None,
    power: float | None = None,
    replicates: int = 2000,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
    **analysis: Any,
) -> pd.DataFrame:
    """Search for the success threshold that holds a type I error, and for the smallest size that has a power.

    Parameters
    ----------
    design : Design
        The trial to simulate.
    sizes : list of int
        The sizes to find a threshold for. A search for a size starts from the middle of them.
    type_i_error : float, optional
        The one-sided error that the least `threshold` must hold, at each size and every drift. Without it, the success
        rule stays as it is.
    power : float, optional
        The power that the smallest size must have, without drift.
    replicates, seed, workers, scheduler, checkpoint, progress
        As for `run_study`.
    **analysis
        Further arguments of `operating_characteristics`.

    Returns
    -------
    DataFrame
        The table of `operating_characteristics` for what was found, from trials that the search did not use. It has the
        type I error, and the power if that was asked for.
    """
    if type_i_error is None and power is None:
        raise InputError("A search needs a `type_i_error` to hold, a `power` to reach, or both.")
    if not len(sizes):
        raise InputError("Give at least one sample size.")
    plan = Operating.of(design, Runner(replicates, seed, workers, scheduler, checkpoint, progress), **analysis)
    if type_i_error is not None:
        require_number("`type_i_error`, a share such as 0.025,", type_i_error, above=0, below=0.5)
        if type_i_error * replicates < _LEAST_FALSE_SUCCESSES:
            least = math.ceil(_LEAST_FALSE_SUCCESSES / type_i_error)
            raise InputError(f"A type I error of {type_i_error:g} needs at least {least:,} `replicates`.")
    if power is not None:
        require_number("`power`, a share such as 0.8,", power, above=type_i_error or 1 - plan.rule.probability, below=1)
        chosen = [_size_and_threshold(plan, sorted(sizes)[len(sizes) // 2], type_i_error, power)]
    else:
        chosen = [(n, _threshold(plan, n, type_i_error)) for n in dict.fromkeys(sizes)]
    tables = []
    for n, threshold in chosen:
        found = plan.at_threshold(threshold).within(f"confirm-{threshold}").table([n], MEASURES[: 2 if power else 1])
        found.insert(1, "threshold", threshold)
        tables.append(found.assign(target=found["measure"].map({"type_i_error": type_i_error, "power": power})))
    table = pd.concat(tables, ignore_index=True).astype({"target": float})
    for miss in misses(table):
        announce(miss)
    return table


def misses(table: pd.DataFrame) -> Iterator[Caution]:
    """The search has about the error of its confirmation, so their difference has √2 of it."""
    for row in table.dropna(subset="target").to_dict("records"):
        excess = row["probability"] - row["target"]
        is_power = row["measure"] == "power"
        error = math.sqrt(2 * row["target"] * (1 - row["target"]) / row["replicates"])
        if (-excess if is_power else excess) > 2 * error and not (is_power and row.get("drift")):
            words = f"On fresh trials of {row['n']}, the {'power' if is_power else 'type I error'} is"
            words += f" {row['probability']:.3f}, which misses {row['target']:g} by more than chance."
            yield Caution("search_missed", f"{words} Search again with more `replicates`.")


def _threshold(plan: Operating, n: int, type_i_error: float | None) -> float:
    if type_i_error is None:
        return plan.rule.probability
    centre = round(-float(ndtri(type_i_error)), 1)
    cells = [Cell(n, "type_i_error", drift) for drift in plan.drifts]
    for _ in range(_MOST_ROUNDS):
        grid = ndtr(centre + _AROUND) if plan.looks.at else np.array([plan.rule.probability])
        found = plan.within(f"search-{centre:.1f}").endings(cells, grid.tolist(), "search").values()
        threshold = max(least_threshold(grid, np.nan_to_num(endings[..., 0]), type_i_error) for endings in found)
        if not 0 < threshold < 1:
            break
        if not plan.looks.at or grid[0] <= threshold <= grid[-1]:
            return threshold
        centre = round(float(ndtri(threshold)), 1)
    if threshold > 0:
        remedy = "Borrow less, or raise `draws` so that higher thresholds can be told apart."
        raise InputError(f"With {n} subjects, no threshold holds the type I error at {type_i_error:g}. {remedy}")
    raise InputError(f"With {n} subjects, hardly any trial without an effect goes to its end. Lower `futility`.")


def least_threshold(grid: Floats, probabilities: Floats, type_i_error: float) -> float:
    """To four places. `probabilities` (trials, grid) are the final ones, with the looks run at each threshold."""
    candidates = np.arange(10_001) / 10_000
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, candidates)
    at_most = np.array([np.searchsorted(np.sort(column), candidates, side="right") for column in probabilities.T])
    false_successes = len(probabilities) - at_most[nearest, np.arange(len(candidates))]
    too_many = np.flatnonzero(false_successes > type_i_error * len(probabilities) + 1e-9)
    return float(candidates[too_many[-1] + 1]) if len(too_many) else 0.0


def _size_and_threshold(plan: Operating, n: int, type_i_error: float | None, power: float) -> tuple[int, float]:
    """On the normal scale, power rises from the type I error nearly in proportion to the root of the size."""
    start = ndtri(type_i_error or 1 - plan.rule.probability)
    tried: list[int] = []
    while len(tried) < _MOST_ROUNDS and n <= limits.SUBJECTS:
        threshold = _threshold(plan, n, type_i_error)
        cell = Cell(n, "power", 0.0)
        final = plan.within(f"power-{threshold}").endings([cell], [threshold], "search")[cell][:, 0, 0]
        gain = max(ndtri(((final > threshold).sum() + 0.5) / (len(final) + 1)) - start, 1e-9)
        tried.append(n)
        n = _even(n * float(np.clip(((ndtri(power) - start) / gain) ** 2, 1 / 4, 4)))
        if abs(n / tried[-1] - 1) < max(_NEAR, 4 / math.sqrt(len(final))):
            return n, threshold
    remedy = "Check the design's effects, start from another size, or raise `replicates`."
    raise InputError(f"No size with a power of {power:g} was found, after trying {listing(tried)}. {remedy}")


def _even(size: float) -> int:
    return max(2 * math.ceil(size / 2), 20)
