"""Several earlier trials as one prior: the predictive distribution of a new trial's log win ratio.

Given the SD between trials that distribution is normal, so a Gauss rule for the SD's posterior makes it a short
mixture (Golub and Welsch 1969, Mathematics of Computation 23, 221-230).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, InputError, quoted, require_number
from bayes_pwr.posterior.counted_twice import same_trial
from bayes_pwr.results.intervals import DEFAULT_LEVEL, Quantity, median_and_tails, normal_limits, require_level
from bayes_pwr.results.look import InterimEstimate
from bayes_pwr.results.posterior_estimate import EarlierTrial, PosteriorEstimate, Synthesis
from bayes_pwr.results.result import Result
from bayes_pwr.results.shrinkage import Shrinkage

Earlier = Result | Mapping[str, Any] | Sequence[float]
# The fewest components are taken whose density is within this share of the whole quadrature's, over its middle 99.9%.
_TOLERANCE = 0.005
_MOST_COMPONENTS = 16
# An estimate this many standard errors from its interval's middle suggests a typing error.
_OFF_CENTRE = 0.5


def synthesise(trials: Sequence[Earlier], heterogeneity: float) -> tuple[list[tuple[float, float, float]], Synthesis]:
    """The components (median, log SD, weight), and what they came from."""
    require_number("`heterogeneity`", heterogeneity, above=0)
    if not isinstance(trials, list | tuple) or not trials:
        raise InputError("`trials` must list at least one earlier trial.")
    earlier = [_read(trial, f"trial {k}") for k, trial in enumerate(trials, 1)]
    for k, one in enumerate(earlier):
        for other in earlier[:k]:
            if same_trial(one, other):
                raise InputError(f"'{other.name}' and '{one.name}' are results of the same data. Keep one.")
    logs, errors = np.array([(math.log(one.estimate), one.log_sd) for one in earlier]).T
    model = Shrinkage.of(logs, errors, heterogeneity)
    tails = median_and_tails(DEFAULT_LEVEL)
    new = model.of_a_new_effect()
    mean, sd, weight = _shortened(new)
    found = Synthesis(
        trials=tuple(earlier), heterogeneity=heterogeneity, components=len(mean),
        between_trial_sd=Quantity.of(model.quantiles_of_spread(tails)),
        predicted_win_ratio=Quantity.of(np.exp(new.quantiles(0, tails))),
    )  # fmt: skip
    return list(zip(np.exp(mean).tolist(), sd.tolist(), weight.tolist(), strict=True)), found


def log_sd_of(name: str, estimate: Any, lower: Any, upper: Any, level: float = DEFAULT_LEVEL) -> float:
    """The SD of an earlier trial's log win ratio, from the width of its interval."""
    require_number(f"{name}'s lower limit", lower, above=0)
    require_number(f"{name}'s estimate", estimate, above=lower)
    require_number(f"{name}'s upper limit", upper, above=estimate)
    require_level(level)
    return math.log(upper / lower) / (2 * normal_limits(level)[1])


def remarks_on(synthesis: Synthesis, estimate: PosteriorEstimate) -> Iterator[Caution]:
    """Of a saved result more is known than its numbers."""
    own = [layer.name for layer in estimate.layers], estimate.trial.horizon
    for one in synthesis.trials:
        if one.layers and (list(one.layers), one.horizon) != own:
            horizon = "no horizon" if one.horizon is None else f"the horizon {one.horizon:.5g}"
            words = f"The earlier '{one.name}' compared {quoted(one.layers)} with {horizon}, unlike this trial."
            yield Caution("unlike_trial", f"{words} A win ratio depends on both; let `heterogeneity` allow for that.")
        if one.unfinished:
            words = f"The earlier '{one.name}' is a look at an unfinished trial."
            yield Caution("prior_counted_twice", f"{words} Remove it if this trial or another has its subjects.")
        if one.bad_fit:
            yield Caution("unlike_trial", f"The earlier '{one.name}' failed its sampler's checks. Fit it again.")
        if abs(math.log(one.lower * one.upper / one.estimate**2)) / 2 > _OFF_CENTRE * one.log_sd:
            words = f"The earlier '{one.name}' has its estimate far from the middle of its interval, on the log scale."
            yield Caution("unlike_trial", f"{words} It is taken to be normal there. Check its three numbers.")


def _read(trial: Earlier, name: str) -> EarlierTrial:
    given: dict[str, Any] = {}
    if isinstance(trial, Result):
        given = {"result": trial}
    elif isinstance(trial, Mapping):
        given = dict(trial)
    elif isinstance(trial, list | tuple) and len(trial) == 3:
        given = dict(zip(("estimate", "lower", "upper"), trial, strict=True))
    name = str(given.pop("name", name))
    if given.keys() == {"result"} and isinstance(given["result"], Result):
        return _of_result(given["result"], name)
    if given.keys() - {"level"} != {"estimate", "lower", "upper"}:
        raise InputError(f"The earlier '{name}' needs either a `result`, or an `estimate`, `lower` and `upper`.")
    return EarlierTrial(name=name, log_sd=log_sd_of(f"The earlier '{name}'", **given), **given)


def _of_result(result: Result, name: str) -> EarlierTrial:
    """Without what it borrowed, which may be among the other trials."""
    estimate = result.estimate
    intervals = result.intervals
    ratio = intervals.prior.flat_win_ratio if intervals.prior else intervals.win_ratio
    if estimate.trial.external and estimate.trial.external.discount:
        raise InputError(f"The earlier '{name}' has external controls. Give the result of its trial alone.")
    if not (estimate.interval and 0 < ratio.lower < ratio.upper < math.inf and ratio.log_sd > 0):
        raise InputError(f"The earlier '{name}' has no finite interval, so its precision is unknown. Give it one.")
    return EarlierTrial(
        name=name, **dict(ratio), level=intervals.level, data_hash=estimate.trial.data_hash,
        layers=tuple(layer.name for layer in estimate.layers), horizon=estimate.trial.horizon,
        fingerprints=estimate.trial.fingerprints, bad_fit="bad_fit" in estimate.remarks.warning_codes,
        unfinished=isinstance(estimate, InterimEstimate) or estimate.trial.cutoff is not None,
    )  # fmt: skip


def _shortened(new: Shrinkage) -> tuple[Floats, Floats, Floats]:
    mean, log_sd = new.means[0], np.log(new.sds[0])
    low, high = new.quantiles(0, (0.0005, 0.9995))
    points = np.linspace(low, high, 401)[:, None]

    def density(mean: Floats, sd: Floats, weight: Floats) -> Floats:
        return np.exp(-(((points - mean) / sd) ** 2) / 2) @ (weight / sd)

    whole = density(mean, new.sds[0], new.weight)
    # Lanczos's recurrence, in which each vector is made orthogonal to all before it.
    basis = np.sqrt(new.weight)[:, None]
    while True:
        nodes, vectors = np.linalg.eigh(basis.T @ (log_sd[:, None] * basis))
        short = np.interp(nodes, log_sd, mean), np.exp(nodes), np.maximum(vectors[0] ** 2, 1e-12)
        if len(nodes) == _MOST_COMPONENTS or np.abs(density(*short) / whole - 1).max() < _TOLERANCE:
            return short
        basis = np.linalg.qr(np.column_stack([basis, log_sd * basis[:, -1]]))[0].astype(float)
