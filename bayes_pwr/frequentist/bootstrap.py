"""The subject-level bootstrap within arms and strata, and the estimate of a frequentist method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, InputError, require_whole
from bayes_pwr.pairs.statistics import Tally, log
from bayes_pwr.results.estimate import Estimate, Resamples
from bayes_pwr.results.evidence import Replicates
from bayes_pwr.results.result import Brief
from bayes_pwr.running import check_settings, child_seed, map_processes, stream, track
from bayes_pwr.secondary_analyses import LogRatio, with_adjustment, with_subgroups
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.base import Fit

DEFAULT_REPLICATES = 1000
_BATCH = 25


@dataclass(frozen=True)
class Point:
    """A method's estimate on one cohort or resample, with the models that it fitted."""

    tally: Tally
    log_win_ratio: float
    separated: bool = False
    fits: Mapping[int, Fit] = field(default_factory=dict)

    @classmethod
    def of(cls, tally: Tally, fits: Mapping[int, Fit] | None = None) -> "Point":
        """From a tally. It is `separated` if any fit has an infinite parameter."""
        fits = fits or {}
        return cls(tally, float(tally.log_win_ratio), any(fit.limiting for fit in fits.values()), fits)


Estimator = Callable[[Cohort, np.random.Generator], Point]


def with_bootstrap(
    trial: Trial, method: str, estimator: Estimator, replicates: int, seed: int, workers: int | None, progress: bool,
    rougher: Estimator | None = None,
) -> tuple[Point, Estimate]:  # fmt: skip
    """An estimator that simulates can give a `rougher` one for the resamples."""
    cohort = trial.cohort
    resampled = rougher or estimator
    check_settings(seed, workers)
    require_whole("bootstrap", replicates, 0, limits.DRAWS)
    cells = replicates * cohort.n_reported_strata * len(cohort.layers)
    limits.require_within("replicates × strata × layers", cells, limits.RESULT_CELLS, "Use fewer replicates.")

    def run(cohort: Cohort, seed: int, label: str | None = None) -> tuple[Point, Replicates, list[Point | str]]:
        point = estimator(cohort, stream(seed, 0))
        outcomes = []
        if replicates and not np.isnan(point.log_win_ratio):
            batches = [range(start, min(start + _BATCH, replicates)) for start in range(0, replicates, _BATCH)]
            finished = map_processes(partial(_resample, cohort, resampled, seed), batches, workers)
            outcomes = [one for batch in track(finished, len(batches), label) for one in batch]
        good = [one for one in outcomes if isinstance(one, Point)]
        logs = np.array([one.log_win_ratio for one in good])
        draws = Tally.stack([one.tally for one in good]) if good else None
        return point, Replicates(draws, logs, point.tally, point.log_win_ratio), outcomes

    def again(cohort: Cohort, key: int | None = None) -> LogRatio:
        _, evidence, outcomes = run(cohort, seed if key is None else child_seed(seed, 4, key))
        remarks = _awkward(outcomes, evidence.log_win_ratio)[1] if outcomes else []
        failed = tuple(one for one in remarks if isinstance(one, Caution) and one.code == "failed_draws")
        return LogRatio(evidence.log_point, evidence.log_sd, evidence.log_win_ratio, warnings=failed)

    point, evidence, outcomes = run(cohort, seed, "Bootstrap" if progress else None)
    estimate = Estimate.of(trial, method, evidence, None if evidence.draws is None else "bootstrap percentile")
    counts, remarks = _awkward(outcomes, evidence.log_win_ratio) if replicates else (None, [])
    estimate = estimate.adding(remarks, {"seed": seed, "bootstrap": replicates}, bootstrap=counts)
    if cohort.sampling_design.adjust is not None:
        estimate = with_adjustment(estimate, evidence.log_sd, again(cohort.unadjusted))
    return point, with_subgroups(estimate, trial, again, progress)


def in_brief(prepare: Callable[..., Estimator], trial: Trial, *, bootstrap: int, seed: int, **options: Any) -> Brief:
    """What a study keeps of a bootstrapped method. `prepare` makes its estimator."""
    estimator = prepare(trial.cohort, **options)
    if not bootstrap:
        point = estimator(trial.cohort, np.random.default_rng(seed))
        return Brief(point.log_win_ratio, flagged=point.separated)
    point, estimate = with_bootstrap(trial, "", estimator, bootstrap, seed, 1, False)
    ratio = estimate.intervals().win_ratio
    lower, upper = log(np.array([ratio.lower, ratio.upper]))
    return Brief(point.log_win_ratio, lower, upper, point.separated)


def _resample(cohort: Cohort, estimator: Estimator, seed: int, replicates: range) -> list[Point | str]:
    """Each replicate without its fits, or why it failed."""
    outcomes: list[Point | str] = []
    for replicate in replicates:
        rng = stream(seed, 1, replicate)
        try:
            point = estimator(cohort.resample(rng), rng)
            outcomes.append(Point(point.tally, point.log_win_ratio, point.separated))
        except (InputError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error))
    return outcomes


def _awkward(outcomes: list[Point | str], logs: Floats) -> tuple[Resamples, list[str]]:
    total = len(outcomes)
    failures = [one.rstrip(".") for one in outcomes if isinstance(one, str)]
    counts = {
        "separated": sum(isinstance(one, Point) and one.separated for one in outcomes),
        "failed": len(failures),
        "infinite": int(np.isinf(logs).sum()),
        "undefined": int(np.isnan(logs).sum()),
    }
    messages = {
        "separated": "had a separated fit; their limiting curves were used",
        "failed": f"could not be fitted and are not in the intervals. The first: {''.join(failures[:1])}",
        "infinite": "had no wins or no losses; they are in the percentile interval, but not the standard error",
        "undefined": "decided no pair, and have no win ratio to put in its interval",
    }
    words = {kind: f"{count} of {total} resamples {messages[kind]}." for kind, count in counts.items() if count}
    remarks = [text if kind == "separated" else Caution(f"{kind}_draws", text) for kind, text in words.items()]
    if total < 200:
        text = f"{total} resamples are too few for a stable interval. Use 1,000 or more."
        remarks.append(Caution("few_resamples", text))
    return Resamples(replicates=total, **counts), remarks
