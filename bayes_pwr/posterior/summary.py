"""From an analysis's draws to its estimate."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, counted
from bayes_pwr.model_checks.all_checks import with_checks
from bayes_pwr.model_checks.remarks import model_remarks
from bayes_pwr.model_checks.robust_check import RobustCheck
from bayes_pwr.pairs.statistics import finite_sd, quantiles
from bayes_pwr.posterior import counted_twice, decomposition, reweighting, sparse_layers, synthesis
from bayes_pwr.posterior.analysis import ROBUSTNESS, Analysis
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.records import Remarks
from bayes_pwr.results.effects import effects_of
from bayes_pwr.results.estimate import Estimate, ModelUsed, nothing_decided
from bayes_pwr.results.evidence import Draws
from bayes_pwr.results.posterior_estimate import Contribution, PosteriorEstimate, Verdict
from bayes_pwr.results.wording import CONSERVATIVE
from bayes_pwr.running import child_seed
from bayes_pwr.trial.trial import Trial

# A layer's priors can do little when its model supplies less than this share of the decided pairs.
_LITTLE_MODELLED = 0.15


def summarise(trial: Trial, analysis: Analysis) -> PosteriorEstimate:
    """The estimate from an analysis's draws, with the checks of its sampler and of its models."""
    settings = analysis.settings
    fits = analysis.fits
    weighted = analysis.weigh()
    effects, effect_logs = effects_of(fits.values(), analysis.cohort)
    evidence = _evidence(analysis, weighted, effect_logs)
    if analysis.pseudo_subjects.per_arm and analysis.decides_no_pair:
        # An answer would hide what is usually a fault in the plan.
        raise nothing_decided(trial.reading.remarks)
    common = Estimate.of(trial, "bayes", evidence, "equal-tailed credible", analysis.estimand.keeps_observed)
    diagnostics, bad_fits = diagnose(analysis)
    win, loss = evidence.draws.of()
    favours = (win > loss).mean(axis=0) if common.interval else np.full(len(common.layers), np.nan)
    parts = zip(common.layers, favours, decomposition.observed_split(analysis), strict=True)
    layers = [Contribution(**layer.to_dict(), probability_favours_treatment=p, sources=s) for layer, p, s in parts]
    rule = settings.success
    verdict = None
    probabilities = [weighted.probability_above(r) for r in dict.fromkeys([1.0, float(rule.above) if rule else 1.0])]
    if not common.interval:
        probabilities = [found.replace(probability=np.nan, mc_error=np.nan) for found in probabilities]
    if rule is not None:
        found = probabilities[-1]
        verdict = Verdict(**dict(found), required=rule.probability, met=bool(found.probability > rule.probability))
    models = [ModelUsed.of(fit, priors=fit.priors, parameters=tuple(fit.reported())) for fit in fits.values()]
    estimate = PosteriorEstimate(
        **{name: getattr(common, name) for name in common.model_fields_set - {"layers", "remarks"}},
        layers=tuple(layers),
        remarks=Remarks.of([*bad_fits, *common.remarks.notes, *common.remarks.cautions]),
        working_models=tuple(models),
        effects=effects,
        diagnostics=diagnostics,
        probabilities=tuple(probabilities),
        success=verdict,
        variance=tuple(decomposition.variance_split(analysis, evidence.step_one)),
        prior=reweighting.describe(settings.prior, weighted, analysis.cohort.worth) if settings.prior else None,
        pseudo_subjects=sparse_layers.pseudo_subjects_used(analysis),
    )
    arguments = {"seed": settings.seed, "fit_on": settings.fit_on, "estimand": settings.estimand}
    arguments["pseudo_subjects"] = float(settings.pseudo_subjects)
    estimate = estimate.adding(_remarks(estimate, analysis), arguments | asdict(settings.sampling))
    seed = child_seed(settings.seed, ROBUSTNESS)
    flat = analysis.batch().log_win_ratio
    check = RobustCheck(
        settings.models, settings.fit_on, settings.history, seed, analysis.estimand, settings.robust_check
    )
    return with_checks(estimate, analysis.cohort, fits, check, float(quantiles(flat, (0.5,))[0]), finite_sd(flat))


def _evidence(analysis: Analysis, weighted: reweighting.Weighted, effects: Floats) -> Draws:
    chosen = weighted.resample()
    parameters = [values for fit in analysis.fits.values() for values in fit.reported().values()]
    informed = any(model.has_own_priors for model in analysis.settings.models)
    return Draws(
        draws=weighted.tally.select(chosen),
        log_win_ratio=weighted.log_ratio[chosen],
        step_one=decomposition.working_model_draws(analysis),
        flat_log_win_ratio=weighted.log_ratio,
        flat_weight=weighted.weights,
        parameters=np.column_stack(parameters)[chosen % weighted.batch_size] if parameters else np.empty(0),
        effects=effects[chosen % weighted.batch_size] if effects.size else effects,
        induced_prior=decomposition.induced_prior(analysis) if informed else np.empty(0),
    )


def _remarks(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[str]:
    verdict = estimate.success
    cohort = analysis.cohort
    if verdict and abs(verdict.probability - verdict.required) < 2 * verdict.mc_error:
        words = "The success rule's verdict is within two Monte Carlo errors of changing. Raise `draws`."
        yield Caution("close_verdict", words)
    yield from model_remarks(cohort, analysis.fits)
    if estimate.pseudo_subjects:
        yield from sparse_layers.where_they_matter(estimate.pseudo_subjects.layers)
    if np.isnan(analysis.widening):
        words = "The working models take subjects to be independent, and too few resamples of the clusters could be"
        yield Caution("few_clusters", f"{words} fitted to correct that. Intervals may be too narrow.")
    elif analysis.widening > 1:
        words = "The working models take subjects to be independent. To match a bootstrap of the clusters, the variance"
        yield f"{words} from sampling is multiplied by {analysis.widening:.2f}."
    if cohort.assumed.as_control[cohort.treated].any():
        yield CONSERVATIVE
    yield from analysis.estimand.notes(analysis.population)
    yield from _of_win_ratio_prior(estimate, analysis)
    yield from _of_model_priors(estimate, analysis)
    if undefined := int(np.isnan(estimate.evidence.log_win_ratio).sum()):
        words = "decided no pair, and have no win ratio to summarise."
        yield Caution("undefined_draws", f"{counted(undefined, 'draw')} {words}")
    if infinite := int(np.isinf(estimate.evidence.log_win_ratio).sum()):
        words = "had no wins or no losses; they are in the interval, but not the SD of the log."
        yield Caution("infinite_draws", f"{counted(infinite, 'draw')} {words}")


def _of_win_ratio_prior(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[Caution]:
    if (prior := estimate.prior) is None:
        return
    if prior.conflict_p < 0.05:
        words = f"under the prior, a result as extreme as this trial's has probability {prior.conflict_p:.2g}."
        remedy = "Report the flat-prior result beside it, and consider a robust mixture."
        yield Caution("prior_conflict", f"Prior-data conflict: {words} {remedy}")
    yield from counted_twice.warnings_of(prior, estimate.trial)
    if prior.synthesis:
        yield from synthesis.remarks_on(prior.synthesis, estimate)
    if prior.pareto_k > 0.7:
        words = f"The prior's importance weights have Pareto k = {prior.pareto_k:.2f}; tails are uncertain."
        yield Caution("uneven_weights", words)
    if any(model.priors.get(model.effect) for model in analysis.settings.models):
        words = "There are priors on both a treatment coefficient and the win ratio."
        yield Caution("prior_counted_twice", f"{words} If they come from one source, it is counted twice.")


def _of_model_priors(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[str]:
    routes = "A prior on the win ratio, or the standardised estimand, acts in full."
    sources = [layer.sources for layer in estimate.layers]
    modelled = np.array([both.win.modelled + both.loss.modelled for both in sources])
    decided = modelled.sum() + sum(both.win.observed + both.loss.observed for both in sources)
    for e, model in enumerate(analysis.settings.models):
        subject = f"The priors of layer '{analysis.cohort.endpoint_data[e].name}'"
        if model.has_own_priors and e not in analysis.fits:
            yield Caution("idle_prior", f"{subject} have no effect, since its model is not needed. {routes}")
        elif model.has_own_priors and analysis.estimand.keeps_observed:
            share = modelled[[rule.endpoint == e for rule in analysis.cohort.layers]].sum() / decided
            words = f"act only through unseen outcomes, which in that layer supply {share:.0%} of all decided pairs."
            if share < _LITTLE_MODELLED:
                yield Caution("idle_prior", f"{subject} can have little effect: they {words} {routes}")
            else:
                yield f"{subject} {words} {routes}"
