"""A result as titled tables of text."""

from collections.abc import Iterator
from math import isnan

from bayes_pwr.methods import TITLES, Comparison
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.records import Record
from bayes_pwr.report.arm_sections import of_arms
from bayes_pwr.report.further_sections import of_further
from bayes_pwr.report.look_sections import of_external, of_look, of_synthesis
from bayes_pwr.report.section import Section, of_trial
from bayes_pwr.results.intervals import PER_LAYER, TOTALS, Quantity, in_words
from bayes_pwr.results.posterior_estimate import Borrowing
from bayes_pwr.results.result import Result, as_printed
from bayes_pwr.results.warning_order import in_order
from bayes_pwr.results.wording import assumption, figure, percent, robust_estimate, verdict, with_interval

_MODELS = {"cox": "Cox", "weibull": "Weibull", "negative_binomial": "negative binomial"}
_LABELS = {"decided_share": "Share of decided pairs", "sampling": "Sampling of subjects"}


def label(name: str) -> str:
    """A quantity's name as a reader sees it."""
    return _LABELS.get(name, name.replace("_", " ").capitalize())


def verdict_of(result: Result) -> str | None:
    """The sentence on a posterior's success rule, if it has one."""
    return verdict(result.estimate.success) if isinstance(result, Posterior) and result.estimate.success else None


def warnings_of(result: Result) -> list[str]:
    """With those of its sensitivity analyses."""
    return [*in_order(result.remarks.cautions, (one for part in result.analyses for one in part.remarks.cautions))]


def of_result(result: Result) -> Iterator[tuple[str, Section]]:
    """Every section of a result, each with its name, in the order in which they are printed."""
    if isinstance(result, Interim):
        yield from of_look(result.estimate.interim)
    yield "totals", _totals(result)
    yield "layers", _layers(result)
    if result.estimate.strata:
        yield "strata", _strata(result)
    yield from of_further(result)
    yield from of_arms(result.estimate)
    yield from of_trial(result.estimate.trial)
    if result.estimate.effects:
        yield "effects", _effects(result)
    if isinstance(result, Posterior):
        yield "variance", _variance(result)
        if result.estimate.prior and result.intervals.prior:
            yield "prior", _win_ratio_prior(result.estimate.prior, result.intervals.prior.flat_win_ratio)
        if result.estimate.prior and result.estimate.prior.synthesis:
            yield "earlier_trials", of_synthesis(result.estimate.prior.synthesis)
        if result.estimate.external_comparison:
            yield "external", of_external(result.estimate, result.intervals)
        yield "model_priors", _model_priors(result)
        yield "diagnostics", _diagnostics(result)


def of_comparison(comparison: Comparison) -> Section:
    """Each method's win ratio, with the reasons of any that refused."""
    rows = []
    for name, result in comparison.items():
        ratio = as_printed(result).intervals.win_ratio
        rows.append([TITLES[name], result.estimate.interval or "-", with_interval(ratio), figure(ratio.log_sd, 3)])
    header = ["Method", "Interval", f"Win ratio ({in_words(result.intervals.level)})", "SD of log"]
    return Section("All methods", header, rows, list(comparison.refused.values()), text_columns=2)


def cell(source: Record, name: str) -> str:
    """One of a record's quantities with its interval, to the places that suit it."""
    return with_interval(getattr(source, name), 2 if name.endswith(("ratio", "odds")) else 3)


def _flat(posterior: Posterior) -> str:
    return " (flat prior)" if posterior.estimate.prior else ""


def _totals(result: Result) -> Section:
    estimate = result.estimate
    intervals = result.intervals
    lines = []
    if not isnan(intervals.win_ratio.log_sd):
        lines.append(f"SD of the log win ratio: {figure(intervals.win_ratio.log_sd, 3)}.")
    if estimate.bootstrap and intervals.bootstrap and not isnan(intervals.bootstrap.normal.lower):
        limits = f"{figure(intervals.bootstrap.normal.lower)} to {figure(intervals.bootstrap.normal.upper)}"
        lines.append(f"Normal interval on the log scale: {limits}, from {estimate.bootstrap.replicates:,} resamples.")
    lines += assumptions(result)
    if words := verdict_of(result):
        lines.append(words)
    header = f"Estimate ({in_words(intervals.level)} {estimate.interval} interval)" if estimate.interval else "Estimate"
    rows = [[label(name), cell(intervals, name)] for name in TOTALS]
    return Section(method_in_words(result), ["", header], rows, lines)


def assumptions(result: Result) -> list[str]:
    """Sentences on what was assumed after leaving, and on what more general models give."""
    estimate = result.estimate
    assumed = () if estimate.method == "classical" else estimate.trial.after_leaving
    return [
        *(f"After leaving: {assumption(one, len(estimate.layers))}." for one in assumed),
        *robust_estimate(estimate),
    ]


def method_in_words(result: Result) -> str:
    """The method with its working models and settings."""
    estimate = result.estimate
    models = dict.fromkeys(used.model for used in estimate.working_models)
    title = TITLES[estimate.method] + (f" ({'; '.join(models)})" if models else "")
    if estimate.settings.get("history"):
        title += ", with history"
    if (estimand := estimate.settings.get("estimand", "conditional")) != "conditional":
        title += f", {estimand} estimand"
    return title


def _layers(result: Result) -> Section:
    rows = [[label(name), *(cell(layer, name) for layer in result.intervals.layers)] for name in PER_LAYER]
    if isinstance(result, Posterior):
        layers = result.estimate.layers
        rows.append(["P(favours treatment)", *(percent(layer.probability_favours_treatment) for layer in layers)])
        for side in ("win", "loss"):
            splits = (getattr(layer.sources, side) for layer in layers)
            cells = (f"{split.observed:.3f} + {split.modelled:.3f}" for split in splits)
            rows.append([f"{label(side)}: observed + modelled{_flat(result)}", *cells])
    return Section("Layers", ["", *(layer.name for layer in result.estimate.layers)], rows)


def _strata(result: Result) -> Section:
    rows = []
    for stratum, found in zip(result.estimate.strata, result.intervals.strata, strict=True):
        cells = figure(stratum.weight, 3), cell(found, "win_ratio"), cell(found, "net_benefit")
        rows.append([stratum.name, f"{stratum.n.treatment} / {stratum.n.control}", *cells])
    return Section("Strata", ["", "Subjects", "Weight", "Win ratio", "Net benefit"], rows)


def _effects(result: Result) -> Section:
    estimate = result.estimate
    intervals = result.intervals
    rows = []
    for layer in dict.fromkeys(effect.layer for effect in estimate.effects):
        for total, found in zip(estimate.total_effects, intervals.total_effects, strict=True):
            if total.layer == layer:
                rows.append([layer, "treatment, total", total.measure, with_interval(found)])
        for effect, found in zip(estimate.effects, intervals.effects, strict=True):
            if effect.layer == layer and effect.start is None:
                given = estimate.given_for(effect)
                term = f"treatment, conditional on {', '.join(given)}" if given else effect.term
                rows.append([layer, term, effect.measure, with_interval(found)])
    lines = []
    if any(effect.start is not None for effect in estimate.effects):
        average = "; the table has its geometric mean up to the horizon" if isinstance(result, Posterior) else ""
        lines.append(f"The treatment's effect may change over time{average}.")
    if any(map(estimate.given_for, estimate.effects)):
        lines.append(
            "A conditional ratio compares subjects with the same record so far. It leaves out what the treatment does "
            "through that record, so it is not the treatment's effect, and may even point the other way."
        )
    if estimate.total_effects:
        models = " or ".join(dict.fromkeys(_MODELS[total.model] for total in estimate.total_effects))
        lines.append(f"A total is from a {models} model without history or priors, with a robust confidence interval.")
    return Section("What the working models learnt", ["Layer", "Term", "Measure", "Estimate"], rows, lines, 3)


def _variance(posterior: Posterior) -> Section:
    rows = [[label(row.source), "-" if isnan(row.share) else f"{row.share:.1%}"] for row in posterior.estimate.variance]
    assert posterior.intervals.working_model_uncertainty is not None
    moves = f"moves the plug-in over {with_interval(posterior.intervals.working_model_uncertainty)}"
    line = f"Working-model uncertainty alone {moves}; that is not a credible interval for the win ratio."
    return Section(f"Variance of the log win ratio{_flat(posterior)}", ["Source", "Share"], rows, [line])


def _diagnostics(posterior: Posterior) -> Section:
    rows = [
        [part.part, figure(part.r_hat, 3), figure(part.ess_bulk, 0), figure(part.ess_tail, 0), str(part.divergences)]
        for part in posterior.estimate.diagnostics.parts
    ]
    title = "Sampler checks: " + ("passed" if posterior.estimate.diagnostics.ok else "FAILED")
    return Section(title, ["", "R-hat", "Bulk ESS", "Tail ESS", "Divergences"], rows)


def _win_ratio_prior(prior: Borrowing, flat: Quantity) -> Section:
    header = ["Component", "Median", "Log SD", "Weight", "Posterior weight", "Conflict p"]
    rows = [[str(k), *(figure(value, 3) for _, value in part)] for k, part in enumerate(prior.components, 1)]
    if prior.synthesis and (many := prior.synthesis.components):
        parts = prior.components[:many]
        weights = sum(part.weight for part in parts), sum(part.posterior_weight for part in parts)
        median = figure(prior.synthesis.predicted_win_ratio.estimate, 3)
        rows = [
            ["Earlier trials", median, "-", *(figure(weight, 3) for weight in weights), "-"],
            *(["Vague", *row[1:]] for row in rows[many:]),
        ]
    lines = [
        f"The prior is worth about {prior.effective_subjects:,.0f} subjects; its prior-data conflict p is "
        f"{prior.conflict_p:.2g}. With a flat prior the win ratio is {with_interval(flat)}.",
        f"Importance weights: {prior.draws:,} draws are worth {prior.effective_draws:,.0f}; "
        f"Pareto k is {figure(prior.pareto_k)}.",
    ]
    return Section("Prior on the win ratio", header, rows, lines)


def _model_priors(posterior: Posterior) -> Section:
    users: dict[tuple[str, str], list[str]] = {}
    for used in posterior.estimate.working_models:
        for prior in used.priors.items():
            users.setdefault(prior, []).append(used.layer)
    lines = [] if posterior.estimate.prior else ["The prior on the log win ratio is flat."]
    if pseudo_subjects := posterior.estimate.pseudo_subjects:
        lines.append(f"Pseudo-subjects: {pseudo_subjects.in_words}.")
    if induced := posterior.intervals.induced_prior:
        lines.append(f"The working models' priors imply a win ratio of {with_interval(induced)}.")
    if without := posterior.intervals.without_priors:
        lines.append(f"Without any of the plan's priors, the win ratio is {with_interval(without)}.")
    rows = [[", ".join(names), *prior] for prior, names in users.items()]
    return Section("Priors of the working models", ["Layers", "Parameter", "Prior"], rows, lines, text_columns=3)
