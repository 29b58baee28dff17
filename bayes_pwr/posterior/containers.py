"""Draws as ArviZ takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, InputError, announce, quoted
from bayes_pwr.pairs.statistics import by_layer, overall
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.results.posterior_estimate import PosteriorEstimate
from bayes_pwr.results.wording import figure
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.normal_scores import FlexibleScore


def win_statistics(estimate: PosteriorEstimate) -> dict[str, Any]:
    """Datasets by ArviZ's group."""
    evidence = estimate.evidence
    chains = int(estimate.settings["chains"])
    posterior = _dataset(overall(*evidence.draws.of()), chains)
    layers = {f"layer_{name}": values for name, values in by_layer(*evidence.draws.of()).items()}
    posterior.update(_dataset(layers, chains, layer=[layer.name for layer in estimate.layers]))
    if estimate.strata:
        ratios = {"stratum_win_ratio": overall(evidence.draws.win, evidence.draws.loss)["win_ratio"]}
        posterior.update(_dataset(ratios, chains, stratum=[stratum.name for stratum in estimate.strata]))
    step_one = _dataset({"plugin_win_ratio": np.exp(evidence.step_one)}, 1)
    groups = {"posterior": posterior, "working_model_uncertainty": step_one}
    if evidence.parameters.size:
        groups["working_models"] = _parameters(estimate, chains)
    if evidence.induced_prior.size:
        groups["prior"] = _dataset({"win_ratio": np.exp(evidence.induced_prior)}, 1)
    return groups


def _parameters(estimate: PosteriorEstimate, chains: int) -> Any:
    """Every working model's. Programs select them by name, so a conditional one is labelled beside its name."""
    models = estimate.working_models
    given = _conditional_on(estimate)
    names = [f"{model.layer}: {name}" for model in models for name in model.parameters]
    dataset = _dataset({"value": estimate.evidence.parameters}, chains, parameter=names)
    if not given:
        return dataset
    labels = [given.get(model.layer, "") for model in models for _ in model.parameters]
    caution = " ".join(_conditional_in_words(estimate, layer) for layer in given)
    return dataset.assign_coords(conditional_on=("parameter", labels)).assign_attrs(caution=caution)


def _conditional_on(estimate: PosteriorEstimate) -> dict[str, str]:
    """For each layer whose treatment effect is conditional on other layers, their names."""
    given = ((effect.layer, estimate.given_for(effect)) for effect in estimate.effects)
    return {layer: ", ".join(others) for layer, others in given if others}


def _conditional_in_words(estimate: PosteriorEstimate, layer: str) -> str:
    words = f"The treatment's ratio in '{layer}' is conditional on {_conditional_on(estimate)[layer]}."
    for total in estimate.total_effects:
        if total.layer == layer and np.isfinite(total.estimate):
            words += f" Its total {total.measure} is {figure(total.estimate)}; `effects()` has the interval."
    return words


def working_model(estimate: PosteriorEstimate, analysis: Analysis, layer: str, subject_ids: Any) -> dict[str, Any]:
    """The groups of one layer's working model, as ArviZ takes them."""
    fit = analysis.fits.get(analysis.cohort.endpoint_of(layer))
    chains = analysis.settings.sampling.chains
    if fit is None:
        modelled = quoted(fit.name for fit in analysis.fits.values()) or "none"
        raise InputError(f"Layer '{layer}' needed no working model of its own. The layers that have one: {modelled}.")
    # A slash would name a subgroup.
    parameters = {name.replace("/", "∕"): values for name, values in fit.reported().items()}
    log_likelihood = {"outcome": fit.log_likelihood(np.arange(len(fit.subjects)))}
    groups = {
        "posterior": _dataset(parameters, chains),
        "sample_stats": _dataset({name: values.ravel() for name, values in fit.sampler.items()}, chains),
        "log_likelihood": _dataset(log_likelihood, chains, subject=np.asarray(subject_ids[fit.subjects])),
    }
    given = _conditional_on(estimate).get(fit.name)
    for name, variable in groups["posterior"].items() if given else ():
        variable.attrs["long_name"] = f"{name}, conditional on {given}"
    if caution := _not_comparable(fit, analysis):
        if given:
            caution = Caution(caution.code, f"{caution} {_conditional_in_words(estimate, fit.name)}")
        announce(caution, callers_up=2)
        for dataset in groups.values():
            dataset.attrs["caution"] = str(caution)
    return groups


def _not_comparable(fit: Fit, analysis: Analysis) -> Caution | None:
    """`az.compare` cannot tell that two log-likelihoods are of different things."""
    if analysis.settings.history and len(analysis.cohort.endpoint_data) > 1:
        what = "is conditional on the other layers' records so far"
        others = "without `history`"
    elif isinstance(fit.model, FlexibleScore):
        what = "is of the score's ranks"
        others = "of the score's values"
    else:
        return None
    words = f"The log-likelihood of layer '{fit.name}' {what}. Comparing it with a fit {others}, as by az.compare,"
    return Caution("not_comparable", f"{words} is meaningless. Compare like with like.")


def _dataset(named: Mapping[str, Floats], chains: int, **labels: Any) -> Any:
    """From arrays (draws, ...) with chains one after another. `labels` name their other axes."""
    import xarray

    dims = ("chain", "draw", *labels)
    shaped = {name: (dims, values.reshape(chains, -1, *values.shape[1:]).copy()) for name, values in named.items()}
    draws = len(next(iter(named.values()))) // chains
    return xarray.Dataset(shaped, coords={"chain": range(chains), "draw": range(draws), **labels})
