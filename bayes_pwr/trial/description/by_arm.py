"""Each arm described on its own, unweighted and with no model, too coarsely to give a subject's value back."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats
from bayes_pwr.cohort.coarse import LEAST_STEP, round_numbers, three_digits
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, Measurement, RecurrentEvents
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.records import Number, Record
from bayes_pwr.trial.description.event_curves import Curve, Events, Rate, curves_of

ARMS = ("treatment", "control")
_BANDS = 12
_BANDS_IN_THE_COMPOSITE = 5
Names = Mapping[float, str]  # of a grade's levels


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
            if distribution := _distribution(cohort, endpoint, names[e]):
                distributions.append(distribution)
        return cls(
            rates=tuple(rates),
            curves=tuple(curves),
            scores=tuple(scores),
            distributions=tuple(distributions),
            composite=tuple(_composite(cohort, names)),
        )


def _distribution(cohort: Cohort, endpoint: EndpointData, names: Names) -> Distribution | None:
    """None for events with dates, which have a curve instead, and for a layer that nobody has."""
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
    bands = _bands(endpoint.value, names if measure == "value" else {}, _BANDS)
    counted = tuple(Band(label=label, **_by_arm(cohort, members)) for label, members in bands)
    return Distribution(layer=endpoint.name, measure=measure, bands=counted)


def _by_arm(cohort: Cohort, members: Bools) -> dict[str, int]:
    return {arm: int(members[rows].sum()) for arm, rows in zip(ARMS, cohort.arms, strict=True)}


def _scores(cohort: Cohort, endpoint: Measurement) -> Iterator[Score]:
    for arm, rows in zip(ARMS, cohort.arms, strict=True):
        values = endpoint.value[rows][~np.isnan(endpoint.value[rows])]
        mean, sd = (values.mean(), values.std(ddof=1)) if len(values) >= LEAST_STEP else (np.nan, np.nan)
        yield Score(layer=endpoint.name, arm=arm, values=len(values), mean=three_digits(mean), sd=three_digits(sd))


def _bands(values: Floats, names: Names, most: int) -> list[tuple[str, Bools]]:
    """From the lowest up: a grade's levels, or else ranges between round numbers, with both ends open."""
    if 0 < len(names) <= _BANDS:
        return [(name, values == level) for level, name in names.items()]
    seen = values[~np.isnan(values)]
    most = min(most, len(seen) // (2 * LEAST_STEP))
    low, high = np.quantile(seen, (0.05, 0.95)) if most else (0, 0)
    edges = round_numbers(low, high, most)
    whole = not (seen % 1).any()
    if whole and len(edges):
        edges = np.unique(np.ceil(edges))
    edges = edges[edges > seen.min(initial=np.inf)]
    if not len(edges):
        return [("any value", ~np.isnan(values))]

    def between(start: float, end: float) -> str:
        if not whole:
            return f"{start:g} to <{end:g}"
        return f"{start:g}" if end == start + 1 else f"{start:g} to {end - 1:g}"

    first = "0" if whole and edges[0] == 1 and seen.min() == 0 else f"<{edges[0]:g}"
    inner = [(between(start, end), (start <= values) & (values < end)) for start, end in pairwise(edges)]
    return [(first, values < edges[0]), *inner, (f"≥{edges[-1]:g}", values >= edges[-1])]


def _composite(cohort: Cohort, names: Sequence[Names]) -> Iterator[Outcome]:
    """Each subject under the first layer in which they were seen to have an event, or else by their score."""
    rules = list({rule.endpoint: rule for rule in reversed(cohort.layers)}.values())
    rules.sort(key=cohort.layers.index)
    rest = np.ones(len(cohort), dtype=bool)
    unsure = np.zeros(len(cohort), dtype=bool)
    better: list[Outcome] = []

    def outcome(rule: Rule | None, label: str, kind: str, members: Bools) -> Outcome:
        return Outcome(layer=rule.name if rule else None, label=label, kind=kind, **_by_arm(cohort, members))

    for rule in rules:
        endpoint = cohort.endpoint_data[rule.endpoint]
        status = cohort.status_of(rule)
        if isinstance(endpoint, Measurement):
            bands = _ranked_bands(endpoint, rule, names[rule.endpoint])
            unsure |= np.isnan(endpoint.value)
            if len(bands) != 2 or rule is rules[-1]:
                yield from (outcome(rule, label, "band", rest & members) for label, members in bands)
                rest &= np.isnan(endpoint.value)
                break
            label, settled = bands[0]
            is_worse = True
        else:
            unsure |= status.censored | status.missing
            label, settled, is_worse = "event", np.isfinite(status.known), rule.higher_wins
            if isinstance(endpoint, RecurrentEvents):
                settled = endpoint.up_to(cohort.horizon_of(rule.endpoint)).value > 0
                label = "1 or more"
                is_worse = not rule.higher_wins
        found = outcome(rule, label, "worse" if is_worse else "better", rest & settled)
        if is_worse:
            yield found
        else:
            better.insert(0, found)
        rest &= ~settled
    if (rest & ~unsure).any():
        yield outcome(None, "none of these", "none", rest & ~unsure)
    yield from better
    if (rest & unsure).any():
        ended = np.isfinite(cohort.stop[rest & unsure]).any()
        yield outcome(None, "unseen, or ended" if ended else "censored or missing", "unknown", rest & unsure)


def _ranked_bands(endpoint: Measurement, rule: Rule, names: Names) -> list[tuple[str, Bools]]:
    """From the worst to the best."""
    if rule.responder is not None:
        side = rule.compared(endpoint.value)
        return [("no response", side == (not rule.higher_wins)), ("response", side == rule.higher_wins)]
    bands = _bands(endpoint.value, names if endpoint.baseline is None else {}, _BANDS_IN_THE_COMPOSITE)
    return bands if rule.higher_wins else bands[::-1]
