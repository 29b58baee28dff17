"""What each layer's model is fitted on under `history`: its own follow-up, split at others' events and visits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.covariates import Covariates
from bayes_pwr.cohort.endpoint_data import EventTime, RecurrentEvents
from bayes_pwr.cohort.event_dates import EventDates
from bayes_pwr.cohort.followed import MOST_EVENTS, Followed, Visit, processes
from bayes_pwr.cohort.schedule import Schedule
from bayes_pwr.prediction.forward_simulation.paths import Paths
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.episodes import Episodes, Source
from bayes_pwr.working_models.graph import DEFAULT_SD
from bayes_pwr.working_models.ranks import Ranks
from bayes_pwr.working_models.training import Training, estimable, select_training


class Transition:
    """One process, with the terms of its history that the data can show."""

    def __init__(self, cohort: Cohort, seen: Followed, p: int, visits: Sequence[Visit], ranks: Sequence[Ranks]) -> None:
        endpoints = processes(cohort)
        self.cohort = cohort
        self.seen = seen
        self.p = p
        self.endpoint = endpoints[p]
        self.plain = select_training(cohort, self.endpoint, "all", with_history=True).up_to_horizon()
        self.followed = seen.take(self.plain.rows)
        self.terms: dict[int, dict[str, Floats]] = {}  # by source process: each term after 0, 1, ... events
        for q, e in enumerate(endpoints):
            events = self.followed.total[:, p] > 0
            informed = (self.followed.unseen_from[events, q] >= self.followed.until[events, p]).any()
            if q != p and e not in cohort.terminal and informed:
                self.terms[q] = history_terms(cohort.endpoint_data[e].name, seen.total[:, q].max())
        self.times = np.array([visit.time for visit in visits])
        self.ranks = ranks
        self.scores: dict[int, list[int]] = {}  # by endpoint, the places of its visits before the horizon
        for k, visit in enumerate(visits):
            if visit.time < cohort.horizon:
                self.scores.setdefault(visit.endpoint, []).append(k)
        if self.terms or self.scores:
            self._keep_estimable_terms()

    @cached_property
    def drawn(self) -> Bools:
        """The subjects whose history is unknown for part of their follow-up."""
        followed = self.followed
        p = self.p
        undated = np.isnan(followed.times[:, p]).any(axis=1) & bool(self.terms or self.scores)
        # A window's likelihood needs no date.
        undated &= np.isinf(followed.found_by[:, p])
        unsure_from = followed.unsure_from[:, list(self.terms)].min(axis=1, initial=np.inf)
        return (np.minimum(unsure_from, self._first_missed_visit) < followed.until[:, p]) | (
            undated & followed.conditioned
        )

    @property
    def share_drawn(self) -> float:
        """Of the follow-up or of the events, whichever is larger. Events without dates count as half known, or less."""
        until = self.followed.until[:, self.p]
        total = self.followed.total[:, self.p]
        unseen_from = self.followed.unseen_from[:, list(self.terms)].min(axis=1, initial=np.inf)
        lost = np.maximum(until - np.minimum(unseen_from, self._first_missed_visit), 0)
        shares = lost.sum() / max(until.sum(), 1e-300), total[lost > 0].sum() / max(total.sum(), 1)
        return float(max(*shares, (self.drawn & (lost == 0)).mean() / 2, self._share_in_own_dates))

    @property
    def _share_in_own_dates(self) -> float:
        """Of what a count's events would say of its history terms, the part that totals lack.

        Each dated event adds as much as the last, whereas a frailty leaves a total worth about one event at most.
        """
        endpoint = self.plain.endpoint_data
        if not (isinstance(endpoint, RecurrentEvents) and endpoint.times is None and (self.terms or self.scores)):
            return 0.0
        mean_count = float(endpoint.value.mean())
        return mean_count / (1 + mean_count)

    @property
    def _first_missed_visit(self) -> Floats:
        places = [k for own in self.scores.values() for k in own]
        return np.where(np.isnan(self.followed.scores[:, places]), self.times[places], np.inf).min(1, initial=np.inf)

    def training(self, paths: Paths | None = None) -> Training:
        """`paths` are of the conditioned subjects."""
        owner = np.arange(len(self.plain.rows))
        times = evenly_dated(self.followed)
        scores = at_the_median(self.followed.scores, self.ranks)
        if paths is not None and self.drawn.any():
            owner, times, scores = with_copies(self.seen, self.plain.rows, self.drawn, times, scores, paths)
        endpoint = self.plain.endpoint_data
        followed = self.followed
        p = self.p
        end = self.plain.positive_time if isinstance(endpoint, EventTime) else followed.until[:, p]
        own, worth = self._own_events(owner, times[:, p], end)
        tables = {q: np.column_stack(list(terms.values())) for q, terms in self.terms.items()}
        sources = [Source(times[:, q, : len(table) - 1], table) for q, table in tables.items()]
        sources += [self._latest(scores, places) for places in self.scores.values()]
        if isinstance(endpoint, EventTime) and endpoint.schedule:
            # The chance of being found at an assessment depends on the history just before it, for the whole stretch.
            sources = [one._replace(times=_from_their_stretch(one.times, endpoint.schedule)) for one in sources]
        importance = self._importance * self.plain.weights
        episodes = Episodes.split(self.plain.x, owner, own, end[owner], importance, sources, worth)
        if isinstance(endpoint, EventTime):
            episodes = episodes.with_windows(np.where(endpoint.in_window, endpoint.window_start, np.inf))

        names = [name for terms in self.terms.values() for name in terms]
        base = endpoint.covariates
        names += [score_term(self.cohort.endpoint_data[e].name) for e in self.scores]
        added = (0, len(names))
        covariates = Covariates(
            np.pad(base.values, ((0, 0), added)), (*base.names, *names),
            np.pad(base.scales, added, constant_values=1), np.pad(base.by_arm, added),
        )  # fmt: skip
        by_endpoint = {processes(self.cohort)[q]: table for q, table in tables.items()}
        endpoint = replace(endpoint, covariates=covariates)
        x = np.pad(self.plain.x, ((0, 0), added))
        return replace(
            self.plain, endpoint_data=endpoint, x=x, split=episodes, terms=by_endpoint, scores=tuple(self.scores)
        )

    def _own_events(self, owner: Ints, dates: Floats, end: Floats) -> tuple[EventDates, Floats | None]:
        """Each copy's events in this layer, and how many each stands for. Totals take the copies' `dates`."""
        endpoint = self.plain.endpoint_data
        if isinstance(endpoint, EventTime):
            return EventDates.of_table(np.where(endpoint.event, end, np.inf)[owner, None]), None
        assert isinstance(endpoint, RecurrentEvents)
        if endpoint.times is not None:
            return endpoint.times.take(owner), None
        worth = self.followed.worth[owner, self.p]
        is_event = worth > 0
        return EventDates(dates[is_event], is_event.sum(axis=1)), worth[is_event]

    def _latest(self, scores: Floats, places: list[int]) -> Source:
        """The latest visit's normal score, which is 0 before the first."""
        coded = np.column_stack([np.zeros(len(scores)), *(self.ranks[k].coded(scores[:, k]) for k in places)])
        distinct, rows = np.unique(np.nan_to_num(coded), return_inverse=True)
        return Source(np.tile(self.times[places], (len(scores), 1)), distinct[:, None], rows.reshape(coded.shape))

    def _keep_estimable_terms(self) -> None:
        names = [(q, name) for q, terms in self.terms.items() for name in terms]
        first = self.plain.x.shape[1]
        every = self.terms
        self.terms = {}
        if names or self.scores:
            self.terms = {q: terms for q, terms in every.items() if terms}
            kept = [column - first for column in estimable(self.training().episodes.x)]
            self.terms = {}
            for q, name in (name for column, name in enumerate(names) if column in kept):
                self.terms.setdefault(q, {})[name] = every[q][name]
            self.scores = dict(pair for column, pair in enumerate(self.scores.items(), len(names)) if column in kept)

    @cached_property
    def _importance(self) -> Floats:
        """Stabilised inverse-probability weights, for a layer that is missing more or less often in those who died.

        They restore those subjects' share, and are near 1 where missingness goes by arm and covariates alone.
        """
        cohort = self.cohort
        e = self.endpoint
        rows = self.plain.rows
        present = ~cohort.status[e].missing
        died = np.isfinite(cohort.stop)
        if present.all() or e in cohort.terminal or not died.any():
            return np.ones(len(rows))
        x = np.column_stack([np.ones(len(cohort)), cohort.endpoint_data[e].covariates.matrix(cohort.treated)])
        with_death = np.column_stack([x, died & cohort.treated, died & ~cohort.treated])
        weights = (_chance(x, present) / _chance(with_death, present))[rows]
        return weights / weights.mean()


def history_terms(name: str, most: int = MOST_EVENTS) -> dict[str, Floats]:
    """A layer's terms in the others' models, after 0, 1, ... of its events."""
    so_far = np.arange(min(most, MOST_EVENTS) + 1)
    terms = {f"after {name}": (so_far > 0).astype(float), f"per doubling of {name}": np.log2(np.maximum(so_far, 1))}
    return {term: values for term, values in terms.items() if values.any()}


def score_term(name: str) -> str:
    """The name of the term by which a layer's latest score predicts another layer."""
    return f"per SD of the latest {name}"


def with_copies(
    seen: Followed, rows: Ints, drawn: Bools, times: Floats, scores: Floats, paths: Paths
) -> tuple[Ints, Floats, Floats]:
    """Each of the `rows` once, or if `drawn` once for every path: its place in them, its events and its scores."""
    owner = np.arange(len(rows))
    place = (np.cumsum(seen.conditioned) - 1)[rows[drawn]]
    return (
        np.r_[owner[~drawn], np.tile(owner[drawn], len(paths.times))],
        np.concatenate([times[~drawn], *paths.times[:, place]]),
        np.concatenate([scores[~drawn], *paths.scores[:, place]]),
    )


def at_the_median(scores: Floats, ranks: Sequence[Ranks]) -> Floats:
    """A stand-in for drawn scores, from which EM starts."""
    return np.where(np.isnan(scores), [one.values[np.abs(one.scores).argmin()] for one in ranks], scores)


def _from_their_stretch(times: Floats, schedule: Schedule) -> Floats:
    return np.where(np.isfinite(times), schedule.last_by(times), times)


def evenly_dated(followed: Followed) -> Floats:
    """A stand-in for drawn dates, where these do not matter."""
    times = followed.times
    start = followed.unsure_from[..., None]
    if not np.isnan(times).any():
        return times
    undated = np.isnan(times) * followed.worth
    # A stand-in goes in the middle of the events that it stands for.
    place = np.cumsum(undated, axis=2) - (undated - 1) / 2
    fraction = place / (undated.sum(axis=2, keepdims=True) + 1)
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(times), start + fraction * (followed.until[..., None] - start), times)


def _chance(x: Floats, outcome: Bools) -> Floats:
    """Fitted by logistic regression, with the default prior to keep it finite."""

    def objective(beta: Floats) -> tuple[float, Floats, Floats]:
        linear = x @ beta
        pull = beta / DEFAULT_SD**2
        chance = expit(linear)
        value = log_expit(np.where(outcome, linear, -linear)).sum() - beta @ pull / 2
        information = newton.weighted_square(x, chance * (1 - chance)) + np.eye(len(beta)) / DEFAULT_SD**2
        return value, (outcome - chance) @ x - pull, information

    return expit(x @ newton.maximise(objective, np.zeros(x.shape[1]))[0])
