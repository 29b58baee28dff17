"""Which frequentist intervals are no findings: those with no width, and those that rest on a handful of events."""

from collections.abc import Iterator, Sequence
from math import nan
from typing import Self, TypeVar

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.informative import informative_subjects
from bayes_pwr.errors import Caution, quoted
from bayes_pwr.records import Record
from bayes_pwr.results.intervals import Intervals, Limits, Quantity
from bayes_pwr.trial.trial import Trial

HANDFUL = 10
# Reach, ties and shares of decided pairs can be 0 or 1 by the hierarchy's own structure.
EFFECT_MEASURES = ("win", "loss", "net_benefit", "win_ratio", "win_odds", "cumulative_win_ratio")
_NO_WIDTH = 1e-12
R = TypeVar("R", bound=Record)


class FewEvents(Record):
    """The parts of a result in which under `HANDFUL` subjects differ from the commonest outcome."""

    overall: bool
    layers: tuple[str, ...]
    strata: tuple[str, ...]
    subgroups: tuple[str, ...]  # each as "column = value"

    @classmethod
    def of(cls, trial: Trial) -> Self | None:
        """None if there is no such part."""
        cohort = trial.cohort
        by_layer = informative_subjects(cohort)
        in_any_layer = by_layer.sum(axis=0) > 0
        layers = [rule.name for rule, own in zip(cohort.layers, by_layer, strict=True) if own.sum() < HANDFUL]
        by_stratum = np.bincount(cohort.stratum, in_any_layer)
        strata = [name for name, count in zip(trial.stratum_names, by_stratum, strict=False) if count < HANDFUL]
        subgroups = [
            f"{one.column} = {value}"
            for one in trial.subgroups
            for k, value in enumerate(one.values)
            if in_any_layer[one.level == k].sum() < HANDFUL
        ]
        if not (layers or strata or subgroups):
            return None
        overall = bool(in_any_layer.sum() < HANDFUL)
        return cls(overall=overall, layers=tuple(layers), strata=tuple(strata), subgroups=tuple(subgroups))

    @property
    def warning(self) -> Caution:
        """It names the parts, and the remedy."""
        parts = {"layer": self.layers, "stratum": self.strata, "subgroup": self.subgroups}
        where = "; ".join(f"{kind} {quoted(names)}" for kind, names in parts.items() if names)
        cause = f"Fewer than {HANDFUL} subjects have an event, or differ from the commonest outcome, in"
        effect = "A confidence interval from so few cannot be trusted, so it is not printed."
        remedy = "The bayes method allows for that."
        return Caution("handful_of_events", f"{cause} {'the trial' if self.overall else where}. {effect} {remedy}")

    def withheld_from(self, intervals: Intervals, strata: Sequence[str], subgroups: Sequence[str]) -> Intervals:
        """With estimates alone in these parts. `strata` and `subgroups` name those of the intervals, in order."""
        layers = [layer.name for layer in intervals.layers]
        intervals = intervals.replace(layers=tuple(_each_unless(intervals.layers, layers, self.layers)))
        intervals = intervals.replace(strata=tuple(_each_unless(intervals.strata, strata, self.strata)))
        if subgroups:
            intervals = intervals.replace(subgroups=tuple(_each_unless(intervals.subgroups, subgroups, self.subgroups)))
        if not self.overall:
            return intervals
        if intervals.bootstrap:
            nothing = Limits(lower=nan, upper=nan)
            intervals = intervals.replace(bootstrap={"percentile": nothing, "normal": nothing})
        return _estimates_alone(intervals)


def has_no_width(limits: Floats) -> np.ndarray:
    """Of estimates, lower and upper limits, stacked."""
    return np.isclose(limits[1], limits[2], rtol=0, atol=_NO_WIDTH)


def without_empty_intervals(limits: dict[str, Floats]) -> dict[str, Floats]:
    """An interval with no width becomes none: it shows that the data never varied, and not that they cannot."""
    cleared = dict(limits)
    for name in EFFECT_MEASURES:
        if name in limits:
            cleared[name] = limits[name].copy()
            cleared[name][1:] = np.where(has_no_width(limits[name]), np.nan, limits[name][1:])
    return cleared


def no_width_warning(layers: Sequence[str]) -> Caution:
    """For the layers whose net benefit has such an interval."""
    cause = f"The interval of layer {quoted(layers)} has no width, as all its pairs came out alike in these data."
    return Caution("no_width", f"{cause} That does not show that they always would, so it is no finding.")


def _each_unless(parts: Sequence[R], names: Sequence[str], withheld: Sequence[str]) -> Iterator[R]:
    for part, name in zip(parts, names, strict=True):
        yield _estimates_alone(part) if name in withheld else part


def _estimates_alone(record: R) -> R:
    quantities = {name: one for name, one in record if isinstance(one, Quantity) and name in (*EFFECT_MEASURES, "tie")}
    return record.replace(
        **{name: Quantity(estimate=one.estimate, lower=nan, upper=nan) for name, one in quantities.items()}
    )
