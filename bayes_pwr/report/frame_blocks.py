"""Tidy tables, from sensitivity analyses and studies, as titled tables of text."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.inference.wording import figure, with_interval
from bayes_pwr.report.blocks import METHODS, Block

_WORDS = ("layer", "variant", "arm", "prior", "n", "measure")


def of_frame(title: str, table: pd.DataFrame, lines: Sequence[str] = ()) -> Block:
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
        places = 3 if "quantity" in table else 2
        table["estimate"] = [with_interval(row, places) for row in table.to_dict("records")]
        table = table.drop(columns=["lower", "upper"]).rename(
            columns={"estimate": "estimate (95%)" if places == 3 else "win ratio (95%)"}
        )
    header = [str(name).replace("_", " ") for name in table]
    words = next((k for k, name in enumerate(table) if name not in _WORDS), len(header))
    rows = list(zip(*(_texts(table[name]) for name in table), strict=True))
    return Block(title, header, rows, lines, max(words, 1))


def _texts(column: pd.Series) -> list[str]:
    """A column's numbers all get the same decimal places."""
    if column.dtype.kind == "b":
        return ["yes" if value else "no" for value in column]
    if column.dtype.kind != "f":
        return [str(value) for value in column]
    finite = column[np.isfinite(column)]
    whole = (finite % 1 == 0).all() and finite.max() > 1
    return [figure(value, 0 if whole else 1 if finite.abs().max() >= 20 else 3) for value in column]


def of_sensitivity(analysis: Any) -> Iterator[Block]:
    tables, rule = analysis.tables, analysis.rule
    label = f"P(> {rule.above:g})"
    lines = [f"'met' is {label} > {rule.probability:g}.", *analysis.notes]

    def brief(name: str) -> pd.DataFrame:
        table = tables[name].drop(columns=["log_sd", "mc_error"]).rename(columns={"probability": label})
        met = np.where(table[label].isna(), "-", _texts(table["met"]))
        return table.assign(met=met, **{label: table[label].map(lambda p: figure(p, 3))})

    if analysis.kind == "models":
        yield of_frame("Sensitivity to the working models", brief("models"), lines)
        if len(tables["loo"]):
            loo = (
                tables["loo"]
                .drop(columns="elpd")
                .rename(
                    columns={
                        "elpd_difference": "elpd behind",
                        "difference_se": "SE",
                        "high_pareto_k": "k > 0.7",
                    }
                )
            )
            yield of_frame("Leave-one-out comparison and stacking weights", loo)
    elif analysis.kind == "priors":
        yield of_frame("Sensitivity to the prior", brief("priors").round({"effective_subjects": 0}), lines)
    elif analysis.kind == "horizon":
        yield of_frame("Sensitivity to the horizon", brief("horizons"), lines)
    elif analysis.kind == "coarsening":
        for (layer, scale, applies_to), grid in tables["grid"].groupby(["layer", "scale", "applies_to"], sort=False):
            wide = grid.pivot(index="control", columns="treatment", values="probability")
            tipping = tables["tipping"][tables["tipping"]["layer"] == layer].set_index("control")["treatment"]
            rows = [[f"{c:.3g}", *(figure(p, 3) for p in row), figure(tipping[c])] for c, row in wide.iterrows()]
            whom = {"both": "censored and missing"}.get(applies_to, applies_to)
            words = (
                f"{label} by the {scale} of {whom} subjects: control down, treatment across. "
                f"'tips at' is the treatment arm's value where it crosses {rule.probability:g}."
            )
            own = [note for note in analysis.notes if note.startswith(f"Layer '{layer}'")]
            yield Block(
                f"Departures from ignorable coarsening: {layer}",
                ["", *(f"{t:.3g}" for t in wide), "tips at"],
                rows,
                [words, *own],
            )
    else:
        curves = tables["curves"]
        gaps = curves.assign(
            largest_gap=(curves["observed"] - curves["predicted"]).abs(),
            share_outside_band=~curves["observed"].between(curves["lower"] - 1e-9, curves["upper"] + 1e-9),
        )
        summary = gaps.groupby(["layer", "arm"], sort=False).agg({"largest_gap": "max", "share_outside_band": "mean"})
        yield of_frame("Posterior predictive check of the working models", summary.reset_index())


def of_study(table: pd.DataFrame) -> Block:
    settings = list(table.columns[: table.columns.get_loc("population_win_ratio")])
    varying = [name for name in settings if table[name].nunique() > 1]
    measures = table.loc[:, "percent_bias":].dropna(axis=1, how="all")
    counts = [name for name in ("failed", "infinite", "flagged") if table[name].any()]
    shown = pd.concat([table[varying].map("{:g}".format), table[["method", *counts]], measures], axis=1)
    line = f"{table['replicates'].max():,} trials a scenario; ± is the Monte Carlo error."
    return of_frame("Simulation study", shown, [line])


def of_reproduction(table: pd.DataFrame) -> Block:
    rows = []
    for row in table.to_dict("records"):
        paper = {key: row[f"paper_{key}"] for key in ("estimate", "lower", "upper")}
        name = "Plug-in, Weibull" if row["method"] == "plugin" else METHODS[row["method"]]
        rows.append(
            [
                name,
                with_interval(paper),
                figure(row["paper_log_sd"]),
                with_interval(row, 3),
                figure(row["log_sd"], 3),
            ]
        )
    is_pbc = table["trial"].iloc[0] == "pbc"
    gap = "The paper's plug-in values are about a tenth of a standard error above ours, for no known cause."
    return Block(
        "PBC" if is_pbc else "HF-ACTION",
        ["Method", "Paper", "SE of log", "Ours", "SE of log"],
        rows,
        [gap] * is_pbc,
    )
