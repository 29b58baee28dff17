"""The answer under other working models, and under their stacked mixture."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Ints
from bayes_pwr.errors import InputError, UnsupportedError, require_choice
from bayes_pwr.inference import model_checks
from bayes_pwr.inference import record as records
from bayes_pwr.inference.analysis import STACKING, Analysis, Settings
from bayes_pwr.inference.bayes import weigh
from bayes_pwr.inference.diagnostics import diagnose
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.result import TOTALS, announce
from bayes_pwr.inference.reweighting import ConflictError, Weighted, reweight
from bayes_pwr.pairs.statistics import Tally, concatenate, overall
from bayes_pwr.running import stream, track
from bayes_pwr.sensitivity.loo import compare_fits
from bayes_pwr.sensitivity.result import Sensitivity, outcome, verdicts_of
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working.base import Fit
from bayes_pwr.working.families import FAMILIES, assign
from bayes_pwr.working.sample import select_sample

Variants = Mapping[str, Mapping[str, Any]]
_MAIN, _STACKED = "main analysis", "stacked"


def vary_models(posterior: Posterior, variants: Variants | None = None) -> Sensitivity:
    """Refit under each named variant: a mapping with any of `model`, `covariates` and `fit_on`.

    The default variants are the other families, no covariates, and the other `fit_on`. The tables are
    "models", "loo" (per layer, with stacking weights) and "stacked" (the stacked posterior's summary).
    """
    main, rule = verdicts_of(posterior)
    variants = default_variants(main) if variants is None else variants
    if taken := {_MAIN, _STACKED} & set(variants):
        raise InputError(f"A variant cannot be called '{taken.pop()}'. Rename it.")
    changed = {name: _changed(main, changes) for name, changes in variants.items()}
    analyses, weighted, notes, warnings = {_MAIN: main}, {_MAIN: weigh(main)}, [], []
    for name, (trial, settings) in track(changed.items(), len(changed), main.settings.label("Other working models")):
        faults = []
        try:
            analysis = analyses[name] = Analysis.sample(trial, settings)
            faults = diagnose(analysis)[1] + model_checks.remarks(analysis.data, analysis.fits)[1]
            weighted[name] = weigh(analysis)
        except UnsupportedError:
            raise
        except InputError as error:
            faults.append(f"{error} Its row is left empty.")
        warnings += [f"Variant '{name}': {fault}" for fault in faults if fault not in posterior.warnings]
    if not main.fits:
        notes.append("Nothing is censored or missing, so the working models play no part.")
    if any(model.has_own_priors for model in main.settings.models):
        notes.append("A variant leaves out any prior on a parameter that its model lacks.")

    candidates = {e: _distinct({name: analysis.fits[e] for name, analysis in analyses.items()}) for e in main.fits}
    loo = {e: compare_fits(fits) for e, fits in candidates.items()}
    loo_rows = [{"layer": main.data.outcomes[e].name} | row for e, rows in loo.items() for row in rows]
    if any(row["high_pareto_k"] for row in loo_rows):
        notes.append("Some subjects have a Pareto k above 0.7, which makes those LOO scores optimistic.")
    try:
        stacked = weighted[_STACKED] = _stack(main, candidates, {e: [r["weight"] for r in loo[e]] for e in loo})
        summary = records.from_draws(main.data.sizes, stacked.tally.select(stacked.resample()))(overall, None)
    except ConflictError as error:
        summary = dict.fromkeys(TOTALS, np.full(3, np.nan))
        warnings.append(f"The stacked posterior: {error} Its row is left empty.")
    rows = [{"variant": name} | outcome(weighted.get(name), rule) for name in (_MAIN, *variants, _STACKED)]
    tables = {
        "models": pd.DataFrame(rows),
        "loo": pd.DataFrame(loo_rows),
        "stacked": pd.DataFrame(
            [(k, *v) for k, v in summary.items()], columns=["quantity", "estimate", "lower", "upper"]
        ),
    }
    result = Sensitivity("models", tables, rule, notes, warnings)
    announce(result.warnings)
    return result


def default_variants(main: Analysis) -> dict[str, dict[str, Any]]:
    variants: dict[str, dict[str, Any]] = {}
    for name in ("weibull", "piecewise", "normal", "student_t"):
        family = FAMILIES[name]
        others = {
            fit.sample.name: fit.model.as_family(family)
            for fit in main.fits.values()
            if family.kinds == fit.model.kinds and family.label != fit.model.label
        }
        if others:
            variants[name] = {"model": others}
    if any(fit.sample.x.shape[1] > 1 for fit in main.fits.values()):
        variants["no covariates"] = {"covariates": []}
    other = "reached" if main.settings.fit_on == "all" else "all"
    try:
        if any(len(select_sample(main.data, e, other).rows) != len(fit.sample.rows) for e, fit in main.fits.items()):
            variants[f"fit_on = {other}"] = {"fit_on": other}
    except InputError:
        pass  # The main analysis already warns that this choice cannot be fitted.
    return variants


def _changed(main: Analysis, changes: Mapping[str, Any]) -> tuple[Trial, Settings]:
    for key in changes:
        require_choice("A variant's key", key, ("model", "covariates", "fit_on"))
    trial, models = main.trial, assign(main.data, changes.get("model"), main.settings.models)
    if "covariates" in changes:
        trial = trial._with_covariates(changes["covariates"])
        models = tuple(
            replace(
                model,
                covariate_effects={k: v for k, v in model.covariate_effects.items() if k in o.covariates.names},
            )
            for model, o in zip(models, trial._data.outcomes, strict=True)
        )
    fit_on = changes.get("fit_on", main.settings.fit_on)
    return trial, replace(main.settings, models=models, fit_on=fit_on, progress=False)


def _distinct(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """Without the variants that leave this layer's model as an earlier one has it."""
    seen, kept = [], {}
    for name, fit in fits.items():
        identity = (fit.model, fit.sample.covariates.names, len(fit.sample.rows))
        if identity not in seen:
            seen.append(identity)
            kept[name] = fit
    return kept


def _stack(main: Analysis, candidates: Mapping[int, Mapping[str, Fit]], weights: Mapping[int, list[float]]) -> Weighted:
    """Each draw takes each layer from a model chosen by that layer's stacking weights."""
    if not candidates:
        return weigh(main)
    total, rng = main.settings.sampling.total, stream(main.settings.seed, STACKING)
    choices = np.column_stack([rng.choice(len(weights[e]), total, p=weights[e]) for e in candidates])
    mixtures: list[tuple[Analysis, Ints]] = []
    for choice in np.unique(choices, axis=0):
        fits = {e: list(candidates[e].values())[m] for e, m in zip(candidates, choice, strict=True)}
        seed = int(rng.integers(2**31))
        analysis = replace(main, fits=fits, settings=replace(main.settings, seed=seed, progress=False))
        mixtures.append((analysis, np.flatnonzero((choices == choice).all(axis=1))))
    order = np.argsort(np.concatenate([draws for _, draws in mixtures]))

    def batch(number: int) -> Tally:
        return concatenate([analysis.draw(draws, number)[0] for analysis, draws in mixtures]).select(order)

    return reweight(batch, main.data.sizes, main.settings.sampling.chains, main.settings.prior)
