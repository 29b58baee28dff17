"""The subject-level bootstrap within arms and strata, and the result of a frequentist estimator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, require_whole
from bayes_pwr.inference import record as records
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.pairs.statistics import Tally, finite_sd, quantiles, stack
from bayes_pwr.running import check_settings, map_processes, stream, track
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.base import Fit
from bayes_pwr.working.prior import Z95

DEFAULT_REPLICATES = 1000
_BATCH = 25


@dataclass(frozen=True)
class Estimate:
    tally: Tally
    log_win_ratio: float
    fits: dict[int, Fit] = field(default_factory=dict)

    @classmethod
    def of(cls, data: TrialData, tally: Tally, fits: dict[int, Fit] | None = None) -> "Estimate":
        return cls(tally, float(tally.log_win_ratio(data.sizes)), fits or {})


Estimator = Callable[[TrialData, np.random.Generator], Estimate]
# A replicate's tally, log win ratio and whether a fit was separated; or why it failed.
_Replicate = tuple[Tally, float, bool] | str


def estimate_with_bootstrap(
    trial: Trial,
    method: str,
    estimator: Estimator,
    replicates: int,
    seed: int,
    workers: int | None,
    progress: bool,
) -> tuple[Estimate, Record, dict[str, Floats]]:
    """The estimate, its record, and the replicates' arrays."""
    data = trial._data
    check_settings(seed, workers)
    require_whole("bootstrap", replicates, 0, limits.DRAWS)
    cells = replicates * data.n_strata * len(data.layers)
    limits.require_within("replicates × strata × layers", cells, limits.RESULT_CELLS, "Use fewer replicates.")
    point = estimator(data, stream(seed, 0))
    batches = [range(start, min(start + _BATCH, replicates)) for start in range(0, replicates, _BATCH)]
    if np.isnan(point.log_win_ratio):
        batches = []
    finished = map_processes(partial(_resample, data, estimator, seed), batches, workers) if batches else iter([])
    label = "Bootstrap" if progress and batches else None
    outcomes = [outcome for batch in track(finished, len(batches), label) for outcome in batch]
    good = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    draws = stack([tally for tally, _, _ in good]) if good else None
    logs = np.array([log_ratio for _, log_ratio, _ in good])
    summarise = records.from_draws(data.sizes, draws, point.tally)
    record = records.build(trial, method, summarise, finite_sd(logs), "bootstrap percentile" if good else None)
    # The imputation method's ratio is a geometric mean, not that of its mean tally.
    record["win_ratio"]["estimate"] = float(np.exp(point.log_win_ratio))
    record["settings"] = {"seed": seed, "bootstrap": replicates}
    record["bootstrap"] = _report(record, point, outcomes, logs) if replicates else None
    arrays = {} if draws is None else {"win": draws.win, "loss": draws.loss, "log_win_ratio": logs}
    return point, record, arrays


def _resample(data: TrialData, estimator: Estimator, seed: int, replicates: range) -> list[_Replicate]:
    order = np.argsort(data.cell, kind="stable")
    sizes = data.sizes.ravel()
    first, size = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
    outcomes: list[_Replicate] = []
    for replicate in replicates:
        rng = stream(seed, 1, replicate)
        try:
            estimate = estimator(data.take(order[first + rng.integers(size)]), rng)
        except (InputError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error))
        else:
            outcomes.append((estimate.tally, estimate.log_win_ratio, any(f.limiting for f in estimate.fits.values())))
    return outcomes


def _report(record: Record, point: Estimate, outcomes: list[_Replicate], logs: Floats) -> Record:
    total, log_sd = len(outcomes), record["win_ratio"]["log_sd"]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    counts = {
        "separated": sum(outcome[2] for outcome in outcomes if not isinstance(outcome, str)),
        "failed": len(failures),
        "infinite": int(np.isinf(logs).sum()),
        "undefined": int(np.isnan(logs).sum()),
    }
    if record["interval"]:
        record["win_ratio"]["lower"], record["win_ratio"]["upper"] = quantiles(np.exp(logs), records.INTERVAL)
    messages = {
        "separated": "had a separated fit; their limiting curves were used",
        "failed": f"could not be fitted and are not in the intervals. The first: {''.join(failures[:1])}".rstrip("."),
        "infinite": "had no wins or no losses; they are in the percentile interval, but not the standard error",
        "undefined": "decided no pair, and have no win ratio to put in its interval",
    }
    for kind, count in counts.items():
        if count:
            record["notes" if kind == "separated" else "warnings"].append(
                f"{count} of {total} resamples {messages[kind]}."
            )
    if total < 200:
        record["warnings"].append(f"{total} resamples are too few for a stable 95% interval. Use 1,000 or more.")
    normal = np.exp(point.log_win_ratio + np.array([-Z95, Z95]) * log_sd)
    return {
        "replicates": total,
        **counts,
        "percentile": {key: record["win_ratio"][key] for key in ("lower", "upper")},
        "normal": {"lower": normal[0], "upper": normal[1]},
    }
