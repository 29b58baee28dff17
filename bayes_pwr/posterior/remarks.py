"""The notes and warnings that go with a posterior."""

from collections.abc import Iterator

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, counted, quoted
from bayes_pwr.model_checks.remarks import model_remarks
from bayes_pwr.posterior import counted_twice, sparse_layers, synthesis
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.results.posterior_estimate import Borrowing, PosteriorEstimate, Verdict
from bayes_pwr.results.wording import CONSERVATIVE

# A layer's priors can do little when its model supplies less than this share of the decided pairs.
_LITTLE_MODELLED = 0.15
_CONFLICT = 0.05
_MOST_PARETO_K = 0.7


def remarks_on(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[str]:
    """The notes and warnings on a posterior, in the order in which they are shown."""
    verdict = estimate.success
    cohort = analysis.cohort
    if verdict and _is_close(verdict):
        remedy = "Give more completions." if cohort.n_completions and not analysis.joint else "Raise `draws`."
        yield Caution(
            "close_verdict", f"The success rule's verdict is within two Monte Carlo errors of changing. {remedy}"
        )
    shown = analysis.likeliest
    yield from model_remarks(shown.cohort, shown.fits)
    yield from _of_mixture(analysis)
    if estimate.pseudo_subjects:
        yield from sparse_layers.where_they_matter(estimate.pseudo_subjects.layers)
    yield from _of_widening(shown.widening)
    if cohort.assumed.as_control[cohort.treated].any():
        yield CONSERVATIVE
    yield from analysis.estimand.notes(analysis.population)
    yield from _of_win_ratio_prior(estimate, analysis)
    yield from _of_layer_priors(estimate)
    yield from _of_model_priors(estimate, shown)
    yield from _of_draws_not_finite(estimate.evidence.log_win_ratio)


def _is_close(verdict: Verdict) -> bool:
    """Whether the weakest condition, by its Monte Carlo error, could be on the other side."""
    leads = [(one.probability - one.required) / one.mc_error for one in (verdict, *verdict.also)]
    return abs(min(leads)) < 2


def _of_mixture(analysis: Analysis) -> Iterator[str]:
    """A note on whose working models are shown, where they depend on which robust sources are borrowed."""
    if analysis.mixture is None:
        return
    left_out = analysis.mixture.cases[analysis.mixture.likeliest].left_out
    names = [analysis.cohort.sampling_design.sources[number - 1].name for number in left_out]
    case = "with the external controls"
    if left_out:
        case = f"without {quoted(names)}" if all(names) else "without the external controls"
    yield (
        "The posterior is a mixture of analyses that borrow and do not. The working models, their checks, and the "
        f"splits of the variance and of each layer's pairs are those of the likeliest, which is the one {case}."
    )


def _of_widening(widening: float) -> Iterator[str]:
    if np.isnan(widening):
        yield Caution(
            "few_clusters",
            "The working models take subjects to be independent, and too few resamples of the clusters could be "
            "fitted to correct that. Intervals may be too narrow.",
        )
    elif widening > 1:
        yield (
            "The working models take subjects to be independent. To match a bootstrap of the clusters, the variance "
            f"from sampling is multiplied by {widening:.2f}."
        )


def _of_win_ratio_prior(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[Caution]:
    prior = estimate.prior
    if prior is None:
        return
    yield from _of_any_prior(prior, estimate)
    if any(model.priors.get(model.effect) for model in analysis.settings.models):
        yield Caution(
            "prior_counted_twice",
            "There are priors on both a treatment coefficient and the win ratio. "
            "If they come from one source, it is counted twice.",
        )


def _of_layer_priors(estimate: PosteriorEstimate) -> Iterator[Caution]:
    for layer, prior in estimate.layer_priors.items():
        for caution in _of_any_prior(prior, estimate):
            yield caution.within(f"The prior on '{layer}'")
    if estimate.layer_priors and estimate.prior:
        yield Caution(
            "prior_counted_twice",
            "There are priors on both a layer's win ratio and the whole hierarchy's, which includes that layer. "
            "If they come from one source, it is counted twice.",
        )


def _of_any_prior(prior: Borrowing, estimate: PosteriorEstimate) -> Iterator[Caution]:
    if prior.conflict_p < _CONFLICT:
        yield Caution(
            "prior_conflict",
            "Prior-data conflict: under the prior, a result as extreme as this trial's has probability "
            f"{prior.conflict_p:.2g}. Report the flat-prior result beside it, and consider a robust mixture.",
        )
    yield from counted_twice.warnings_of(prior, estimate.trial)
    if prior.synthesis:
        yield from synthesis.remarks_on(prior.synthesis, estimate)
    if prior.pareto_k > _MOST_PARETO_K:
        yield Caution(
            "uneven_weights",
            f"The prior's importance weights have Pareto k = {prior.pareto_k:.2f}; tails are uncertain.",
        )


def _of_model_priors(estimate: PosteriorEstimate, analysis: Analysis) -> Iterator[str]:
    """How much the plan's own priors on each working model can do."""
    alternatives = "A prior on the win ratio, of the whole hierarchy or of this layer, acts in full."
    for e, model in enumerate(analysis.settings.models):
        if not model.has_own_priors:
            continue
        subject = f"The priors of layer '{analysis.cohort.endpoint_data[e].name}'"
        if e not in analysis.fits:
            yield Caution("idle_prior", f"{subject} have no effect, since its model is not needed. {alternatives}")
        elif analysis.estimand.keeps_observed:
            share = _modelled_share(estimate, analysis, e)
            reach = f"act only through unseen outcomes, which in that layer supply {share:.0%} of all decided pairs."
            if share < _LITTLE_MODELLED:
                yield Caution("idle_prior", f"{subject} can have little effect: they {reach} {alternatives}")
            else:
                yield f"{subject} {reach} {alternatives}"


def _modelled_share(estimate: PosteriorEstimate, analysis: Analysis, endpoint: int) -> float:
    """The share of all decided pairs that the models supply in the layers of one endpoint."""
    by_layer = [layer.sources for layer in estimate.layers]
    modelled = np.array([sources.win.modelled + sources.loss.modelled for sources in by_layer])
    observed = sum(sources.win.observed + sources.loss.observed for sources in by_layer)
    decided = modelled.sum() + observed
    compares_endpoint = [rule.endpoint == endpoint for rule in analysis.cohort.layers]
    return modelled[compares_endpoint].sum() / decided


def _of_draws_not_finite(log_win_ratio: Floats) -> Iterator[Caution]:
    undefined = int(np.isnan(log_win_ratio).sum())
    if undefined:
        yield Caution(
            "undefined_draws", f"{counted(undefined, 'draw')} decided no pair, and have no win ratio to summarise."
        )
    infinite = int(np.isinf(log_win_ratio).sum())
    if infinite:
        yield Caution(
            "infinite_draws",
            f"{counted(infinite, 'draw')} had no wins or no losses; "
            "they are in the interval, but not the SD of the log.",
        )
