"""Every sensitivity analysis as a row of one list, and what changes the verdict."""

from collections.abc import Iterator
from math import isnan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.errors import listing, quoted
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.results.intervals import Quantity
from bayes_pwr.results.result import Result
from bayes_pwr.results.sensitivity import MAIN, Sensitivity
from bayes_pwr.results.wording import figure
from bayes_pwr.sensitivity.borrowing_grid import ALIKE
from bayes_pwr.trial.description.overview import when

# Of the kinds that give a win ratio.
TITLES = {
    "models": "Working models",
    "priors": "Prior",
    "discount": "External controls",
    "coarsening": "Unseen outcomes",
    "leaving": "After leaving",
    "horizon": "Horizon",
    "hierarchy": "Hierarchy",
    "pseudo_subjects": "Pseudo-subjects",
}
# What a sentence says before the names of some reruns, or before their amounts.
_BEFORE_NAMES = {
    "models": "the models",
    "priors": "the prior",
    "leaving": "the assumption",
    "hierarchy": "the hierarchy",
}
_BEFORE_AMOUNTS = {"horizon": "a horizon of", "pseudo_subjects": "pseudo-subjects that count for"}


class Row(NamedTuple):
    """One analysis, as it stands beside the main one."""

    label: str
    ratio: Quantity
    probability: float
    changes_verdict: bool


def compared(result: Result) -> list[Sensitivity]:
    """The analyses that give a win ratio, if the result is one that they can be set against."""
    if not isinstance(result, Posterior):
        return []
    return [analysis for analysis in result.analyses if analysis.kind in TITLES]


def main_row(result: Result) -> Row:
    """The main analysis's own row."""
    assert isinstance(result, Posterior)
    return Row(MAIN, result.intervals.win_ratio, _probabilities(result)[0], changes_verdict=False)


def _probabilities(result: Result) -> list[float]:
    """The main analysis's probability of each condition of the rule."""
    assert isinstance(result, Posterior)
    conditions = compared(result)[0].rule.conditions
    success = result.estimate.success
    if success and success.rule.conditions == conditions:
        return [condition.probability for condition in (success, *success.also)]
    return [result.probability(one.above, measure=one.measure, layer=one.layer) for one in conditions]


def _is_met(result: Result) -> bool:
    conditions = compared(result)[0].rule.conditions
    return all(found > one.probability for found, one in zip(_probabilities(result), conditions, strict=True))


def rows_of(result: Result, analysis: Sensitivity) -> Iterator[Row]:
    """A row for each rerun of an analysis. Of a grid of departures, only each layer's two extremes have one."""
    reruns = _reruns(result, analysis)
    if analysis.kind == "coarsening":
        yield from _extreme_departures(reruns)
        return
    for rerun in reruns.to_dict("records"):
        setting = rerun[reruns.columns[0]]
        yield _row(_setting_in_words(analysis, setting), rerun)


def _setting_in_words(analysis: Sensitivity, setting: Any) -> str:
    if analysis.kind == "horizon":
        return when(setting, analysis.time_unit)
    if analysis.kind == "discount":
        return f"discount {setting:g}"
    if analysis.kind == "pseudo_subjects":
        return f"{setting:g} of a subject each"
    return str(setting)


def _extreme_departures(reruns: pd.DataFrame) -> Iterator[Row]:
    """For each layer, the departures that give the lowest and the highest win ratio."""
    for layer, grid in reruns.dropna(subset="estimate").groupby("layer", sort=False):
        lowest = grid["estimate"].idxmin()
        highest = grid["estimate"].idxmax()
        extremes = grid.loc[[lowest, highest]].drop_duplicates()
        for rerun in extremes.to_dict("records"):
            treated = _departure_in_words(rerun["treatment"], rerun["scale"])
            control = _departure_in_words(rerun["control"], rerun["scale"])
            yield _row(f"{layer}: treated {treated}, control {control}", rerun)


def _departure_in_words(departure: float, scale: str) -> str:
    if scale.endswith("multiplier"):
        return f"× {departure:.3g}"
    return f"{departure:+.3g}"


def _row(label: str, rerun: dict[Any, Any]) -> Row:
    return Row(label, Quantity(**rerun), rerun["probability"], rerun["changes_verdict"])


def _reruns(result: Result, analysis: Sensitivity) -> pd.DataFrame:
    """An analysis's table without the main analysis's row, and with a column `changes_verdict`."""
    table = analysis.table
    if analysis.kind != "coarsening":
        is_main = table.iloc[:, 0].isin(_settings_of_main(result, analysis))
        table = table[~is_main]
    differs = (table["met"] != _is_met(result)).fillna(False).astype(bool)
    was_run = table["probability"].notna()
    return table.assign(changes_verdict=differs & was_run)


def _settings_of_main(result: Result, analysis: Sensitivity) -> list[Any]:
    """The values in the first column of an analysis's table that stand for the main analysis."""
    trial = result.estimate.trial
    if analysis.kind == "horizon":
        return [trial.horizon]
    if analysis.kind == "discount":
        discounts = {source.discount for source in trial.external.all_sources} if trial.external else set()
        return list(discounts) if len(discounts) == 1 else []
    if analysis.kind == "pseudo_subjects":
        return [result.estimate.settings.get("pseudo_subjects")]
    if analysis.kind == "priors" and not (analysis.table["prior"] == MAIN).any():
        return [MAIN, "flat"]
    return [MAIN]


def ranges(result: Result) -> list[list[str]]:
    """For each kind: how many analyses it has, their lowest and highest win ratio, and how many change the verdict."""
    rows = []
    for analysis in compared(result):
        reruns = _reruns(result, analysis).dropna(subset="probability")
        if len(reruns) == 0:
            continue
        lowest = figure(reruns["estimate"].min())
        highest = figure(reruns["estimate"].max())
        span = lowest if lowest == highest else f"{lowest} to {highest}"
        rows.append([TITLES[analysis.kind], str(len(reruns)), span, str(reruns["changes_verdict"].sum())])
    return rows


def sentence(result: Result) -> str | None:
    """Words on which sensitivity analyses change the verdict; None if there are none to compare."""
    analyses = compared(result)
    if not analyses:
        return None
    causes: list[str] = []
    refused = 0
    for analysis in analyses:
        causes += _causes_of_change(result, analysis)
        refused += int(_reruns(result, analysis)["probability"].isna().sum())

    rule = analyses[0].rule
    side = "above" if _is_met(result) else "not above"
    the_verdict = f"The verdict, that P({rule.event}) is {side} {rule.probability:g},"
    if rule.also:
        the_verdict = f"The verdict, that the success rule is {'met' if _is_met(result) else 'not met'},"
    refusals = f" {refused} of the analyses could not be run." if refused else ""
    if causes:
        return f"{the_verdict} changes with {'; with '.join(causes)}.{refusals}"
    varied = [title.lower() for title, *_ in ranges(result)]
    if varied:
        return f"{the_verdict} is the same in every analysis that was run, which varied: {', '.join(varied)}.{refusals}"
    return f"No sensitivity analysis gave another win ratio to set against the verdict.{refusals}"


def _causes_of_change(result: Result, analysis: Sensitivity) -> Iterator[str]:
    """A phrase for each thing in one analysis that changes the verdict."""
    tables = analysis.tables
    if analysis.kind == "coarsening":
        yield from _departures_that_tip(_reruns(result, analysis), tables["tipping"])
        return
    if analysis.kind == "discount":
        tipping_discount = tables["tipping"]["discount"][0]
        if not isnan(tipping_discount):
            yield f"the discount of the external controls, at {tipping_discount:.2f}"
        yield from _weights_that_tip(tables.get("grid"))
        return

    labels = [row.label for row in rows_of(result, analysis) if row.changes_verdict]
    if labels and analysis.kind in _BEFORE_AMOUNTS:
        yield f"{_BEFORE_AMOUNTS[analysis.kind]} {listing(labels, 3)}"
    elif labels:
        yield f"{_BEFORE_NAMES[analysis.kind]} {quoted(labels, 3)}"
    if analysis.kind == "hierarchy" and "layer_weights" in tables:
        yield from _layer_weights_that_tip(tables["layer_weights"])
    if "tipping" in tables:
        tipping_weight = tables["tipping"]["weight"][0]
        if not isnan(tipping_weight):
            yield f"the weight on the earlier trial, at {tipping_weight:.2f}"


def _layer_weights_that_tip(table: pd.DataFrame) -> Iterator[str]:
    """A phrase for each layer whose verdict turns if it counts for less. Few would give a lower layer more weight."""
    for row in table.dropna(subset="turns_below").to_dict("records"):
        yield f"a weight of '{row['layer']}' below {row['turns_below']:.2g}"


def _weights_that_tip(grid: pd.DataFrame | None) -> Iterator[str]:
    """A phrase if, at the plan's discount, another prior weight on the external controls changes the verdict."""
    if grid is None or not len(grid):
        return
    of_controls = grid[grid["weight_on"] == ALIKE].dropna(subset="probability")
    for planned in of_controls[of_controls["planned"] & (of_controls["weight"] < 1)].to_dict("records"):
        others = of_controls[(of_controls["discount"] == planned["discount"]) & (of_controls["met"] != planned["met"])]
        if len(others):
            nearest = min(others["weight"], key=lambda weight: abs(weight - planned["weight"]))
            yield f"`robust` at {1 - nearest:.2g}"


def _departures_that_tip(reruns: pd.DataFrame, tipping: pd.DataFrame) -> Iterator[str]:
    """A phrase for each layer whose verdict tips. It gives the treatment arm's departure, if that alone is enough."""
    for (layer, scale), grid in reruns.groupby(["layer", "scale"], sort=False):
        tipping_points = tipping[(tipping["layer"] == layer) & np.isfinite(tipping["treatment"])]
        no_departure = 1.0 if str(scale).endswith("multiplier") else 0.0
        of_treated_alone = tipping_points["treatment"][tipping_points["control"] == no_departure]
        if len(of_treated_alone) > 0:
            yield f"a {scale} of {of_treated_alone.iloc[0]:.3g} in the treated subjects' unseen '{layer}'"
        elif grid["changes_verdict"].any():
            yield f"{grid['changes_verdict'].sum()} of {len(grid)} departures in unseen '{layer}'"
        elif len(tipping_points) > 0:
            yield f"departures in unseen '{layer}' beyond the grid"
