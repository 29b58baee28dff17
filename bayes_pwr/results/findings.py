"""Which frequentist intervals are no findings: those with no width, and those that rest on a handful of events."""

from collections.abc import Sequence
from math import nan
from typing import Self, TypeVar

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.informative import informative_subjects
from bayes_pwr.errors import Caution, quoted
from bayes_pwr.pairs.statistics import STATISTICS
from bayes_pwr.records import Record
from bayes_pwr.results.intervals import UNKNOWN, Intervals, Limits, Quantity
from bayes_pwr.trial.trial import Trial

HANDFUL = 10
EFFECT_MEASURES = tuple(name for name, statistic in STATISTICS.items() if statistic.measures_effect)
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
        """The parts of a trial that have too few events; None if there is no such part."""
        cohort = trial.cohort
        informative = informative_subjects(cohort)  # (layers, subjects)
        in_any_layer = informative.sum(axis=0) > 0

        by_layer = informative.sum(axis=1)
        layers = [rule.name for rule, count in zip(cohort.layers, by_layer, strict=True) if count < HANDFUL]
        by_stratum = np.bincount(cohort.stratum, in_any_layer)
        strata = [name for name, count in zip(trial.stratum_names, by_stratum, strict=False) if count < HANDFUL]
        subgroups = []
        for grouping in trial.subgroups:
            for level, value in enumerate(grouping.values):
                if in_any_layer[grouping.level == level].sum() < HANDFUL:
                    subgroups.append(subgroup_name(grouping.column, value))

        if not (layers or strata or subgroups):
            return None
        overall = bool(in_any_layer.sum() < HANDFUL)
        return cls(overall=overall, layers=tuple(layers), strata=tuple(strata), subgroups=tuple(subgroups))

    @property
    def warning(self) -> Caution:
        """The warning that names these parts, and the remedy."""
        if self.overall:
            where = "the trial"
        else:
            parts = {"layer": self.layers, "stratum": self.strata, "subgroup": self.subgroups}
            where = "; ".join(f"{kind} {quoted(names)}" for kind, names in parts.items() if names)
        return Caution(
            "handful_of_events",
            f"Fewer than {HANDFUL} subjects have an event, or differ from the commonest outcome, in {where}. "
            "A confidence interval from so few cannot be trusted, so it is not printed. "
            "The bayes method allows for that.",
        )

    def withheld_from(
        self, intervals: Intervals, strata: Sequence[str], subgroups: Sequence[str], curves: Sequence[str | None]
    ) -> Intervals:
        """The intervals with estimates alone in these parts.

        `strata` and `subgroups` name all of theirs, in order, and `curves` the layer of each point over time.
        """
        layers = [layer.name for layer in intervals.layers]
        intervals = intervals.replace(layers=_withhold(intervals.layers, layers, self.layers))
        if self.overall:
            # Without an interval, nothing shows that the net benefit is not 0.
            intervals = intervals.replace(layers=tuple(one.replace(benefit_share=UNKNOWN) for one in intervals.layers))
        intervals = intervals.replace(strata=_withhold(intervals.strata, strata, self.strata))
        if subgroups:
            intervals = intervals.replace(subgroups=_withhold(intervals.subgroups, subgroups, self.subgroups))
        if curves:
            withheld = curves if self.overall else self.layers
            intervals = intervals.replace(over_time=_withhold(intervals.over_time, curves, withheld))
        if not self.overall:
            return intervals
        if intervals.bootstrap:
            no_limits = Limits(lower=nan, upper=nan)
            intervals = intervals.replace(bootstrap={"percentile": no_limits, "normal": no_limits})
        return _estimates_alone(intervals)


def subgroup_name(column: str, value: str) -> str:
    """What `FewEvents` calls a subgroup."""
    return f"{column} = {value}"


def has_no_width(limits: Floats) -> np.ndarray:
    """Whether each interval has no width. `limits` stacks the estimates, the lower limits and the upper ones."""
    return np.isclose(limits[1], limits[2], rtol=0, atol=_NO_WIDTH)


def without_empty_intervals(limits: dict[str, Floats]) -> dict[str, Floats]:
    """A copy of each statistic's stacked limits, with NaN for any interval that has no width.

    Such an interval shows that the data never varied, and not that they cannot.
    """
    cleared = dict(limits)
    for name in EFFECT_MEASURES:
        if name in limits:
            cleared[name] = limits[name].copy()
            cleared[name][1:] = np.where(has_no_width(limits[name]), np.nan, limits[name][1:])
    return cleared


def no_width_warning(layers: Sequence[str]) -> Caution:
    """The warning for layers in which the net benefit's interval has no width."""
    cause = f"The interval of layer {quoted(layers)} has no width, as all its pairs came out alike in these data."
    return Caution("no_width", f"{cause} That does not show that they always would, so it is no finding.")


def _withhold(parts: Sequence[R], names: Sequence[str | None], withheld: Sequence[str | None]) -> tuple[R, ...]:
    """The parts, with estimates alone in those whose name is `withheld`."""
    shown = []
    for part, name in zip(parts, names, strict=True):
        shown.append(_estimates_alone(part) if name in withheld else part)
    return tuple(shown)


def _estimates_alone(record: R) -> R:
    changes: dict[str, Record] = {}
    for name, value in record:
        if isinstance(value, Quantity) and name in (*EFFECT_MEASURES, "tie", "time_in_favour"):
            changes[name] = Quantity(estimate=value.estimate, lower=nan, upper=nan)
        if name == "band":
            changes[name] = Limits(lower=nan, upper=nan)
    return record.replace(**changes)
