"""What external controls did to a posterior, and how they compare with the randomised ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.sampling_design import SamplingDesign
from bayes_pwr.errors import Caution, InputError, quoted
from bayes_pwr.pairs.statistics import exceeds
from bayes_pwr.posterior.analysis import EXTERNAL, Analysis, Settings
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.reruns import for_part
from bayes_pwr.results.posterior_estimate import Difference, ExternalComparison, PosteriorEstimate
from bayes_pwr.running import child_seed
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.base import WorkingModel

_CONFLICT = 0.05
# In SDs of a covariate.
_LARGE_DIFFERENCE = 0.5


def with_external(estimate: PosteriorEstimate, trial: Trial, analysis: Analysis) -> PosteriorEstimate:
    """The estimate with the trial's own, and with the comparison of its two sets of controls, if it has two."""
    if estimate.trial.external is None:
        return estimate
    settings = replace(analysis.settings, progress=False)
    pooled = trial.at_discount(1.0).cohort
    logs = np.full((2, settings.sampling.total), np.nan)
    remarks: list[str] = []
    for k, place in enumerate(("Randomised against external controls", "The trial alone")):
        try:
            if k == 0:
                rerun = _between_controls(pooled, settings)
            else:
                rerun = Analysis.fit(trial.alone.cohort, settings, analysis.runs)
            rerun = replace(rerun, rerun=True).mixed_well()
            weighted = rerun.weigh()
            logs[k] = weighted.log_ratio[weighted.resample()]
            faults = diagnose(rerun)[1]
        except InputError as error:
            faults = [Caution("rerun_refused", str(error))]
        remarks += [fault.within(place) for fault in faults]
    found = ExternalComparison(conflict_p=_two_sided(logs[0]), covariates=tuple(_differences(pooled)))
    evidence = replace(estimate.evidence, external_logs=logs)
    return estimate.adding([*remarks, *_warnings(found, logs[0])], external_comparison=found, evidence=evidence)


def _between_controls(pooled: Cohort, settings: Settings) -> Analysis:
    """The randomised controls in the place of the treated, with nothing known of an effect."""
    assert pooled.sampling_design.external is not None
    alike = replace(pooled, dropout_assumptions=None, sampling_design=SamplingDesign(pooled.sampling_design.pooling))
    cohort = replace(alike, treated=~pooled.sampling_design.external).subgroup(~pooled.treated)
    models = tuple(
        for_part(_without_effect_prior(model), cohort, e, settings.fit_on) for e, model in enumerate(settings.models)
    )
    return Analysis.fit(cohort, replace(settings, models=models, prior=None, seed=child_seed(settings.seed, EXTERNAL)))


def _without_effect_prior(model: WorkingModel) -> WorkingModel:
    none: dict[str, Any] = {model.effect: None} if model.priors.get(model.effect) else {}
    return replace(model, **none)


def _two_sided(logs: Floats) -> float:
    if not len(logs := logs[~np.isnan(logs)]):
        return np.nan
    return float(np.clip(2 * (1 - max(exceeds(logs, 1).mean(), exceeds(-logs, 1).mean())), 1 / len(logs), 1))


def _differences(pooled: Cohort) -> Iterator[Difference]:
    external = pooled.sampling_design.external
    assert external is not None
    columns = {
        name: values
        for covariates in (endpoint.covariates for endpoint in pooled.endpoint_data)
        for name, values, by_arm in zip(covariates.names, covariates.values.T, covariates.by_arm, strict=True)
        if not by_arm and np.ptp(values)
    }
    for name, values in columns.items():
        spread = np.sqrt((values[external].var() + values[~external].var()) / 2)
        gap = values[external].mean() - values[~external].mean()
        yield Difference(term=name, standardised=gap / spread if spread > 1e-12 else np.copysign(np.inf, gap))


def _warnings(found: ExternalComparison, logs: Floats) -> Iterator[Caution]:
    if found.conflict_p < _CONFLICT:
        worse = np.nanmedian(logs) > 0
        words = f"The external controls fare {'worse' if worse else 'better'} than the randomised ones"
        effect = f"Borrowing them {'flatters' if worse else 'understates'} the treatment. Report the trial alone too."
        yield Caution("external_conflict", f"{words} (p = {found.conflict_p:.2g}). {effect}")
    if terms := [one.term for one in found.covariates if abs(one.standardised) > _LARGE_DIFFERENCE]:
        words = f"The external controls differ from the randomised subjects by over half an SD in {quoted(terms)}."
        yield Caution(
            "unlike_external", f"{words} Nothing corrects for that. Check the units, or narrow them by `where`."
        )
