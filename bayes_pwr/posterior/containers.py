"""Draws as ArviZ takes them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayes_pwr.errors import Caution, announce
from bayes_pwr.pairs.statistics import by_layer, overall
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.datasets import dataset
from bayes_pwr.posterior.layer_containers import LayerModel
from bayes_pwr.results.drivers import may_be_zero
from bayes_pwr.results.intervals import DEFAULT_LEVEL, Quantity
from bayes_pwr.results.posterior_estimate import PosteriorEstimate
from bayes_pwr.results.wording import figure
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.normal_scores import FlexibleScore
from bayes_pwr.working_models.shared_frailty.model import SharedFit


def win_statistics(estimate: PosteriorEstimate) -> dict[str, Any]:
    """The draws of an estimate, as a dataset for each of ArviZ's groups."""
    evidence = estimate.evidence
    chains = int(estimate.settings["chains"])
    groups = {"posterior": _posterior(estimate, chains)}
    if evidence.step_one.size:
        groups["working_model_uncertainty"] = dataset({"plugin_win_ratio": np.exp(evidence.step_one)}, chains=1)
    if evidence.parameters.size:
        groups["working_models"] = _parameters(estimate, chains)
    if evidence.induced_prior.size:
        groups["prior"] = dataset({"win_ratio": np.exp(evidence.induced_prior)}, chains=1)
    return groups


def _posterior(estimate: PosteriorEstimate, chains: int) -> Any:
    """The dataset of the win statistics: overall, by layer and by stratum."""
    draws = estimate.evidence.draws
    posterior = dataset(draws.summarised(overall), chains)

    of_layers = {f"layer_{name}": values for name, values in draws.summarised(by_layer).items()}
    net_benefit = Quantity.of(estimate.evidence.limits(overall, None, DEFAULT_LEVEL)["net_benefit"])
    if not estimate.interval or may_be_zero(net_benefit):
        del of_layers["layer_benefit_share"]
    layer_names = [layer.name for layer in estimate.layers]
    posterior.update(dataset(of_layers, chains, layer=layer_names))

    if estimate.evidence.in_favour.size:
        in_favour = estimate.evidence.in_favour
        posterior.update(dataset({"time_in_favour": in_favour.sum(axis=1)}, chains))
        of_every_layer = np.pad(in_favour, ((0, 0), (0, len(layer_names) - in_favour.shape[1])), constant_values=np.nan)
        posterior.update(dataset({"layer_time_in_favour": of_every_layer}, chains, layer=layer_names))

    if estimate.strata:
        of_strata = {"stratum_win_ratio": overall(draws.win, draws.loss, draws.layer_weights)["win_ratio"]}
        stratum_names = [stratum.name for stratum in estimate.strata]
        posterior.update(dataset(of_strata, chains, stratum=stratum_names))
    return posterior


def _parameters(estimate: PosteriorEstimate, chains: int) -> Any:
    """The dataset of every working model's parameters.

    Programs select them by name, so a conditional one is labelled beside its name.
    """
    conditions = _conditional_on(estimate)
    names = []
    labels = []
    for model in estimate.working_models:
        for parameter in model.parameters:
            names.append(f"{model.layer}: {parameter}")
            labels.append(conditions.get(model.layer, ""))
    values = dataset({"value": estimate.evidence.parameters}, chains, parameter=names)
    if not conditions:
        return values

    caution = " ".join(_conditional_in_words(estimate, layer) for layer in conditions)
    labelled = values.assign_coords(conditional_on=("parameter", labels))
    return labelled.assign_attrs(caution=caution)


def _conditional_on(estimate: PosteriorEstimate) -> dict[str, str]:
    """For each layer whose treatment effect is conditional on other layers, their names."""
    conditions = {}
    for effect in estimate.effects:
        other_layers = estimate.given_for(effect)
        if other_layers:
            conditions[effect.layer] = ", ".join(other_layers)
    return conditions


def _conditional_in_words(estimate: PosteriorEstimate, layer: str) -> str:
    other_layers = _conditional_on(estimate)[layer]
    text = f"The treatment's ratio in '{layer}' is conditional on {other_layers}."
    for total in estimate.total_effects:
        if total.layer == layer and np.isfinite(total.estimate):
            text += f" Its total {total.measure} is {figure(total.estimate)}; `effects()` has the interval."
    return text


def working_model(estimate: PosteriorEstimate, layer: LayerModel, requested: Iterable[str]) -> dict[str, Any]:
    """The groups of one layer's working model, with what a reader must know of them."""
    fit = layer.fit
    groups = layer.groups(requested)

    other_layers = _conditional_on(estimate).get(fit.name)
    if other_layers:
        for name, variable in groups["posterior"].items():
            variable.attrs["long_name"] = f"{name}, conditional on {other_layers}"

    caution = _not_comparable(fit, layer.analysis)
    if caution is not None:
        if other_layers:
            caution = Caution(caution.code, f"{caution} {_conditional_in_words(estimate, fit.name)}")
        announce(caution, callers_up=2)
        for group in groups.values():
            group.attrs["caution"] = str(caution)
    return groups


def _not_comparable(fit: Fit, analysis: Analysis) -> Caution | None:
    """A warning if the fit's log-likelihood is of other data than usual, which `az.compare` cannot tell."""
    if analysis.settings.history and len(analysis.cohort.endpoint_data) > 1:
        what = "is conditional on the other layers' records so far"
        others = "without `history`"
    elif isinstance(fit, SharedFit):
        what = "is of each subject's records in all the layers that share the frailty"
        others = "of this layer alone"
    elif isinstance(fit.model, FlexibleScore):
        what = "is of the score's ranks"
        others = "of the score's values"
    else:
        return None
    return Caution(
        "not_comparable",
        f"The log-likelihood of layer '{fit.name}' {what}. Comparing it with a fit {others}, as by az.compare, "
        "is meaningless. Compare like with like.",
    )
