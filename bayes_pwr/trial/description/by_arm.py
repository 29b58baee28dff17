"""Each arm described on its own, unweighted and with no model, too coarsely to give a subject's value back."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools
from bayes_pwr.cohort.coarse import LEAST_STEP, three_digits
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, Measurement, RecurrentEvents
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.records import Number, Record
from bayes_pwr.trial.description.bands import MOST_BANDS, Group, Names, bands_of
from bayes_pwr.trial.description.baseline import Characteristic
from bayes_pwr.trial.description.event_curves import Curve, Events, Rate, curves_of

ARMS = ("treatment", "control")
_BANDS_IN_THE_COMPOSITE = 5


class Band(Record):
    """The subjects of each arm who have one level, or a value in one range."""

    label: str
    treatment: int
    control: int


class Outcome(Band):
    """The subjects whose place in the hierarchy this settles."""

    layer: str | None
    kind: str  # "worse" or "better" than going on to the next layer; a "band" of the last; "none"; or "unknown"


class Score(Record):
    """The mean and SD of one arm's scores in a layer."""

    layer: str
    arm: str
    values: int
    mean: Number  # to three digits, like the SD
    sd: Number


class Distribution(Record):
    """A layer's values in bands. The `measure` is "value", "change", "ratio" or "total"."""

    layer: str
    measure: str
    bands: tuple[Band, ...]


class ByArm(Record):
    """All that a report shows of each arm on its own."""

    rates: tuple[Rate, ...]
    curves: tuple[Curve, ...]
    scores: tuple[Score, ...]
    distributions: tuple[Distribution, ...]
    composite: tuple[Outcome, ...]  # from the worst to the best, and last the unknown
    baseline: tuple[Characteristic, ...] = ()

    @classmethod
    def of(cls, cohort: Cohort, names: Sequence[Names]) -> Self:
        """Describe a cohort. `names` has each endpoint's level names."""
        rates: list[Rate] = []
        curves: list[Curve] = []
        scores: list[Score] = []
        distributions: list[Distribution] = []
        for e, endpoint in enumerate(cohort.endpoint_data):
            if isinstance(endpoint, Measurement):
                scores += _scores(cohort, endpoint)
            # Where only the worst outcome was recorded, it hides a subject's time at risk of the others.
            elif not cohort.worst_only:
                horizon = cohort.compared_until(e)
                arms = [Events.of(cohort, e, arm, horizon) for arm in ARMS]
                rates += [arm.rate() for arm in arms]
                curves += curves_of(arms, horizon)
            distribution = _distribution(cohort, endpoint, names[e])
            if distribution is not None:
                distributions.append(distribution)
        return cls(
            rates=tuple(rates),
            curves=tuple(curves),
            scores=tuple(scores),
            distributions=tuple(distributions),
            composite=tuple(_composite(cohort, names)),
        )


def _distribution(cohort: Cohort, endpoint: EndpointData, names: Names) -> Distribution | None:
    """An endpoint's values in bands. Events with dates have a curve instead, and an empty layer has neither."""
    if isinstance(endpoint, Measurement) and endpoint.baseline is None:
        measure = "value"
    elif isinstance(endpoint, Measurement):
        measure = "ratio" if endpoint.relative else "change"
    elif isinstance(endpoint, RecurrentEvents) and endpoint.times is None:
        measure = "total"
    else:
        return None
    if np.isnan(endpoint.value).all():
        return None
    level_names = names if measure == "value" else {}
    groups = bands_of(endpoint.value, level_names, MOST_BANDS)
    bands = tuple(Band(label=group.label, **_count_by_arm(cohort, group.members)) for group in groups)
    return Distribution(layer=endpoint.name, measure=measure, bands=bands)


def _count_by_arm(cohort: Cohort, members: Bools) -> dict[str, int]:
    return {arm: int(members[rows].sum()) for arm, rows in zip(ARMS, cohort.arms, strict=True)}


def _scores(cohort: Cohort, endpoint: Measurement) -> Iterator[Score]:
    for arm, rows in zip(ARMS, cohort.arms, strict=True):
        values = endpoint.value[rows]
        values = values[~np.isnan(values)]
        if len(values) >= LEAST_STEP:
            mean = three_digits(values.mean())
            sd = three_digits(values.std(ddof=1))
        else:
            mean = np.nan
            sd = np.nan
        yield Score(layer=endpoint.name, arm=arm, values=len(values), mean=mean, sd=sd)


class _Step(NamedTuple):
    """The subjects whose place one layer settles, and whether that is worse than going on to the next layer."""

    label: str
    settled: Bools
    is_worse: bool


def _composite(cohort: Cohort, names: Sequence[Names]) -> list[Outcome]:
    """Each subject under the first layer in which they were seen to have an event, or else by their score."""
    rules = _first_rule_of_each_endpoint(cohort)
    unplaced = np.ones(len(cohort), dtype=bool)
    unsure = np.zeros(len(cohort), dtype=bool)  # some outcome so far is unseen
    outcomes: list[Outcome] = []  # from the worst up
    better: list[Outcome] = []  # from the best down

    for rule in rules:
        endpoint = cohort.endpoint_data[rule.endpoint]
        if isinstance(endpoint, Measurement):
            bands = _ranked_bands(endpoint, rule, names[rule.endpoint])
            unsure |= np.isnan(endpoint.value)
            # A score places all who have one, unless it has just two bands and another layer follows.
            if len(bands) != 2 or rule is rules[-1]:
                outcomes += [_outcome(cohort, rule.name, band.label, "band", unplaced & band.members) for band in bands]
                unplaced &= np.isnan(endpoint.value)
                break
            step = _Step(bands[0].label, bands[0].members, is_worse=True)
        else:
            status = cohort.status_of(rule)
            unsure |= status.unseen
            if isinstance(endpoint, RecurrentEvents):
                count = endpoint.up_to(cohort.horizon_of(rule.endpoint)).value
                step = _Step("1 or more", count > 0, is_worse=not rule.higher_wins)
            else:
                step = _Step("event", np.isfinite(status.known), is_worse=rule.higher_wins)

        if step.is_worse:
            outcomes.append(_outcome(cohort, rule.name, step.label, "worse", unplaced & step.settled))
        else:
            better.append(_outcome(cohort, rule.name, step.label, "better", unplaced & step.settled))
        unplaced &= ~step.settled

    free_of_all = unplaced & ~unsure
    if free_of_all.any():
        outcomes.append(_outcome(cohort, None, "none of these", "none", free_of_all))
    outcomes += reversed(better)
    unknown = unplaced & unsure
    if unknown.any():
        any_ended = np.isfinite(cohort.stop[unknown]).any()
        label = "unseen, or ended" if any_ended else "censored or missing"
        outcomes.append(_outcome(cohort, None, label, "unknown", unknown))
    return outcomes


def _first_rule_of_each_endpoint(cohort: Cohort) -> list[Rule]:
    first_rules: dict[int, Rule] = {}
    for rule in cohort.layers:
        first_rules.setdefault(rule.endpoint, rule)
    return list(first_rules.values())


def _outcome(cohort: Cohort, layer: str | None, label: str, kind: str, members: Bools) -> Outcome:
    return Outcome(layer=layer, label=label, kind=kind, **_count_by_arm(cohort, members))


def _ranked_bands(endpoint: Measurement, rule: Rule, names: Names) -> list[Group]:
    """The bands of a score or a grade, from the worst to the best."""
    if rule.responder is not None:
        is_higher = rule.compared(endpoint.value)  # NaN where the value is missing
        return [
            Group("no response", is_higher == (not rule.higher_wins)),
            Group("response", is_higher == rule.higher_wins),
        ]
    level_names = names if endpoint.baseline is None else {}
    bands = bands_of(endpoint.value, level_names, _BANDS_IN_THE_COMPOSITE)
    return bands if rule.higher_wins else bands[::-1]
