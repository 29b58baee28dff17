"""Pairs scored on what was observed, with no model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement, RecurrentEvents
from bayes_pwr.cohort.followed import measurement
from bayes_pwr.cohort.leading_layers import passed_on
from bayes_pwr.cohort.tally import tally_of
from bayes_pwr.pairs import pairwise
from bayes_pwr.pairs.rule import Rule, orient
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.pairs.tally import Scores


class Scorer(NamedTuple):
    """A cohort's observed outcomes, laid out for scoring pairs."""

    rules: tuple[Rule, ...]
    subjects: pairwise.Side
    counts: pairwise.CountRules | None = None
    shown: slice = slice(None)  # the layers of `subjects` that are the rules'. The others only take pairs away

    @classmethod
    def gehan(cls, cohort: Cohort) -> "Scorer":
        """The classical scoring: a pair that the data leave open goes on to the next layer."""
        shape = (len(cohort.layers), len(cohort))
        floor, bar = np.full((2, *shape), np.nan)
        followed, counted_by = np.full((2, *shape), np.inf)
        # The subjects' event times or visits, one layer after another, and how many each has.
        records = [np.empty(0)]
        lengths = np.zeros(shape, dtype=np.int64)
        counts = pairwise.CountRules.none(len(cohort.layers))
        for k, rule in enumerate(cohort.layers):
            endpoint = cohort.endpoint_data[rule.endpoint].up_to(cohort.horizon_of(rule.endpoint))
            status = cohort.status_of(rule)
            counts.gaps[k] = rule.bar(np.zeros(1))[0] if rule.margin else 0.0
            counts.factors[k] = rule.factor
            if rule.last_common_visit:
                visits = rule.compared(_changes(cohort, rule.endpoint))
                counts.modes[k] = pairwise.LAST_COMMON_VISIT
                lengths[k] = visits.shape[1]
                records.append(visits.ravel())
            elif isinstance(endpoint, RecurrentEvents) and endpoint.as_rate:
                floor[k] = rule.floor(endpoint.rate)
                bar[k] = rule.bar(endpoint.rate)
            elif isinstance(endpoint, RecurrentEvents) and status.censored.any():
                floor[k] = endpoint.value
                followed[k] = np.where(status.censored, status.seen_until, np.inf)
                if endpoint.times is None:
                    counts.modes[k] = pairwise.TOTAL_COUNT
                    counted_by[k] = endpoint.exposure
                else:
                    counts.modes[k] = pairwise.TIMED_COUNT
                    lengths[k] = endpoint.times.counts
                    records.append(endpoint.times.time)
            else:
                if_censored = rule.floor_if_censored(status.seen_until)
                floor[k] = np.where(status.censored, if_censored, rule.floor(status.known))
                bar[k] = rule.bar(status.latest)
        ends = np.cumsum(lengths).reshape(shape)
        span = np.stack([ends - lengths, ends], axis=-1)
        subjects = pairwise.Side(floor, bar, followed, counted_by, span)
        return cls(cohort.layers, subjects, counts._replace(records=np.concatenate(records)))

    def shares(self, own: Ints, others: Ints) -> Floats:
        """(2, own, layers): the share of `others` whom each is above, and below."""
        n = self.subjects.floor.shape[1]
        together = np.zeros(n, dtype=np.int64)
        weights = np.full(n, 1 / len(others))
        return pairwise.score(self.subjects, own, others, together, weights, self.counts)

    def scores(self, own: Ints, others: Ints, stratum: Ints, weights: Floats) -> Scores:
        """As for `Outcomes`, with one draw."""
        above, below = pairwise.score(self.subjects, own, others, stratum, weights[0], self.counts)
        shares = np.array(orient(self.rules, above[:, self.shown], below[:, self.shown]))
        return Scores(own[None], shares[:, None])

    def laws(self) -> None:
        """None, as a pair that the data leave open ties although its outcomes differ."""


def _changes(cohort: Cohort, endpoint: int) -> Floats:
    """(subjects, visits by the horizon): what would be compared at each."""
    endpoint_data = measurement(cohort, endpoint)
    return endpoint_data.change(endpoint_data.series[:, : endpoint_data.compared + 1].T).T


class _Limits(NamedTuple):
    """One layer's floors and bars, where each unseen outcome is as far as it could be one way or the other."""

    sure_floor: Floats  # these two decide a pair only if every completion would
    sure_bar: Floats
    possible_floor: Floats  # and these two if any might
    possible_bar: Floats


def certain_tally(cohort: Cohort) -> Tally:
    """The pairs that reach a layer and are decided there whatever the unseen outcomes are."""
    floors = []
    bars = []
    for limits in _limits(cohort):
        # Each layer is followed by a hidden one, which removes every pair that it might have decided.
        floors += [limits.sure_floor, limits.possible_floor]
        bars += [limits.sure_bar, limits.possible_bar]
    scorer = Scorer(cohort.layers, pairwise.Side(np.array(floors), np.array(bars)), shown=slice(None, None, 2))
    return tally_of(cohort, scorer, _passed_on_where_seen(cohort)).select(0)


def net_benefit_bounds(cohort: Cohort) -> Floats:
    """(layers, 2): no completion of these subjects gives a layer a net benefit outside these two.

    Each pair is taken at its own extreme, so the bounds may be wider than any one completion reaches.
    """
    by_layer = list(_limits(cohort))
    weights = _passed_on_where_seen(cohort)
    possible = np.zeros((2, len(by_layer)))  # wins and losses
    for k, (rule, limits) in enumerate(zip(cohort.layers, by_layer, strict=True)):
        # A pair may reach the layer unless a higher one surely decides it. There, one arm at a time may be above.
        for is_above in (cohort.treated, ~cohort.treated):
            floors = [
                *(higher.sure_floor for higher in by_layer[:k]),
                np.where(is_above, limits.possible_floor, np.nan),
            ]
            bars = [*(higher.sure_bar for higher in by_layer[:k]), limits.possible_bar]
            scorer = Scorer((rule,), pairwise.Side(np.array(floors), np.array(bars)), shown=slice(k, None))
            possible[:, k] += np.ravel(tally_of(cohort, scorer, weights).of())
    sure_win, sure_loss = certain_tally(cohort).of()
    return np.column_stack([sure_win - possible[1], possible[0] - sure_loss])


def _limits(cohort: Cohort) -> Iterator[_Limits]:
    for rule in cohort.layers:
        endpoint = cohort.endpoint_data[rule.endpoint]
        status = cohort.status_of(rule)
        open_ = status.unseen
        if isinstance(endpoint, Measurement):
            least = endpoint.worst(status, higher_wins=True)
            most = endpoint.worst(status, higher_wins=False)
            # It may turn out not to exist, which decides nothing.
            sure_floor = status.known
        else:
            so_far = np.nextafter(status.seen_until, np.inf) if isinstance(endpoint, EventTime) else endpoint.value
            if isinstance(endpoint, RecurrentEvents):
                so_far = endpoint.until(so_far, cohort.stop)
            least = np.fmax(so_far, 0)
            most = np.full(len(cohort), np.inf)
            most = most if status.found_by is None else np.fmin(most, status.found_by)
            sure_floor = np.where(open_, least, status.known)
        yield _Limits(
            sure_floor=rule.floor(sure_floor),
            sure_bar=rule.bar(status.latest),
            possible_floor=rule.floor(np.where(open_, most, status.known)),
            possible_bar=rule.bar(np.where(open_, least, status.known)),
        )


def _passed_on_where_seen(cohort: Cohort) -> Floats:
    """(1, subjects): the point weights, where a control whose leading outcomes are unseen is nobody's equal."""
    unlike_any_other = -1e300 * (1 + np.arange(len(cohort)) / len(cohort))
    seen = [np.where(status.unseen, unlike_any_other, status.known) for status in cohort.status]
    return passed_on(cohort, [outcomes[None] for outcomes in seen], cohort.point_weights[None])
