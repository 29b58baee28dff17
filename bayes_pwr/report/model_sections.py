"""The working models, their priors and the sampler's checks, as titled tables of text."""

from math import isnan

from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.report.quantity_words import label
from bayes_pwr.report.section import Section
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import figure, flat_prior_mark, with_interval

_MODEL_TITLES = {"cox": "Cox", "weibull": "Weibull", "negative_binomial": "negative binomial"}


def of_effects(result: Result) -> Section:
    """The hazard and rate ratios that the working models found, layer by layer."""
    layers = dict.fromkeys(effect.layer for effect in result.estimate.effects)
    rows = []
    for layer in layers:
        rows += _effect_rows(result, layer)
    header = ["Layer", "Term", "Measure", "Estimate"]
    return Section("What the working models learnt", header, rows, _remarks_on_effects(result), text_columns=3)


def _effect_rows(result: Result, layer: str) -> list[list[str]]:
    """One layer's total effect, if it has one, and then its ratios over the whole of follow-up."""
    estimate = result.estimate
    intervals = result.intervals
    rows = []
    for total, ratio in zip(estimate.total_effects, intervals.total_effects, strict=True):
        if total.layer == layer:
            rows.append([layer, "treatment, total", total.measure, with_interval(ratio)])
    for effect, ratio in zip(estimate.effects, intervals.effects, strict=True):
        if effect.layer == layer and effect.start is None:
            term = effect.term
            given = estimate.given_for(effect)
            if given:
                term = f"treatment, conditional on {', '.join(given)}"
            rows.append([layer, term, effect.measure, with_interval(ratio)])
    return rows


def _remarks_on_effects(result: Result) -> list[str]:
    estimate = result.estimate
    lines = []
    if any(effect.start is not None for effect in estimate.effects):
        line = "The treatment's effect may change over time"
        if isinstance(result, Posterior):
            line += "; the table has its geometric mean up to the horizon"
        lines.append(f"{line}.")
    if estimate.settings.get("shared_frailty"):
        lines.append("A ratio that is conditional on the frailty compares subjects who are equally frail.")
    elif any(estimate.given_for(effect) for effect in estimate.effects):
        lines.append(
            "A conditional ratio compares subjects with the same record so far. It leaves out what the treatment does "
            "through that record, so it is not the treatment's effect, and may even point the other way."
        )
    if estimate.total_effects:
        distinct_models = dict.fromkeys(_MODEL_TITLES[total.model] for total in estimate.total_effects)
        models = " or ".join(distinct_models)
        lines.append(f"A total is from a {models} model without history or priors, with a robust confidence interval.")
    return lines


def of_variance(posterior: Posterior) -> Section:
    """The share of the log win ratio's variance that comes from each source."""
    rows = []
    for part in posterior.estimate.variance:
        share = "-" if isnan(part.share) else f"{part.share:.1%}"
        rows.append([label(part.source), share])

    plugin_range = posterior.intervals.working_model_uncertainty
    if plugin_range is None:
        line = "Another model drew the unobserved outcomes, and the part of its parameters counts with theirs."
    else:
        line = (
            f"Working-model uncertainty alone moves the plug-in over {with_interval(plugin_range)}; "
            "that is not a credible interval for the win ratio."
        )
    title = f"Variance of the log win ratio{flat_prior_mark(posterior.estimate)}"
    return Section(title, ["Source", "Share"], rows, [line])


def of_priors(posterior: Posterior) -> Section:
    """Each prior of the working models, with the layers that share it."""
    estimate = posterior.estimate
    intervals = posterior.intervals
    layers_by_prior: dict[tuple[str, str], list[str]] = {}
    for model in estimate.working_models:
        for parameter, prior in model.priors.items():
            layers_by_prior.setdefault((parameter, prior), []).append(model.layer)
    rows = [[", ".join(layers), parameter, prior] for (parameter, prior), layers in layers_by_prior.items()]

    lines = []
    if not (estimate.prior or estimate.layer_priors):
        lines.append("The prior on the log win ratio is flat.")
    if estimate.pseudo_subjects:
        lines.append(f"Pseudo-subjects: {estimate.pseudo_subjects.in_words}.")
    if intervals.induced_prior:
        lines.append(f"The working models' priors imply a win ratio of {with_interval(intervals.induced_prior)}.")
    if intervals.without_priors:
        lines.append(f"Without any of the plan's priors, the win ratio is {with_interval(intervals.without_priors)}.")
    return Section("Priors of the working models", ["Layers", "Parameter", "Prior"], rows, lines, text_columns=3)


def of_diagnostics(posterior: Posterior) -> Section:
    """The sampler's checks of each working model and of the win ratio."""
    diagnostics = posterior.estimate.diagnostics
    rows = [
        [part.part, figure(part.r_hat, 3), figure(part.ess_bulk, 0), figure(part.ess_tail, 0), str(part.divergences)]
        for part in diagnostics.parts
    ]
    lines = []
    completions = posterior.estimate.completions
    if completions:
        lines.append(
            f"The draws share {completions.number:,} completions, which these figures do not allow for. That leaves a "
            f"Monte Carlo error of {figure(completions.log_mc_error, 3)} in the log win ratio."
        )
    outcome = "passed" if diagnostics.ok else "FAILED"
    return Section(f"Sampler checks: {outcome}", ["", "R-hat", "Bulk ESS", "Tail ESS", "Divergences"], rows, lines)
