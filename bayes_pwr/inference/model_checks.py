"""What a reader must be told about the working models, for the plug-in and the posterior alike."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_pwr.errors import InputError, counted, listing, quoted
from bayes_pwr.inference import exactness
from bayes_pwr.inference.unseen import Unseen, follows_count
from bayes_pwr.pairs.statistics import Tally, overall
from bayes_pwr.running import stream
from bayes_pwr.trial.data import MEASURED, TrialData
from bayes_pwr.working.base import Fit, WorkingModel
from bayes_pwr.working.cox import Cox
from bayes_pwr.working.piecewise import Piecewise
from bayes_pwr.working.sample import select_sample

FIT_ON = ("all", "reached")
_COMPLETIONS = 200


def maximise_all(
    data: TrialData, models: Sequence[WorkingModel], endpoints: Sequence[int], fit_on: str
) -> dict[int, Fit]:
    return {e: models[e].maximise(select_sample(data, e, fit_on)) for e in endpoints}


def describe_models(data: TrialData, fits: Mapping[int, Fit]) -> list[dict[str, object]]:
    return [
        {
            "layer": data.outcomes[e].name,
            "model": fit.model.label,
            "covariates": list(fit.sample.covariates.names[1:]),
            "subjects": len(fit.sample.rows),
        }
        for e, fit in fits.items()
    ]


def remarks(data: TrialData, fits: Mapping[int, Fit]) -> tuple[list[str], list[str]]:
    notes, warnings = [], []
    for e, outcome in enumerate(data.outcomes):
        layer = f"Layer '{outcome.name}'"
        if e not in fits:
            if outcome.first_of is not None and follows_count(data, e) and len(data.status[e].coarsened):
                notes.append(f"{layer} follows from the model of '{data.outcomes[outcome.first_of].name}'.")
            elif not len(data.status[e].coarsened):
                notes.append(f"{layer} has nothing censored or missing, so it needs no working model.")
            continue
        sample, model = fits[e].sample, fits[e].model
        if sample.widened:
            warnings.append(
                f"{layer}: in one arm, nobody with a value is free of higher-layer events, so its working model "
                "is fitted on everybody with a value."
            )
        if sample.dropped:
            warnings.append(
                f"{layer}: {quoted(sample.dropped)} left out of the working model, being constant or collinear "
                "with the other terms among the subjects it is fitted on."
            )
        if (at_zero := int(sample.event[sample.value == 0].sum())) and not isinstance(model, Cox):
            notes.append(
                f"{layer}: {counted(at_zero, 'event')} at time 0 entered the working model at "
                f"{sample.zero_time:.4g}, half the smallest positive time, and was compared at 0."
            )
        if isinstance(model, Piecewise) and (unused := (model.cuts or ())[len(fits[e].support) :]):
            notes.append(
                f"{layer}: the cuts at {listing(f'{c:g}' for c in unused)} lie past all follow-up and are unused."
            )
        amount, noun = _information(outcome.kind, fits[e])
        if amount < max(5, 2 * sample.x.shape[1]):
            warnings.append(
                f"Sparse data: the working model of layer '{outcome.name}' has {counted(amount, noun)} for "
                f"{counted(sample.x.shape[1], 'coefficient')}, so it predicts the unseen outcomes poorly."
            )
    return notes, warnings


def _information(kind: str, fit: Fit) -> tuple[int, str]:
    value = fit.sample.value
    if kind == "continuous":
        return len(value), "value"
    if kind in MEASURED:
        return int(len(value) - np.unique(value, return_counts=True)[1].max()), "minority value"
    return int((fit.sample.event if kind == "time" else value).sum()), "event"


def fit_on_warnings(
    data: TrialData,
    models: Sequence[WorkingModel],
    fits: Mapping[int, Fit],
    fit_on: str,
    log_sd: float,
    standardised: bool = False,
) -> list[str]:
    """Warn when the plug-ins under the two `fit_on` choices differ by over a quarter of the standard error."""
    other = "reached" if fit_on == "all" else "all"
    quick = [model.for_maximum_likelihood() for model in models]
    try:
        if all(len(select_sample(data, e, other).rows) == len(fit.sample.rows) for e, fit in fits.items()):
            return []
        tallies = {
            choice: _point(data, maximise_all(data, quick, list(fits), choice), standardised) for choice in FIT_ON
        }
    except InputError as error:
        return [f'The check against fit_on = "{other}" could not be made: {error}']
    logs = {choice: float(tally.log_win_ratio(data.sizes)) for choice, tally in tallies.items()}
    if not np.isfinite(log_sd):
        log_sd = _rough_log_sd(data, tallies[fit_on])
    if not abs(logs["all"] - logs["reached"]) > log_sd / 4:
        return []
    estimand = "standardised plug-in" if standardised else "plug-in"
    return [
        f'The {estimand} win ratio is {np.exp(logs["all"]):.3f} with fit_on = "all" and {np.exp(logs["reached"]):.3f} '
        f'with fit_on = "reached", more than a quarter of a standard error apart. The layers may be strongly '
        'dependent, which biases "all"; report both.'
    ]


def _point(data: TrialData, fits: Mapping[int, Fit], standardised: bool) -> Tally:
    unseen = Unseen.of_everyone(data, fits) if standardised else Unseen(data, fits)
    if exactness.obstacle(unseen.data) is None:
        return unseen.expected()
    # Both choices get one random stream, so that most of the simulation error cancels.
    rng = stream(0)
    batches = [unseen.averaged(0, 10, rng) for _ in range(_COMPLETIONS // 10)]
    return Tally(*(np.mean([batch[side] for batch in batches], axis=(0, 1)) for side in range(2)))


def _rough_log_sd(data: TrialData, tally: Tally) -> float:
    """The large-sample SD of a log win ratio near 1, which depends on the sizes and ties alone."""
    tie = float(overall(*tally.pooled(data.sizes))["tie"])
    return float(np.sqrt(4 * (1 + tie) / (3 * max(1 - tie, 1e-12)) * (1 / data.sizes.sum(axis=0)).sum()))
