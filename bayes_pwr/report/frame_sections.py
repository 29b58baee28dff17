"""Tidy tables, from sensitivity analyses and studies, as titled tables of text."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_pwr.methods import TITLES
from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.results.intervals import DEFAULT_LEVEL, Quantity, in_words
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.wording import figure, percent, with_interval

_WORDS = ("layer", "variant", "arm", "prior", "n", "measure", "assumption", "hierarchy")
_SMALL_GRID = 12
_FAVOURS = "probability_favours_treatment"


def of_frame(title: str, table: pd.DataFrame, lines: Sequence[str] = (), level: float = DEFAULT_LEVEL) -> Section:
    """Any tidy table. A column is joined with its Monte Carlo error, and an estimate with its interval."""
    table = table.copy()
    for name in list(table):
        if f"{name}_mc_error" in table:
            errors = table.pop(f"{name}_mc_error")
            places = 1 if name.startswith("percent") else 3
            table[name] = [
                f"{figure(v, places)} ± {figure(e, places)}" if np.isfinite(e) else figure(v)
                for v, e in zip(table[name], errors, strict=True)
            ]
    if {"estimate", "lower", "upper"} <= set(table):
        table["estimate"] = [with_interval(Quantity(**row)) for row in table.to_dict("records")]
        table = table.drop(columns=["lower", "upper"]).rename(columns={"estimate": f"win ratio ({in_words(level)})"})
    header = [str(name).replace("_", " ") for name in table]
    words = next((k for k, name in enumerate(table) if name not in _WORDS), len(header))
    rows = list(zip(*(_texts(table[name]) for name in table), strict=True))
    return Section(title, header, rows, lines, max(words, 1))


def _texts(column: pd.Series) -> list[str]:
    """A column's numbers all get the same decimal places."""
    if column.dtype.kind == "b":
        return ["yes" if value else "no" for value in column]
    if column.dtype.kind != "f":
        return [str(value) for value in column]
    finite = column[np.isfinite(column)]
    whole = (finite % 1 == 0).all() and finite.max() > 1
    return [figure(value, 0 if whole else 1 if finite.abs().max() >= 20 else 3) for value in column]


def of_sensitivity(analysis: Sensitivity) -> Iterator[Section]:
    """The tables of one sensitivity analysis."""
    tables = analysis.tables
    rule = analysis.rule
    label = f"P(> {rule.above:g})"
    lines = [f"'met' is {label} > {rule.probability:g}.", *analysis.notes]

    def verdicts(title: str) -> Section:
        table = analysis.table.drop(columns=["log_sd", "mc_error"]).rename(columns={"probability": label})
        met = np.where(table[label].isna(), "-", _texts(table["met"]))
        table = table.assign(met=met, **{label: table[label].map(lambda p: figure(p, 3))})
        table = table.rename(columns={"horizon": with_unit("horizon", analysis.time_unit)})
        return of_frame(f"Sensitivity to the {title}", table.round({"effective_subjects": 0}), lines, analysis.level)

    if analysis.kind == "models":
        yield verdicts("working models")
        if len(tables["loo"]):
            names = {"elpd_difference": "elpd behind", "difference_se": "SE", "high_pareto_k": "k > 0.7"}
            loo = tables["loo"].drop(columns="elpd").rename(columns=names)
            yield of_frame("Leave-one-out comparison and stacking weights", loo)
    elif analysis.kind in ("priors", "discount", "horizon", "leaving", "hierarchy"):
        yield verdicts({"priors": "prior", "leaving": "assumption after leaving"}.get(analysis.kind, analysis.kind))
    elif analysis.kind == "pseudo_subjects":
        yield verdicts("pseudo-subjects")
        yield _layers_by_concentration(analysis)
    elif analysis.kind == "coarsening":
        yield from _of_departures(analysis, label)
    else:
        curves = tables["curves"]
        inside = curves["observed"].between(curves["lower"] - 1e-9, curves["upper"] + 1e-9)
        gaps = curves.assign(largest_gap=(curves["observed"] - curves["predicted"]).abs(), share_outside_band=~inside)
        summary = gaps.groupby(["layer", "arm"], sort=False).agg({"largest_gap": "max", "share_outside_band": "mean"})
        yield of_frame("Posterior predictive check of the working models", summary.reset_index())


def _layers_by_concentration(analysis: Sensitivity) -> Section:
    rows = []
    for layer, table in analysis.tables["layers"].groupby("layer", sort=False):
        for row in table.to_dict("records"):
            net_benefit = with_interval(
                Quantity(estimate=row["net_benefit"], lower=row["lower"], upper=row["upper"]), 3
            )
            rows.append([str(layer), f"{row['concentration']:g}", net_benefit, percent(row[_FAVOURS])])
    header = ["layer", "concentration", f"net benefit ({in_words(analysis.level)})", "P(favours treatment)"]
    return Section("Each layer with more or fewer pseudo-subjects", header, rows)


def _of_departures(analysis: Sensitivity, label: str) -> Iterator[Section]:
    """Each layer's tipping points, and its grid if the verdict changes within it or it is small."""
    tables = analysis.tables
    grids = list(tables["grid"].groupby(["layer", "scale", "applies_to"], sort=False))
    # There is a note for each layer, in the grid's order, and then those on all of them.
    for k, ((layer, scale, applies_to), grid) in enumerate(grids):
        wide = grid.pivot(index="control", columns="treatment", values="probability")
        wide = wide if grid["met"].nunique() > 1 or len(grid) <= _SMALL_GRID else wide.iloc[:, :0]
        tipping = tables["tipping"][tables["tipping"]["layer"] == layer].set_index("control")
        rows = [[f"{c:.3g}", *(figure(p, 3) for p in row), _tips(tipping.loc[c])] for c, row in wide.iterrows()]
        whom = {"both": "censored and missing"}.get(applies_to, applies_to)
        words = f"For each {scale} of {whom} controls, 'tips at' is the treatment arm's at which {label} crosses"
        words += f" {analysis.rule.probability:g}."
        if wide.size:
            words += f" The other columns give {label} at each of the treatment arm's."
        lines = [words, analysis.notes[k], *(analysis.notes[len(grids) :] if k == len(grids) - 1 else ())]
        header = ["control", *(f"{t:.3g}" for t in wide), "tips at"]
        yield Section(f"Departures from ignorable coarsening: {layer}", header, rows, lines)


def _tips(row: pd.Series) -> str:
    if row.get("tips") == "never":
        return f"never ({figure(row['limit_probability'], 3)} at the limit)"
    return "-" if np.isnan(row["treatment"]) else f"{row['treatment']:.3g}"


def of_study(table: pd.DataFrame) -> Section:
    """A simulation study's table, with the settings that vary in it."""
    settings = list(table.columns[: table.columns.get_loc("population_win_ratio")])
    varying = [name for name in settings if table[name].nunique() > 1]
    measures = table.loc[:, "percent_bias":].dropna(axis=1, how="all")
    counts = [name for name in ("failed", "infinite", "flagged") if table[name].any()]
    shown = pd.concat([table[varying].map("{:g}".format), table[["method", *counts]], measures], axis=1)
    line = f"{table['replicates'].max():,} trials a scenario; ± is the Monte Carlo error."
    return of_frame("Simulation study", shown, [line])


def of_reproduction(table: pd.DataFrame) -> Section:
    """One trial's estimates beside the paper's."""
    rows = []
    for row in table.to_dict("records"):
        paper = Quantity(**{key: row[f"paper_{key}"] for key in Quantity.model_fields})
        ours = Quantity(**row)
        name = "Plug-in, Weibull" if row["method"] == "plugin" else TITLES[row["method"]]
        rows.append([name, with_interval(paper), figure(paper.log_sd), with_interval(ours, 3), figure(ours.log_sd, 3)])
    is_pbc = table["trial"].iloc[0] == "pbc"
    gap = "The paper's plug-in values are about a tenth of a standard error above ours, for no known cause."
    header = ["Method", "Paper", "SE of log", "Ours", "SE of log"]
    return Section("PBC", header, rows, [gap]) if is_pbc else Section("HF-ACTION", header, rows)
