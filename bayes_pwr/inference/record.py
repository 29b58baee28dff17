"""A result's numbers and words as one strict JSON object."""

from collections.abc import Callable, Iterable
from functools import cache
from importlib import metadata
from platform import python_version

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.pairs.statistics import (
    Tally,
    by_layer,
    finite_sd,
    log,
    mostly_single_pairs,
    overall,
    quantiles,
    single_pairs,
    stratum_weights,
)
from bayes_pwr.trial.trial import Trial
from bayes_pwr.version import __version__

Statistics = Callable[[Floats, Floats], dict[str, Floats]]
# For one stratum, or None for the whole trial: each statistic's (estimate, lower, upper), stacked.
Summariser = Callable[[Statistics, int | None], dict[str, Floats]]

FORMAT_VERSION = 1
INTERVAL = (0.025, 0.975)
NO_INTERVAL = (
    "Half or more of the comparison lies in strata of one pair, where nothing shows how subjects vary, so there is "
    "no interval and no probability. Merge the strata, or leave `strata` out."
)
# Which of a quantity's estimate, lower and upper limit exist.
_ALL, _ESTIMATE_ALONE, _NOTHING = np.array([[1, 1, 1], [1, np.nan, np.nan], [np.nan] * 3])


def scope(tally: Tally, sizes: Ints, stratum: int | None) -> tuple[Floats, Floats]:
    return tally.pooled(sizes) if stratum is None else (tally.win[..., stratum, :], tally.loss[..., stratum, :])


def from_draws(sizes: Ints, draws: Tally | None, point: Tally | None = None) -> Summariser:
    """Equal-tailed intervals from the draws, if any; the estimate is the point's, or else their median."""

    def summarise(statistics: Statistics, stratum: int | None) -> dict[str, Floats]:
        spread = {} if draws is None else statistics(*scope(draws, sizes, stratum))
        summary = {name: quantiles(values, (0.5, *INTERVAL)) for name, values in spread.items()}
        if point is not None:
            for name, value in statistics(*scope(point, sizes, stratum)).items():
                summary.setdefault(name, np.full((3, *np.shape(value)), np.nan))[0] = value
        return summary

    return summarise


def log_summary(log_ratios: Floats) -> Record:
    """The median and interval of a ratio, from draws of its logarithm."""
    return _quantity(np.exp(quantiles(log_ratios, (0.5, *INTERVAL)))) | {"log_sd": finite_sd(log_ratios)}


def build(
    trial: Trial, method: str, summarise: Summariser, log_sd: float, interval: str | None, from_subjects: bool = True
) -> Record:
    """`from_subjects` says that intervals rest on the variation between subjects, not on models alone."""
    record = {"format_version": FORMAT_VERSION, "method": method, **trial.to_dict(), "interval": interval}
    hierarchy, sizes = record.pop("hierarchy"), trial._data.sizes
    single, no_interval = single_pairs(sizes) & from_subjects, mostly_single_pairs(sizes) and from_subjects
    if no_interval:
        record["warnings"] += [NO_INTERVAL] if interval else []
        record["interval"], log_sd = None, np.nan
    record |= _estimates(summarise, None, hierarchy, _ESTIMATE_ALONE if no_interval else _ALL)
    if np.isnan(record["win_ratio"]["estimate"]):
        raise InputError(
            "No pair of subjects is decided in any layer, so the win ratio is 0/0. "
            + " ".join(record["warnings"] or ["Check the event codes, the margins and the horizon."])
        )
    record["win_ratio"]["log_sd"] = log_sd
    if not np.isfinite(log(record["win_ratio"]["estimate"])):
        side = "loses" if record["win_ratio"]["estimate"] else "wins"
        record["warnings"].append(
            f"Treatment {side} no pair, so the win ratio is {record['win_ratio']['estimate']:g} and its interval "
            "says little. Report the net benefit or the win odds."
        )
    names = [{"name": layer["name"]} for layer in hierarchy]
    record["strata"] = [
        {"name": name, "n": {"treatment": size[0], "control": size[1]}, "weight": weight}
        | _estimates(summarise, s, names, _NOTHING if not size.min() else _ESTIMATE_ALONE if single[s] else _ALL)
        for s, (name, size, weight) in enumerate(zip(trial._strata, sizes, stratum_weights(sizes), strict=False))
    ]
    return record | {"versions": dict(_versions())}


def add_remarks(record: Record, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> None:
    record["notes"] = list(dict.fromkeys([*record["notes"], *notes]))
    record["warnings"] = list(dict.fromkeys([*record["warnings"], *warnings]))


def _estimates(summarise: Summariser, stratum: int | None, layers: list[Record], shown: Floats) -> Record:
    totals, parts = summarise(overall, stratum), summarise(by_layer, stratum)
    return {name: _quantity(values * shown) for name, values in totals.items()} | {
        "layers": [
            layer | {name: _quantity(values[:, k] * shown) for name, values in parts.items()}
            for k, layer in enumerate(layers)
        ]
    }


def _quantity(values: Floats) -> Record:
    return dict(zip(("estimate", "lower", "upper"), map(float, values), strict=True))


@cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "arviz")
    return {"bayes-pwr": __version__, "python": python_version()} | {name: metadata.version(name) for name in packages}
