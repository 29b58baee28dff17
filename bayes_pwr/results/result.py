"""What every method returns: in full, and in brief for a simulation study."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from math import nan
from typing import Any, NamedTuple, Self

import pandas as pd

from bayes_pwr.errors import Caution, announced
from bayes_pwr.records import Remarked, Remarks, strict
from bayes_pwr.results import wording
from bayes_pwr.results.estimate import Estimate, PValue
from bayes_pwr.results.intervals import DEFAULT_LEVEL, PER_LAYER, TOTALS, Intervals, in_words, require_level
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.warning_order import in_order
from bayes_pwr.trial.description.overview import Attendance
from bayes_pwr.trial.follow_up.leaving import ReasonCount

# A limit with fewer draws beyond it is not to be trusted.
_THIN_TAIL = 10
ALL_LAYERS = "all layers"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Remarked):
    """Estimates with their intervals. It never changes, and holds no subject's data."""

    estimate: Estimate
    intervals: Intervals
    analyses: tuple[Sensitivity, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "remarks", self.estimate.remarks)

    @classmethod
    def of(cls, estimate: Estimate, level: float, *rest: Any) -> Self:
        """The result of an estimate, with intervals of this level. `rest` are the fields after the intervals."""
        if estimate.remarks.warning_codes:
            ordered = [*estimate.remarks.notes, *in_order(estimate.remarks.cautions)]
            estimate = estimate.replace(remarks=Remarks.of(ordered))
        estimate = _with_warning_of_thin_tails(estimate, level)
        return cls(estimate, estimate.intervals(float(level)), *rest)

    def at_level(self, level: float) -> Self:
        """The same result with intervals of another level, such as 0.9. Sensitivity analyses keep their own."""
        require_level(level)
        rest = [getattr(self, part.name) for part in fields(self)[2:]]
        return announced(self.of(self.estimate, level, *rest))

    @property
    def method(self) -> str:
        """The name of the method that gave it, such as "bayes" or "classical"."""
        return self.estimate.method

    @property
    def win_ratio(self) -> float:
        """The estimate of the win ratio."""
        return self.intervals.win_ratio.estimate

    @property
    def interpretation(self) -> str:
        """The answer in words."""
        return wording.interpretation(self.estimate, self.estimate.findings(self.intervals))

    @property
    def sensitivity(self) -> dict[str, Sensitivity]:
        """The sensitivity analyses that were saved with this result, by kind."""
        return {analysis.kind: analysis for analysis in self.analyses}

    def summary(self) -> pd.DataFrame:
        """The win ratio, net benefit, win odds and the chances of a win, a loss and a tie."""
        return pd.DataFrame(_rows(self.intervals, TOTALS)).set_index("quantity")

    def benefit(self) -> pd.DataFrame:
        """The probability of a better outcome (win + tie/2), and the number needed to treat (1/net benefit).

        That is negative for harm. Where `lower` is positive and `upper` negative, its interval passes through infinity.
        Both are empty if the layers have weights.
        """
        benefit = self.estimate.benefit(self.intervals.net_benefit)
        return pd.DataFrame(_rows(benefit, benefit._fields)).set_index("quantity")

    def tests(self) -> pd.DataFrame:
        """The classical method's two-sided tests; empty for the others."""
        rows = []
        if self.estimate.tests:
            rows = [{"test": name, **dict(test)} for name, test in self.estimate.tests if test is not None]
        return pd.DataFrame(rows, columns=["test", "statistic", "p", "mc_error"]).set_index("test")

    def subgroups(self) -> pd.DataFrame:
        """Each subgroup's own win ratio and its shrunk one, with the p-value of its column's interaction."""
        interaction_p = {}
        for interaction, test in zip(self.estimate.interactions, self.intervals.interactions, strict=True):
            interaction_p[interaction.column] = test.p

        rows = []
        for subgroup, quantities in zip(self.estimate.subgroups, self.intervals.subgroups, strict=True):
            row = {"column": subgroup.column, "value": subgroup.value, **dict(subgroup.n)}
            row |= dict(quantities.win_ratio)
            row["probability"] = subgroup.probability
            row |= {f"shrunk_{key}": value for key, value in quantities.shrunk_win_ratio}
            row["shrunk_probability"] = quantities.shrunk_probability
            row["interaction_p"] = interaction_p[subgroup.column]
            rows.append(row)
        unshrunk = ["estimate", "lower", "upper", "probability"]
        shrunk = [f"shrunk_{name}" for name in unshrunk]
        columns = ["column", "value", "treatment", "control", *unshrunk, *shrunk, "interaction_p"]
        return pd.DataFrame(rows, columns=columns).set_index(["column", "value"])

    def layers(self) -> pd.DataFrame:
        """A row per layer and quantity."""
        rows = []
        for layer in self.intervals.layers:
            rows += [{"layer": layer.name, **row} for row in _rows(layer, PER_LAYER)]
        return pd.DataFrame(rows).set_index(["layer", "quantity"])

    def time_in_favour(self) -> pd.DataFrame:
        """The net time in a better state, in the plan's unit: by layer, and in all. Empty without `time_in_favour`."""
        parts = {layer.name: layer.time_in_favour for layer in self.intervals.layers}
        parts[ALL_LAYERS] = self.intervals.time_in_favour
        rows = [{"layer": name, **dict(part)} for name, part in parts.items() if part]
        return pd.DataFrame(rows, columns=["layer", "estimate", "lower", "upper"]).set_index("layer")

    def while_alive(self) -> pd.DataFrame:
        """Each arm's events in a unit of time alive, and their ratio, by count. It comes with `time_in_favour`."""
        rows = []
        for label, rates in zip(self.estimate.while_alive, self.intervals.while_alive, strict=True):
            rows += [{"layer": label.layer, **row} for row in _rows(rates, ("treatment", "control", "ratio"))]
        columns = ["layer", "quantity", "estimate", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns).set_index(["layer", "quantity"])

    def over_time(self) -> pd.DataFrame:
        """The net benefit of each layer, and of all, with each of some times as the horizon. Empty without `over_time`.

        `lower` and `upper` hold at each time, and the band at all of them at once. The win ratio follows.
        """
        rows = []
        for label, point in zip(self.estimate.over_time, self.intervals.over_time, strict=True):
            row = {"layer": ALL_LAYERS if label.layer is None else label.layer, "time": label.time}
            row |= dict(point.net_benefit) | {f"band_{key}": limit for key, limit in point.band}
            rows.append(row | {f"win_ratio_{key}": value for key, value in point.win_ratio})
        limits = ["estimate", "lower", "upper"]
        columns = ["layer", "time", *limits, "band_lower", "band_upper", *(f"win_ratio_{key}" for key in limits)]
        return pd.DataFrame(rows, columns=columns).set_index(["layer", "time"])

    def strata(self) -> pd.DataFrame:
        """A row per stratum and quantity; empty without strata."""
        rows = []
        for stratum, quantities in zip(self.estimate.strata, self.intervals.strata, strict=True):
            of_stratum = {"stratum": stratum.name, **dict(stratum.n), "weight": stratum.weight}
            rows += [of_stratum | row for row in _rows(quantities, TOTALS)]
        columns = ["stratum", "quantity", "treatment", "control", "weight", "estimate", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns).set_index(["stratum", "quantity"])

    def effects(self) -> pd.DataFrame:
        """The working models' hazard and rate ratios.

        They are of treatment, overall and from each `start` to its `end`, and under `history` of other layers' events.
        Only a posterior gives them intervals.

        Under `history` the treatment's ratio is conditional on the layers in `given`, and is not its whole effect. That
        is in the row whose term is "treatment, total".
        """
        rows = []
        for effect, ratio in zip(self.estimate.effects, self.intervals.effects, strict=True):
            given = ", ".join(self.estimate.given_for(effect))
            rows.append({**dict(effect), **dict(ratio), "given": given})
        for total, ratio in zip(self.estimate.total_effects, self.intervals.total_effects, strict=True):
            rows.append({**dict(total), **dict(ratio), "term": "treatment, total", "given": ""})
        columns = ["layer", "measure", "term", "start", "end", "estimate", "lower", "upper", "given"]
        return pd.DataFrame(rows, columns=columns).astype({"start": float, "end": float})

    def coarsening(self) -> pd.DataFrame:
        """Subjects per layer, arm and state."""
        return pd.DataFrame(strict(self.estimate.trial.coarsening))

    def visits(self) -> pd.DataFrame:
        """Subjects per layer, visit and arm.

        Each is recorded; in a gap; missed, though still followed; left; or ended by a terminal event.
        """
        return pd.DataFrame(strict(self.estimate.trial.visits), columns=list(Attendance.model_fields))

    def reasons(self) -> pd.DataFrame:
        """Subjects per reason for leaving and arm, and how many of them have an unseen outcome."""
        return pd.DataFrame(strict(self.estimate.trial.reasons), columns=list(ReasonCount.model_fields))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, as `--json` prints it."""
        content = _merged(strict(self.estimate), strict(self.intervals))
        content["interpretation"] = self.interpretation
        analyses = {}
        for kind, analysis in self.sensitivity.items():
            analyses[kind] = analysis.to_dict()
            if analysis.level != self.intervals.level:
                analyses[kind]["level"] = analysis.level
        if analyses:
            content["sensitivity"] = analyses
        return content

    def adding(self, remarks: Iterable[str] = (), analyses: Iterable[Sensitivity] = (), **parts: Any) -> Self:
        """A copy with more remarks, sensitivity analyses, or parts of its estimate."""
        by_kind = self.sensitivity | {analysis.kind: analysis for analysis in analyses}
        return replace(self, estimate=self.estimate.adding(remarks, **parts), analyses=tuple(by_kind.values()))

    def __repr__(self) -> str:
        win_ratio = wording.with_interval(as_printed(self).intervals.win_ratio)
        return f"<{type(self).__name__} ({self.method}): win ratio {win_ratio}>"

    def _repr_html_(self) -> str:
        lines = [self.interpretation, *wording.priors_in_words(self.estimate, self.intervals)]
        lines += wording.robust_estimate(self.estimate)
        lines += [f"Warning: {warning}" for warning in in_order(self.remarks.cautions)]
        table = as_printed(self).summary().to_html(float_format="{:.3f}".format)
        return wording.paragraphs(lines) + table


def _with_warning_of_thin_tails(estimate: Estimate, level: float) -> Estimate:
    """The estimate with a warning if, and only if, too few draws lie beyond the limits of this level."""
    if "thin_tails" in estimate.remarks.warning_codes:
        estimate = estimate.replace(remarks=estimate.remarks.without("thin_tails"))
    draws_beyond = len(estimate.evidence.log_win_ratio) * (1 - level) / 2
    if level > DEFAULT_LEVEL and 0 < draws_beyond < _THIN_TAIL:
        problem = f"Each limit of a {in_words(level)} interval has only about {draws_beyond:.2g} draws beyond it."
        estimate = estimate.adding([Caution("thin_tails", f"{problem} Raise `draws` or `bootstrap`.")])
    return estimate


def as_printed(result: Result) -> Result:
    """A result as it is printed or plotted: without the intervals, and Wald's test, that rest on a few events."""
    estimate = result.estimate
    if estimate.few_events is None:
        return result
    if estimate.few_events.overall and estimate.tests:
        without_wald = estimate.tests.replace(wald=PValue(statistic=nan, p=nan))
        estimate = estimate.replace(tests=without_wald)
    return replace(result, estimate=estimate, intervals=estimate.findings(result.intervals))


def _rows(quantities: object, names: tuple[str, ...]) -> list[dict[str, Any]]:
    """A row of a table for each of the named quantities."""
    rows = []
    for name in names:
        quantity = getattr(quantities, name)
        rows.append({"quantity": name, "estimate": quantity.estimate, "lower": quantity.lower, "upper": quantity.upper})
    return rows


def _merged(first: Any, second: Any) -> Any:
    """Two JSON values as one, key by key and item by item. Where they clash, the first stands."""
    if isinstance(first, dict) and isinstance(second, dict):
        merged = dict(first)
        for key, value in second.items():
            merged[key] = _merged(first[key], value) if key in first else value
        return merged
    if isinstance(first, list) and isinstance(second, list):
        return [_merged(*pair) for pair in zip(first, second, strict=True)]
    return first


class Brief(NamedTuple):
    """What a simulation study keeps of a result, on the log scale. Checkpoints store the fields in this order."""

    estimate: float = nan
    lower: float = nan
    upper: float = nan
    flagged: float = nan  # whether a fit was separated or diverged
    working_model_lower: float = nan
    working_model_upper: float = nan
