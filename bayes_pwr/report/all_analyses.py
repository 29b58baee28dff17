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
from bayes_pwr.trial.description.overview import when

TITLES = {
    "models": "Working models", "priors": "Prior", "discount": "External controls", "coarsening": "Unseen outcomes",
    "leaving": "After leaving", "horizon": "Horizon", "hierarchy": "Hierarchy", "pseudo_subjects": "Pseudo-subjects",
}  # fmt: skip
_PHRASES = {"models": "the models", "priors": "the prior", "leaving": "the assumption", "hierarchy": "the hierarchy"}
_AMOUNTS = {"horizon": "a horizon of", "pseudo_subjects": "pseudo-subjects that count for"}


class Row(NamedTuple):
    """One analysis, as it stands beside the main one."""

    label: str
    ratio: Quantity
    probability: float
    changes: bool  # the verdict


def compared(result: Result) -> list[Sensitivity]:
    """The analyses that give a win ratio, if the result is one that they can be set against."""
    return [one for one in result.analyses if one.kind in TITLES] if isinstance(result, Posterior) else []


def main_row(result: Result) -> Row:
    """The main analysis's own row."""
    assert isinstance(result, Posterior)
    return Row(MAIN, result.intervals.win_ratio, result.probability(compared(result)[0].rule.above), False)


def rows_of(result: Result, analysis: Sensitivity) -> Iterator[Row]:
    """Of a grid of departures, each layer's two extremes."""
    table = _others(result, analysis)
    if analysis.kind != "coarsening":
        for row in table.to_dict("records"):
            name = next(iter(row.values()))
            named = {"horizon": lambda time: when(time, analysis.time_unit), "discount": "discount {:g}".format}
            named["pseudo_subjects"] = "{:g} of a subject each".format
            yield _row(named.get(analysis.kind, str)(name), row)
        return
    for layer, grid in table.dropna(subset="estimate").groupby("layer", sort=False):
        for row in (
            grid.loc[[grid["estimate"].idxmin(), grid["estimate"].idxmax()]].drop_duplicates().to_dict("records")
        ):
            sign = "× {:.3g}" if row["scale"].endswith("multiplier") else "{:+.3g}"
            yield _row(f"{layer}: treated {sign.format(row['treatment'])}, control {sign.format(row['control'])}", row)


def _row(name: str, row: dict[Any, Any]) -> Row:
    return Row(name, Quantity(**row), row["probability"], row["changes"])


def _others(result: Result, analysis: Sensitivity) -> pd.DataFrame:
    """Its table without the main analysis, and with whether each row `changes` the verdict."""
    table = analysis.table
    trial = result.estimate.trial
    own: dict[str, Any] = {"horizon": trial.horizon, "discount": trial.external and trial.external.discount}
    own["pseudo_subjects"] = result.estimate.settings.get("pseudo_subjects")
    same = [own.get(analysis.kind, MAIN)]
    if analysis.kind == "priors" and not (table["prior"] == MAIN).any():
        same.append("flat")
    table = table if analysis.kind == "coarsening" else table[~table.iloc[:, 0].isin(same)]
    met = main_row(result).probability > analysis.rule.probability
    return table.assign(changes=(table["met"] != met).fillna(False).astype(bool) & table["probability"].notna())


def ranges(result: Result) -> list[list[str]]:
    """For each kind: how many analyses it has, their lowest and highest win ratio, and how many change the verdict."""
    rows = []
    for analysis in compared(result):
        if len(table := _others(result, analysis).dropna(subset="probability")):
            span = " to ".join(dict.fromkeys(figure(end) for end in (table["estimate"].min(), table["estimate"].max())))
            rows.append([TITLES[analysis.kind], str(len(table)), span, str(table["changes"].sum())])
    return rows


def sentence(result: Result) -> str | None:
    """Words on which sensitivity analyses change the verdict; None if there are none to compare."""
    if not (analyses := compared(result)):
        return None
    rule = analyses[0].rule
    probability = main_row(result).probability
    start = f"The verdict, that P(win ratio > {rule.above:g}) is {'' if probability > rule.probability else 'not '}"
    start += f"above {rule.probability:g},"
    causes = [cause for analysis in analyses for cause in _causes(result, analysis)]
    refused = sum(int(_others(result, analysis)["probability"].isna().sum()) for analysis in analyses)
    rest = f" {refused} of the analyses could not be run." if refused else ""
    if not causes:
        if not (varied := [title.lower() for title, *_ in ranges(result)]):
            return f"No sensitivity analysis gave another win ratio to set against the verdict.{rest}"
        return f"{start} is the same in every analysis that was run, which varied: {', '.join(varied)}.{rest}"
    return f"{start} changes with {'; with '.join(causes)}.{rest}"


def _causes(result: Result, analysis: Sensitivity) -> Iterator[str]:
    if analysis.kind == "coarsening":
        yield from _departures(_others(result, analysis), analysis.tables["tipping"])
        return
    if analysis.kind == "discount":
        if not isnan(discount := analysis.tables["tipping"]["discount"][0]):
            yield f"the discount of the external controls, at {discount:.2f}"
        return
    if names := [row.label for row in rows_of(result, analysis) if row.changes]:
        if analysis.kind in _AMOUNTS:
            yield f"{_AMOUNTS[analysis.kind]} {listing(names, 3)}"
        else:
            yield f"{_PHRASES[analysis.kind]} {quoted(names, 3)}"
    if "tipping" in analysis.tables and not isnan(weight := analysis.tables["tipping"]["weight"][0]):
        yield f"the weight on the earlier trial, at {weight:.2f}"


def _departures(table: pd.DataFrame, tipping: pd.DataFrame) -> Iterator[str]:
    for (layer, scale), grid in table.groupby(["layer", "scale"], sort=False):
        alone = (tipping["layer"] == layer) & (tipping["control"] == float(str(scale).endswith("multiplier")))
        if len(points := tipping["treatment"][alone & np.isfinite(tipping["treatment"])]):
            yield f"a {scale} of {points.iloc[0]:.3g} in the treated subjects' unseen '{layer}'"
        elif grid["changes"].any():
            yield f"{grid['changes'].sum()} of {len(grid)} departures in unseen '{layer}'"
        elif np.isfinite(tipping["treatment"][tipping["layer"] == layer]).any():
            yield f"departures in unseen '{layer}' beyond the grid"
