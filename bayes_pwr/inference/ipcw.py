"""The inverse-probability-of-censoring weighted win ratio."""

import numpy as np

from bayes_pwr.arrays import Floats, Ints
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
    scorer, shares = Scorer.of(cases), np.zeros((2, data.n_strata, len(data.layers)))
    for stratum, treated, control in paired_strata(cases):
        shares[:, stratum] = _outlived(cases, scorer, control, treated), _outlived(cases, scorer, treated, control)
    return Estimate.of(data, Tally(*orient(rules_of(data), shares[0], shares[1])))


def _outlived(cases: TrialData, scorer: Scorer, earlier: Ints, later: Ints) -> Floats:
    """Per layer, the weighted share of pairs that are decided by an event in the arm `earlier`."""
    first, censored = cases.outcomes[0], cases.status[0].censored
    own_curve, other_curve = (KaplanMeier.fit(first.value[arm], censored[arm]) for arm in (earlier, later))
    time = scorer.bar[:, earlier].T
    dead = np.isfinite(cases.stop[later])
    if first.terminal and not (np.isfinite(time) & (time > first.value[earlier, None])).any():
        # Then a first-layer death settles its pairs before any later event can.
        dead &= np.isinf(first.event_time()[later])
    # An opponent who died before the event had to be followed only until death. Those with one such
    # chance of being followed are scored together.
    at_death = np.where(dead, other_curve.before(cases.stop[later]), 0.0)
    total = np.zeros(time.shape)
    for level in np.unique(at_death):
        opponents = later[at_death == level]
        below = scorer.shares(earlier, opponents)[1] * (len(opponents) / len(later))
        uncensored = own_curve.before(time) * np.maximum(other_curve.before(time), level)
        if (below[uncensored == 0] > 0).any():
            raise InputError(
                "IPCW has no weight for an event after all of an arm's first-layer follow-up. Use an earlier horizon."
            )
        total += np.divide(below, uncensored, out=below, where=below > 0)
    return total.mean(axis=0)
