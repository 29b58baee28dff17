"""What a posterior borrows: the trial alone, each source with its worth and conflict, and the result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, InputError
from bayes_pwr.pairs.statistics import probability_above
from bayes_pwr.posterior import normal_theory
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.external import comparisons_of
from bayes_pwr.posterior.priors_in_force import PriorsInForce
from bayes_pwr.results.account import Account, Chance, SourceUsed
from bayes_pwr.results.posterior_estimate import ExternalComparison, PosteriorEstimate
from bayes_pwr.results.success_rule import SuccessRule
from bayes_pwr.trial.trial import Trial

_ALONE = "The trial alone"
_ONLY_FOR_THE_WIN_RATIO = (
    "A prior's type I error, and the bias that would undo a single arm's success, are worked out only for a rule on "
    "the win ratio alone. `simulate` gives this rule's error rates."
)
# On the log scale. No win ratio is biased by more, and the search ends this near to the answer.
_MOST_BIAS = 50.0
_CLOSE_ENOUGH = 1e-6


class _Alone(NamedTuple):
    """Draws of the log win ratio without any external controls. They are NaN if there is no such analysis."""

    under_priors: Floats
    flat: Floats  # also without the plan's priors, on win ratios or on working models
    faults: list[Caution]


def with_account(estimate: PosteriorEstimate, trial: Trial, analysis: Analysis) -> PosteriorEstimate:
    """The estimate with an account of what it borrows, if that is anything."""
    evidence = estimate.evidence
    sources = list(_priors(estimate))
    source_logs = [np.full(len(evidence.log_win_ratio), np.nan)] * len(sources)
    if estimate.trial.external:
        comparisons = list(comparisons_of(trial, analysis))
        alone = _without_external_controls(trial, analysis)
        first = comparisons[0]
        estimate = estimate.adding(
            [*(remark for comparison in comparisons for remark in comparison.remarks), *alone.faults],
            external_comparison=ExternalComparison(conflict_p=first.used.conflict_p, covariates=first.covariates),
        )
        sources = [*(comparison.used for comparison in comparisons), *sources]
        source_logs = [*(comparison.logs for comparison in comparisons), *source_logs]
        evidence = replace(evidence, external_logs=np.stack([first.logs, alone.under_priors]), alone_logs=alone.flat)
    elif evidence.default_prior_logs.size:
        evidence = replace(evidence, alone_logs=evidence.default_prior_logs)
    elif sources:
        evidence = replace(evidence, alone_logs=analysis.batch().log_win_ratio)
    else:
        return estimate

    planned = analysis.settings.success or SuccessRule()
    rule = planned if planned.is_on_the_win_ratio else SuccessRule()
    account = Account(
        above=rule.above,
        trial_alone=Chance(probability=_share_above(evidence.alone_logs, rule) if estimate.interval else np.nan),
        sources=tuple(sources),
        result=Chance(probability=estimate.probabilities[-1].probability),
    )
    if planned.is_on_the_win_ratio_alone:
        if analysis.priors:
            account = account.replace(type_i_error=_type_i_error(analysis, rule))
        if trial.cohort.is_single_arm:
            account = account.replace(undoing_bias=_undoing_bias(analysis, rule))
    elif analysis.priors or trial.cohort.is_single_arm:
        estimate = estimate.adding([_ONLY_FOR_THE_WIN_RATIO])
    return estimate.adding(borrowing=account, evidence=replace(evidence, source_logs=np.stack(source_logs)))


def _priors(estimate: PosteriorEstimate) -> Iterator[SourceUsed]:
    if estimate.prior:
        worth = estimate.prior.effective_subjects
        conflict_p = estimate.prior.conflict_p
        yield SourceUsed(name="Prior on the win ratio", kind="win_ratio_prior", worth=worth, conflict_p=conflict_p)
    for layer, prior in estimate.layer_priors.items():
        name = f"Prior on '{layer}'"
        yield SourceUsed(name=name, kind="layer_prior", worth=prior.effective_subjects, conflict_p=prior.conflict_p)
    if estimate.evidence.default_prior_logs.size:
        yield SourceUsed(
            name="Priors of the working models", kind="working_model_priors", worth=np.nan, conflict_p=np.nan
        )


def _without_external_controls(trial: Trial, analysis: Analysis) -> _Alone:
    under_priors = flat = np.full(analysis.settings.sampling.total, np.nan)
    if trial.cohort.is_single_arm:
        return _Alone(under_priors, flat, [])
    try:
        alone = analysis.refitted(trial.alone.cohort)
        _, faults = diagnose(alone)
        if any(alone.settings.models[e].has_own_priors for e in alone.fits):
            default_models = tuple(model.without_own_priors() for model in alone.settings.models)
            flat = alone.refitted(alone.cohort, models=default_models).batch().log_win_ratio
        else:
            flat = alone.batch().log_win_ratio
        weighted = alone.weigh()
        under_priors = weighted.log_ratio[weighted.resample()]
    except InputError as error:
        faults = [Caution("rerun_refused", str(error))]
    return _Alone(under_priors, flat, [fault.within(_ALONE) for fault in faults])


def _share_above(logs: Floats, rule: SuccessRule) -> float:
    if np.isnan(logs).all():
        return np.nan
    return probability_above(logs, np.full(len(logs), 1 / len(logs)), rule.above)


def _type_i_error(analysis: Analysis, rule: SuccessRule) -> float:
    """By normal theory, with the covariance that this trial's draws have under flat priors."""
    priors = analysis.priors
    logs = priors.log_ratios(analysis.batch())
    covariance = np.atleast_2d(np.cov(logs[np.isfinite(logs).all(axis=1)].T))
    return normal_theory.type_i_error(priors.by_statistic, covariance, rule.above, rule.probability)


def _undoing_bias(analysis: Analysis, rule: SuccessRule) -> float:
    """The factor by which the data would have to overstate every win ratio for the rule to fail; NaN if it does."""
    priors: PriorsInForce = analysis.priors
    logs = priors.log_ratios(analysis.weigh().tally)

    def is_met(log_bias: float) -> bool:
        weights = softmax(priors.log_weights(logs - log_bias))
        return probability_above(logs[:, 0] - log_bias, weights, rule.above) > rule.probability

    if not is_met(0.0):
        return np.nan
    if is_met(_MOST_BIAS):
        return np.inf
    met, undone = 0.0, _MOST_BIAS
    while undone - met > _CLOSE_ENOUGH:
        middle = (met + undone) / 2
        if is_met(middle):
            met = middle
        else:
            undone = middle
    return float(np.exp(undone))
