"""From an analysis's draws to its estimate."""

from dataclasses import asdict

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.model_checks.all_checks import with_checks
from bayes_pwr.model_checks.robust_check import RobustCheck
from bayes_pwr.pairs.statistics import finite_sd, quantiles
from bayes_pwr.posterior import decomposition, reweighting, sparse_layers
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.from_priors import FromPriors
from bayes_pwr.posterior.remarks import remarks_on
from bayes_pwr.posterior.settings import ROBUSTNESS
from bayes_pwr.posterior.verdict import verdict_on
from bayes_pwr.records import Remarks
from bayes_pwr.results.effects import effects_of
from bayes_pwr.results.estimate import Estimate, ModelUsed, nothing_decided
from bayes_pwr.results.evidence import Draws
from bayes_pwr.results.posterior_estimate import Contribution, PosteriorEstimate, Probability
from bayes_pwr.results.success_rule import SuccessRule
from bayes_pwr.running import child_seed
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.shared_frailty.model import sharing_of


def summarise(trial: Trial, analysis: Analysis) -> PosteriorEstimate:
    """The estimate from an analysis's draws, with the checks of its sampler and of its models."""
    settings = analysis.settings
    # A mixture's working models, and all that describes them, are those of its likeliest case.
    shown = analysis.likeliest
    fits = shown.fits.values()
    weighted = analysis.weigh()
    effects, effect_logs = effects_of(fits, shown.cohort)
    evidence = _evidence(shown, weighted, effect_logs)
    if shown.pseudo_subjects.per_arm and shown.decides_no_pair:
        # An answer would hide what is usually a fault in the plan.
        raise nothing_decided(trial.reading.remarks)

    # What the estimate of every method has.
    common = Estimate.of(trial, "bayes", evidence, "equal-tailed credible", analysis.estimand.keeps_observed)
    common_fields = {name: getattr(common, name) for name in common.model_fields_set - {"layers", "remarks"}}

    priors = analysis.priors
    diagnostics, bad_fits = diagnose(analysis)
    layers = _contributions(common, evidence, shown)
    probabilities = _probabilities(weighted, settings.success, has_interval=bool(common.interval))
    models = tuple(ModelUsed.of(fit, priors=fit.priors, parameters=tuple(fit.reported())) for fit in fits)
    if shown.joint is not None:
        models += (ModelUsed.of_joint(shown.joint),)
    estimate = PosteriorEstimate(
        **common_fields,
        layers=layers,
        remarks=Remarks.of([*bad_fits, *common.remarks.notes, *common.remarks.cautions]),
        working_models=models,
        effects=effects,
        diagnostics=diagnostics,
        probabilities=probabilities,
        success=verdict_on(weighted, analysis.conditions, bool(common.interval)) if settings.success else None,
        variance=tuple(decomposition.variance_split(shown, evidence.step_one)),
        prior=reweighting.describe(priors, 0, weighted, analysis.worth) if priors.overall else None,
        pseudo_subjects=sparse_layers.pseudo_subjects_used(shown),
    )
    if priors.by_layer:
        places = enumerate(priors.by_layer, start=1)
        described = {layer: reweighting.describe(priors, k, weighted, analysis.worth) for k, layer in places}
        estimate = estimate.replace(layer_priors=described)
    reported_settings = {
        "seed": settings.seed,
        "fit_on": settings.fit_on,
        "estimand": settings.estimand,
        "pseudo_subjects": float(settings.pseudo_subjects),
        **asdict(settings.sampling),
    }
    if settings.shared_frailty:
        reported_settings["shared_frailty"] = True
    estimate = estimate.adding(remarks_on(estimate, analysis), reported_settings)
    return _with_model_checks(estimate, shown)


def _evidence(analysis: Analysis, weighted: reweighting.Weighted, effects: Floats) -> Draws:
    """The draws that an estimate keeps: a batch of equal weight, and the weighted ones that it was chosen from."""
    chosen = weighted.resample()
    # Every batch reuses the same draws of the parameters.
    parameter_draws = chosen % weighted.batch_size
    columns: list[Floats] = []
    for fit in analysis.fits.values():
        columns.extend(fit.reported().values())
    if analysis.joint is not None:
        columns.extend(analysis.joint.reported().values())
    parameters = np.column_stack(columns)[parameter_draws] if columns else np.empty(0)
    if effects.size:
        effects = effects[parameter_draws]

    step_one = decomposition.working_model_draws(analysis)
    induced_prior = np.empty(0)
    # Completions have no priors to draw from.
    has_all_priors = analysis.joint is not None or not analysis.cohort.n_completions
    if has_all_priors and any(model.has_own_priors for model in analysis.settings.models):
        induced_prior = FromPriors.of(analysis.cohort, analysis.settings).tally().log_win_ratio
    return Draws(
        draws=weighted.tally.select(chosen),
        log_win_ratio=weighted.log_ratio[chosen],
        step_one=step_one,
        flat_log_win_ratio=weighted.log_ratio,
        flat_weight=weighted.weights,
        parameters=parameters,
        effects=effects,
        induced_prior=induced_prior,
    )


def _contributions(common: Estimate, evidence: Draws, analysis: Analysis) -> tuple[Contribution, ...]:
    """Each layer, with the probability that it favours treatment and the sources of its wins and losses."""
    win, loss = evidence.draws.of()  # (draws, layers)
    favours_treatment = np.full(len(common.layers), np.nan)
    if common.interval:
        favours_treatment = (win > loss).mean(axis=0)
    by_layer = zip(common.layers, favours_treatment, decomposition.observed_split(analysis), strict=True)
    return tuple(
        Contribution(**layer.to_dict(), probability_favours_treatment=probability, sources=sources)
        for layer, probability, sources in by_layer
    )


def _probabilities(
    weighted: reweighting.Weighted, rule: SuccessRule | None, has_interval: bool
) -> tuple[Probability, ...]:
    """P(win ratio > 1), and then the same for the success rule's win ratio, if that is another."""
    ratios = [1.0]
    if rule is not None and rule.is_on_the_win_ratio and float(rule.above) != 1.0:
        ratios.append(float(rule.above))
    probabilities = tuple(weighted.probability_above(ratio) for ratio in ratios)
    if has_interval:
        return probabilities
    return tuple(probability.replace(probability=np.nan, mc_error=np.nan) for probability in probabilities)


def _with_model_checks(estimate: PosteriorEstimate, analysis: Analysis) -> PosteriorEstimate:
    """The estimate with the checks of its working models, which are set against the flat-prior posterior."""
    settings = analysis.settings
    check = RobustCheck(
        models=settings.models,
        fit_on=settings.fit_on,
        history=settings.history,
        seed=child_seed(settings.seed, ROBUSTNESS),
        estimand=analysis.estimand,
        wanted=settings.robust_check,
        shared_frailty=sharing_of(analysis.fits) is not None,
    )
    flat_logs = analysis.batch().log_win_ratio
    median = float(quantiles(flat_logs, (0.5,))[0])
    return with_checks(estimate, analysis.cohort, analysis.fits, check, median, finite_sd(flat_logs))
