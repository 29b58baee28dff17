"""The inverse-probability-of-censoring weighted win ratio."""

import numpy as np

from bayes_pwr.errors import InputError, UnsupportedError, counted
from bayes_pwr.inference import exactness
from bayes_pwr.inference.bootstrap import DEFAULT_REPLICATES, Estimate, Estimator, estimate_with_bootstrap
from bayes_pwr.inference.classical import Scorer
from bayes_pwr.inference.kaplan_meier import KaplanMeier
from bayes_pwr.inference.result import Result, announce
from bayes_pwr.inference.scoring import paired_strata, rules_of
from bayes_pwr.pairs.rule import orient
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.trial.data import TrialData
from bayes_pwr.trial.trial import Trial, data_of


def ipcw(
    trial: Trial,
    *,
    bootstrap: int = DEFAULT_REPLICATES,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
) -> Result:
    """Each decided pair weighted by 1 / (G1 G0) just before its deciding time, where G is an arm's
    Kaplan-Meier curve of first-layer censoring. Subjects with a missing layer are left out."""
    data = data_of(trial)
    estimator = ipcw_estimator(data)
    _, record, arrays = estimate_with_bootstrap(trial, "ipcw", estimator, bootstrap, seed, workers, progress)
    if incomplete := int(np.any([status.missing for status in data.status], axis=0).sum()):
        record["warnings"].append(
            f"IPCW uses complete cases: {counted(incomplete, 'subject')} with a missing layer left out."
        )
    if record["win"]["estimate"] + record["loss"]["estimate"] > 1 + 1e-9:
        record["warnings"].append("The weighted wins and losses exceed 1, so the tie probability is shown as 0.")
    result = Result(record, arrays)
    announce(result.warnings)
    return result


def require_time_layers(data: TrialData, method: str) -> None:
    for outcome in data.outcomes:
        if outcome.kind != "time":
            raise UnsupportedError(
                f"The {method} method cannot do the {outcome.kind} layer '{outcome.name}'. "
                "The bayes and classical methods can."
            )
    exactness.require_horizon(data, method)


def ipcw_estimator(data: TrialData) -> Estimator:
    require_time_layers(data, "ipcw")
    for layer in data.layers:
        if layer.margin:
            raise UnsupportedError(
                f"The ipcw method cannot do the margin of layer '{layer.name}'. The bayes and classical methods can."
            )
    return _estimate


def _estimate(data: TrialData, rng: np.random.Generator) -> Estimate:
    incomplete = np.any([status.missing for status in data.status], axis=0)
    cases = data.take(np.flatnonzero(~incomplete)) if incomplete.any() else data
    if ((cases.sizes.min(axis=1) == 0) & (data.sizes.min(axis=1) > 0)).any():
        raise InputError("IPCW uses complete cases, and an arm has none. Use the bayes or classical method.")
    first, scorer = cases.outcomes[0], Scorer.of(cases)
    assert first.event is not None
    shares = np.zeros((2, data.n_strata, len(data.layers)))
    for stratum, *arms in paired_strata(cases):
        curves = [KaplanMeier.fit(first.value[arm], ~first.event[arm]) for arm in arms]
        # A pair is decided at the earlier event, which belongs to the subject who is below.
        for side, (earlier, later) in enumerate((arms[::-1], arms)):
            time = scorer.bar[:, earlier].T
            uncensored = curves[0].before(time) * curves[1].before(time)
            below = scorer.shares(earlier, later)[1]
            if (below[uncensored == 0] > 0).any():
                raise InputError(
                    "IPCW has no weight for an event after all of an arm's first-layer follow-up. "
                    "Use an earlier horizon."
                )
            shares[side, stratum] = np.divide(below, uncensored, out=below, where=below > 0).mean(axis=0)
    return Estimate.of(data, Tally(*orient(rules_of(data), shares[0], shares[1])))
