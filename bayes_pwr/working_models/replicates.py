"""A fit's data as they were observed, and as its model would give them anew, for predictive checks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime, Gap, RecurrentEvents
from bayes_pwr.cohort.kaplan_meier import KaplanMeier
from bayes_pwr.limits import POISSON_MEAN
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.latent import LOGISTIC, NORMAL
from bayes_pwr.working_models.training import Training


class Outcomes(NamedTuple):
    """Each subject's outcome along the last axis. A time ends in an `event` or else is censored."""

    value: Floats
    event: Bools | None = None


def observed(training: Training) -> Outcomes:
    """What a replicate is to be set against. Under `history`, a time's is whether the event was seen."""
    endpoint = training.endpoint_data.take(training.first_copies)
    if not isinstance(endpoint, EventTime):
        return Outcomes(endpoint.value)
    if training.split is not None:
        return Outcomes(endpoint.event.astype(float))
    return Outcomes(with_dates(endpoint).value, endpoint.event)


def replicated(fit: Fit, rng: np.random.Generator) -> Outcomes:
    """The `observed` outcomes drawn anew at each draw of the fit, as (draws, subjects)."""
    training = fit.training
    if training.split is not None:
        return Outcomes(_events_in_follow_up(fit, rng))
    if training.ranks is not None:
        return Outcomes(_at_a_visit(fit, rng))
    endpoint = training.endpoint_data
    everybody = np.arange(len(training.x))
    if not isinstance(endpoint, EventTime):
        return from_baseline(fit, endpoint, everybody, np.inf, rng)

    endpoint = with_dates(endpoint)
    time, event = from_baseline(fit, endpoint, everybody, endpoint.value.max(), rng)
    if endpoint.schedule is None or event is None:
        return Outcomes(time, event)
    # Follow-up ends at an assessment, so an event before that is found by then.
    return Outcomes(np.where(event, endpoint.schedule.next_from(time), time), event)


def with_dates(endpoint: EventTime) -> EventTime:
    """The record with each undated event at the middle of its window."""
    middle = endpoint.as_recorded((endpoint.window_start + endpoint.value) / 2, endpoint.value)
    return replace(endpoint, value=np.where(endpoint.undated, middle, endpoint.value), last_free=None)


def from_baseline(fit: Fit, endpoint: EndpointData, rows: Ints, longest: float, rng: np.random.Generator) -> Outcomes:
    """Outcomes of these rows of the fit, who are followed as in `endpoint`, and for a time at most so long."""
    zeros = np.zeros(len(rows))
    end = zeros
    if isinstance(endpoint, EventTime):
        # Each subject keeps their censoring time; one who had an event is given a later one.
        censoring = KaplanMeier.fit(endpoint.value, ~endpoint.event)
        later = censoring.draw_from(np.tile(endpoint.value, fit.n_draws), rng).reshape(fit.n_draws, -1)
        end = np.minimum(np.where(endpoint.event, later, endpoint.value), longest)
    elif isinstance(endpoint, RecurrentEvents):
        end = endpoint.exposure
    shift = fit.shifts_of_replicates(rows, rng)
    all_unseen = Gap(fit.training.x[rows], start=zeros - 1, end=end, events=zeros, shift=shift)
    drawn = fit.curves(all_unseen).draw(rng)
    if not isinstance(endpoint, EventTime):
        return Outcomes(drawn)
    has_event = np.isfinite(drawn)
    return Outcomes(np.where(has_event, drawn, end), has_event)


def _events_in_follow_up(fit: Fit, rng: np.random.Generator) -> Floats:
    """The events that each subject's own history and follow-up would bring.

    What would have followed a first event is unknown, so a time's are a Poisson count too. It has the right mean.
    """
    intensity = fit.intensity
    expected = intensity.expected(fit.beta, fit.training.episodes, fit.training.horizon)
    classes = intensity.classes(fit.training.x)
    if classes is not None:
        nothing_seen = np.zeros(1)
        expected = expected * classes.draw(nothing_seen, nothing_seen, np.ones(1), rng)
    if intensity.frailty is not None:
        variance = intensity.frailty[:, None]
        expected = expected * rng.gamma(1 / variance, variance, expected.shape)
    return rng.poisson(np.minimum(expected, POISSON_MEAN)).astype(float)


def _at_a_visit(fit: Fit, rng: np.random.Generator) -> Floats:
    """A visit's values, given each subject's earlier ones."""
    latent = fit.model.latent(fit)
    if latent.table is not None:
        return from_baseline(fit, fit.training.endpoint_data, fit.training.first_copies, np.inf, rng).value
    centre = latent.intercept[:, None] + fit.linear(fit.training.x[fit.training.first_copies])
    kind = np.reshape(latent.noise, (-1, 1))
    if (kind == NORMAL).all():
        noise = rng.standard_normal(centre.shape)
    elif (kind == LOGISTIC).all():
        noise = rng.logistic(size=centre.shape)
    else:
        noise = rng.standard_t(kind, centre.shape)
    values = centre + latent.scale[:, None] * noise
    if latent.cuts is None or latent.levels is None:
        return values
    cuts = np.broadcast_to(latent.cuts, (len(values), latent.cuts.shape[1]))
    return latent.levels[[np.searchsorted(own, drawn) for own, drawn in zip(cuts, values, strict=True)]]
