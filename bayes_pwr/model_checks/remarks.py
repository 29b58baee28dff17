"""What a reader must be told about the working models, for the plug-in and the posterior alike."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime, Measurement, RecurrentEvents
from bayes_pwr.cohort.followed import Followed, measurement, processes
from bayes_pwr.errors import Caution, InputError, counted, listing, quoted
from bayes_pwr.pairs.statistics import Tally, overall
from bayes_pwr.prediction.estimand import Estimand
from bayes_pwr.prediction.history_training import history_terms
from bayes_pwr.prediction.independent import IndependentModels
from bayes_pwr.prediction.point import is_integrable, simulated
from bayes_pwr.prediction.predictor import Predictor, maximum_likelihood
from bayes_pwr.running import stream
from bayes_pwr.working_models.base import Fit, WorkingModel
from bayes_pwr.working_models.families.cox import Cox
from bayes_pwr.working_models.families.custom import CustomModel
from bayes_pwr.working_models.families.flexible import Flexible
from bayes_pwr.working_models.families.piecewise import Piecewise
from bayes_pwr.working_models.families.series import SeriesFit
from bayes_pwr.working_models.families.weibull import Weibull
from bayes_pwr.working_models.training import FIT_ON, select_training

_COMPLETIONS = 200
_MUCH_UNSEEN = 0.2


def model_remarks(cohort: Cohort, fits: Mapping[int, Fit]) -> Iterator[str]:
    """Notes and warnings on how the working models were fitted."""
    yield from _of_sampling_design(cohort) if fits else ()
    for rule in cohort.layers:
        if rule.last_common_visit:
            yield f"Layer '{rule.name}' is compared at one visit for all. Its `compare` is for the classical method."
    for e, endpoint in enumerate(cohort.endpoint_data):
        if e in fits:
            yield from _of_fit(cohort, fits[e])
        elif not len(cohort.status[e].coarsened):
            yield f"Layer '{endpoint.name}' has nothing censored or missing, so it needs no working model."
        elif endpoint.partner is not None and endpoint.partner in fits:
            yield f"Layer '{endpoint.name}' follows from the model of '{fits[endpoint.partner].name}'."


def _of_sampling_design(cohort: Cohort) -> Iterator[str]:
    if cohort.sampling_design.weights is not None:
        yield "The working models are fitted without the weights. List what those depend on under `covariates`."
    if cohort.sampling_design.matched:
        unseen = np.any([status.censored | status.missing for status in cohort.status], axis=0).mean()
        words = f"An unseen outcome, which {unseen:.0%} of subjects have, is predicted without its matched partners."
        words += " Where they are alike, that draws the win ratio towards 1."
        words += " List what they were matched on under `covariates`, and compare with the classical method."
        yield Caution("partners_unused", words) if unseen > _MUCH_UNSEEN else words


def with_a_plug_in(model: WorkingModel) -> WorkingModel:
    """A custom model has none, so a Weibull stands for it."""
    return Weibull() if isinstance(model, CustomModel) else model


def _of_fit(cohort: Cohort, fit: Fit) -> Iterator[str]:
    layer = f"Layer '{fit.name}'"
    training = fit.training
    endpoint = fit.training.endpoint_data
    if training.widened:
        cause = "in one arm, nobody with a value is free of higher-layer events"
        yield Caution("widened_fit", f"{layer}: {cause}, so its working model is fitted on everybody with a value.")
    if dropped := dict.fromkeys(name for part in fit.parts for name in part.training.dropped):
        cause = "being constant or collinear with the other terms among the subjects it is fitted on"
        yield Caution("dropped_terms", f"{layer}: {quoted(dropped)} left out of the working model, {cause}.")
    at_zero = int((endpoint.event_time == 0).sum()) if isinstance(endpoint, EventTime) else 0
    if at_zero and not isinstance(fit.model, Cox):
        when = f"at {cohort.span(training.zero_time)}, half the smallest positive time"
        yield f"{layer}: {counted(at_zero, 'event')} at time 0 entered the working model {when}, and was compared at 0."
    if isinstance(fit.model, CustomModel) and isinstance(endpoint, EventTime) and endpoint.in_window.any():
        words = "a custom model takes exact times, so each event entered it at the middle of its interval."
        yield Caution("midpoint_fit", f"{layer}: {words} Compare with the flexible model, which fits the intervals.")
    if isinstance(fit.model, Piecewise) and (unused := (fit.model.cuts or ())[len(fit.support) :]):
        yield f"{layer}: the cuts at {listing(map(cohort.span, unused))} lie past all follow-up and are unused."
    if fit.model.name == Flexible.name and isinstance(endpoint, RecurrentEvents) and endpoint.times is None:
        yield f"{layer} has totals without dates, which show no change over time, so its flexible rate is constant."
    for part in reversed(fit.parts):
        one_each = np.unique(part.training.rows, return_index=True)[1]
        width = part.training.x.shape[1]
        amount, noun = _information(part.training.endpoint_data.take(one_each))
        if amount < max(5, 2 * width):
            has = f"has {counted(amount, noun)} for {counted(width, 'coefficient')}"
            words = f"the working model of layer '{part.name}' {has}, so it predicts the unseen outcomes poorly."
            yield Caution("sparse_data", f"Sparse data: {words}")
            break


def _information(endpoint: EndpointData) -> tuple[int, str]:
    if isinstance(endpoint, EventTime | RecurrentEvents):
        return int((endpoint.event if isinstance(endpoint, EventTime) else endpoint.value).sum()), "event"
    if endpoint.kind == "continuous":
        return len(endpoint.value), "value"
    return int(len(endpoint.value) - np.unique(endpoint.value, return_counts=True)[1].max()), "minority value"


def history_remarks(cohort: Cohort, fits: Mapping[int, Fit]) -> Iterator[str]:
    """Notes and warnings on what the models with history could and could not learn."""
    if not any(fit.training.split for fit in fits.values()):
        return
    seen = Followed.of(cohort)
    endpoints = processes(cohort)
    sources = [e for p, e in enumerate(endpoints) if e not in cohort.terminal and seen.total[:, p].any()]
    for p, e in enumerate(endpoints):
        layer = f"Layer '{fits[e].name}'"
        training = fits[e].training
        if unlearnt := [fits[source].name for source in sources if source != e and source not in training.terms]:
            yield _unlearnt(layer, "its rate", unlearnt)
        if drawn := len(np.unique(training.episodes.owner[training.episodes.share < 1])):
            yield f"{layer} is fitted with drawn histories for {counted(drawn, 'subject')}, whose own are incomplete."
        if e in cohort.terminal and (proved := int((seen.until[:, p] < seen.alive).sum())):
            yield Caution(
                "taken_as_alive",
                f"{layer}: {counted(proved, 'subject')} whose follow-up in it ends early or is missing count as alive "
                "until their last record in any layer. If a score was carried forward, leave it empty; if other "
                "follow-up ended because they died, record that.",
            )
    for e, fit in fits.items():
        if isinstance(fit, SeriesFit):
            members = (fit.member(measurement(cohort, e).compared, arm) for arm in range(2))
            compared = [member.training.endpoint_data.covariates.names for member in members]
            names = (fits[source].name for source in sources)
            if unlearnt := [name for name in names if any(set(history_terms(name)).isdisjoint(t) for t in compared)]:
                yield _unlearnt(f"Layer '{fit.name}'", "it", unlearnt)


def _unlearnt(layer: str, what: str, sources: list[str]) -> Caution:
    words = f"the data do not show how {what} changes after {quoted(sources)}, so it is taken not to."
    return Caution("unlearnt_history", f"{layer}: {words}")


def other_fit_on(cohort: Cohort, fits: Mapping[int, Fit], fit_on: str) -> str | None:
    """The other choice, unless it fits every model on the same subjects."""
    other = "reached" if fit_on == "all" else "all"
    events = {e: fit for e, fit in fits.items() if not isinstance(fit.training.endpoint_data, Measurement)}
    same = all(len(select_training(cohort, e, other).rows) == len(fit.subjects) for e, fit in events.items())
    return None if same else other


def fit_on_warnings(
    cohort: Cohort, fits: Mapping[int, Fit], fit_on: str, log_sd: float, estimand: Estimand, integrated: Tally | None
) -> Iterator[Caution]:
    """Warn when the plug-ins under the two `fit_on` choices differ by over a quarter of the standard error."""
    models = {e: with_a_plug_in(fit.model) for e, fit in fits.items()}
    tallies = {} if integrated is None else {fit_on: integrated}
    try:
        if other_fit_on(cohort, fits, fit_on) is None:
            return
        for choice in [one for one in FIT_ON if one not in tallies]:
            predictor = IndependentModels(models, choice).fit(cohort, list(fits), maximum_likelihood)
            tallies[choice] = _point(predictor, estimand.population(cohort))
    except InputError as error:
        (other,) = set(FIT_ON) - {fit_on}
        yield Caution("fit_on_unchecked", f'The check against fit_on = "{other}" could not be made: {error}')
        return
    on_all, on_reached = (float(tallies[choice].log_win_ratio) for choice in FIT_ON)
    if abs(on_all - on_reached) > (log_sd if np.isfinite(log_sd) else rough_log_sd(cohort, tallies[fit_on])) / 4:
        ratios = f'{np.exp(on_all):.3f} with fit_on = "all" and {np.exp(on_reached):.3f} with fit_on = "reached"'
        words = f"The {estimand.plug_in} win ratio is {ratios}, more than a quarter of a standard error apart."
        remedy = 'The layers may be strongly dependent, which biases "all"; report both.'
        yield Caution("fit_on_differs", f"{words} {remedy}")


def _point(predictor: Predictor, population: Cohort) -> Tally:
    if is_integrable(predictor, population):
        return predictor.expected(population)
    # Both choices get one random stream, so that most of the simulation error cancels.
    return simulated(predictor, population, _COMPLETIONS, stream(0)).tally


def rough_log_sd(cohort: Cohort, tally: Tally) -> float:
    """The large-sample SD of a log win ratio near 1, which depends on the sizes and ties alone."""
    tie = float(overall(*tally.of())["tie"])
    return float(np.sqrt(4 * (1 + tie) / (3 * max(1 - tie, 1e-12)) * (1 / cohort.sizes.sum(axis=0)).sum()))
