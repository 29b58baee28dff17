"""The posterior again: without its adjustment, and in each subgroup."""

from dataclasses import replace
from functools import partial

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution
from bayes_pwr.model_checks.remarks import model_remarks
from bayes_pwr.pairs.statistics import finite_sd
from bayes_pwr.posterior.analysis import SUBGROUPS, Analysis, Settings
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.sparse_layers import pseudo_subjects_used, where_they_matter
from bayes_pwr.results.posterior_estimate import PosteriorEstimate
from bayes_pwr.running import child_seed
from bayes_pwr.secondary_analyses import LogRatio, with_adjustment, with_subgroups
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.training import select_training


def with_secondary_analyses(estimate: PosteriorEstimate, trial: Trial, analysis: Analysis) -> PosteriorEstimate:
    """The estimate with what `adjust` gained, and with each subgroup's own posterior."""
    settings = analysis.settings
    if trial.cohort.sampling_design.adjust is not None:
        unadjusted = LogRatio.of_draws(analysis.assuming(trial.cohort.unadjusted).batch().log_win_ratio)
        estimate = with_adjustment(estimate, finite_sd(analysis.batch().log_win_ratio), unadjusted)
    if trial.alone.subgroups and settings.prior:
        estimate = estimate.adding(["Subgroups have a flat prior on the win ratio, not the whole trial's."])
    if trial.alone.subgroups and trial.alone is not trial:
        estimate = estimate.adding(["Subgroups have no external controls."])
    trial = trial.alone
    if trial.subgroups and any(fit.model.has_own_priors for fit in analysis.fits.values()):
        estimate = estimate.adding(
            ["Each subgroup's working models have the whole trial's priors, which draw them together."]
        )
    return with_subgroups(estimate, trial, partial(of_subgroup, settings), settings.progress)


def of_subgroup(settings: Settings, subgroup: Cohort, key: int) -> LogRatio:
    """With working models of its own: the whole trial's would hand its unseen outcomes the common effect."""
    models = tuple(for_part(model, subgroup, e, settings.fit_on) for e, model in enumerate(settings.models))
    own = replace(settings, models=models, prior=None, progress=False, seed=child_seed(settings.seed, SUBGROUPS, key))
    analysis = replace(Analysis.fit(subgroup, own), rerun=True).mixed_well()
    remarks = model_remarks(subgroup, analysis.fits)
    sparse = [one for one in remarks if isinstance(one, Caution) and one.code == "sparse_data"]
    sparse += where_they_matter([pseudo_subjects_used(analysis).overall])
    return LogRatio.of_draws(analysis.batch().log_win_ratio)._replace(warnings=(*diagnose(analysis)[1], *sparse))


def for_part(model: WorkingModel, subgroup: Cohort, e: int, fit_on: str) -> WorkingModel:
    """Without the priors on covariates that do not vary in it, such as the one that defines it."""
    if not model.covariate_effects or e not in subgroup.modelled:
        return model
    dropped = select_training(subgroup, e, fit_on).dropped
    return replace(
        model, covariate_effects={k: prior for k, prior in model.covariate_effects.items() if k not in dropped}
    )
