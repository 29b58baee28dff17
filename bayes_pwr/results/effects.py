"""The ratios that the working models of times and counts found."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.records import Record
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.custom import CustomModel
from bayes_pwr.working_models.families.flexible import Flexible

# Beyond this a log rate or ratio is the limit of a separated fit.
_INFINITE = 100


class Effect(Record):
    """Which ratio of a working model this is. Its value is in the estimate's evidence."""

    layer: str
    measure: str
    term: str
    start: float | None  # of a piece of time; None for the whole of it
    end: float | None
    given: tuple[str, ...] = ()  # under `history`, the other layers whose record so far it is conditional on


def has_rates(fit: Fit) -> bool:
    """Whether it is a built-in model of a time or a count."""
    return not isinstance(fit.training.endpoint_data, Measurement) and not isinstance(fit.model, CustomModel)


def conditioned_on(fit: Fit, cohort: Cohort) -> tuple[str, ...]:
    """The other layers whose events or scores are terms of a time's or a count's model."""
    return tuple(cohort.endpoint_data[e].name for e in (*fit.training.terms, *fit.training.scores))


def effects_of(fits: Iterable[Fit], cohort: Cohort) -> tuple[tuple[Effect, ...], Floats]:
    """Each effect, and the logs of their ratios (draws, effects)."""
    found = [pair for fit in fits if has_rates(fit) for pair in _of_fit(fit, conditioned_on(fit, cohort))]
    if not found:
        return (), np.empty(0)
    effects, logs = zip(*found, strict=True)
    return effects, np.where(np.abs(logs) > _INFINITE, np.copysign(np.inf, logs), logs).T


def _of_fit(fit: Fit, given: tuple[str, ...]) -> Iterator[tuple[Effect, Floats]]:
    training = fit.training
    beta = fit.parameters["beta"]
    whole = Effect(layer=fit.name, measure=fit.model.effect_words, term="treatment", start=None, end=None)
    of_treatment = whole.replace(given=given) if given else whole
    if not isinstance(fit.model, Flexible):
        yield of_treatment, beta[:, 0]
    else:
        edges = [0.0, *(cut for cut in fit.support if cut < training.horizon * (1 - 1e-9)), training.horizon]
        by_piece = np.where(fit.parameters["log_rates"].max(axis=1) < -_INFINITE, np.nan, fit.effect_by_piece())
        if len(edges) == 2:
            yield of_treatment, by_piece[:, 0]
        elif fit.n_draws > 1:
            yield of_treatment, beta[:, 0]
        for k in range(len(edges) - 1 if len(edges) > 2 else 0):
            yield of_treatment.replace(start=edges[k], end=edges[k + 1]), by_piece[:, k]
    for column in range(len(training.columns), beta.shape[1]):
        yield whole.replace(term=training.endpoint_data.covariates.names[column]), beta[:, column]
