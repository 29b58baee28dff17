"""A sensitivity analysis, as titled tables of text."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_pwr.report.frame_sections import column_as_text, of_frame
from bayes_pwr.report.quantity_words import probability_label
from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.results.intervals import Quantity, in_words
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.success_rule import SuccessRule, probability_columns
from bayes_pwr.results.wording import figure, percent, with_interval
from bayes_pwr.sensitivity.layer_weights import MOST_TIMES

# For each kind whose main table has a verdict in each row, what it varies.
_WHAT_VARIES = {
    "models": "working models",
    "priors": "prior",
    "pseudo_subjects": "pseudo-subjects",
    "discount": "discount",
    "leaving": "assumption after leaving",
    "horizon": "horizon",
    "hierarchy": "hierarchy",
}
_SMALL_GRID = 12


def of_sensitivity(analysis: Sensitivity) -> Iterator[Section]:
    """The tables of one sensitivity analysis."""
    if analysis.kind in _WHAT_VARIES:
        yield _verdicts(analysis)
    elif analysis.kind == "coarsening":
        yield from _departures(analysis)
    else:
        yield _predictive_check(analysis.tables["curves"])

    if analysis.kind == "models" and len(analysis.tables["loo"]) > 0:
        yield _leave_one_out(analysis.tables["loo"])
    # A result of an earlier version has none of these three tables.
    if analysis.kind == "models" and "leaning" in analysis.tables:
        yield _leaning(analysis.tables["leaning"])
    if analysis.kind == "horizon" and "layers" in analysis.tables:
        yield _layers_by_horizon(analysis)
    if analysis.kind == "hierarchy" and "layer_weights" in analysis.tables:
        yield _tipping_weights(analysis.tables["layer_weights"])
    if analysis.kind == "pseudo_subjects":
        yield _layers_by_concentration(analysis)


def _verdicts(analysis: Sensitivity) -> Section:
    """The main table: each rerun's win ratio, and whether it meets the success rule."""
    label = probability_label(analysis.rule)
    table = analysis.table.drop(columns=["log_sd", "mc_error"])
    # An older result has false, and not an empty verdict, where an analysis was refused.
    was_refused = table["probability"].isna()
    table["met"] = np.where(was_refused, "-", column_as_text(table["met"]))
    columns = probability_columns(analysis.rule)
    for column in columns:
        table[column] = table[column].map(lambda probability: figure(probability, 3))
    table = table.round({"effective_subjects": 0})
    headings = {"probability": label, "horizon": with_unit("horizon", analysis.time_unit)}
    headings |= {column: f"P({one.event})" for column, one in zip(columns[1:], analysis.rule.also, strict=True)}
    table = table.rename(columns=headings)

    needed = analysis.rule.in_words if analysis.rule.also else f"{label} > {analysis.rule.probability:g}"
    lines = [f"'met' is {needed}.", *analysis.notes]
    return of_frame(f"Sensitivity to the {_WHAT_VARIES[analysis.kind]}", table, lines, analysis.level)


def _leave_one_out(table: pd.DataFrame) -> Section:
    headings = {"elpd_difference": "elpd behind", "difference_se": "SE", "high_pareto_k": "k > 0.7"}
    table = table.drop(columns="elpd").rename(columns=headings)
    return of_frame("Leave-one-out comparison and stacking weights", table)


def _leaning(table: pd.DataFrame) -> Section:
    rows = []
    for row in table.to_dict("records"):
        over_models = f"{figure(row['lowest'], 3)} to {figure(row['highest'], 3)}"
        bounds = (
            "-"
            if np.isnan(row["lower_bound"])
            else f"{figure(row['lower_bound'], 3)} to {figure(row['upper_bound'], 3)}"
        )
        rows.append([row["layer"], figure(row["net_benefit"], 3), over_models, bounds])
    line = (
        "The last column holds whatever this trial's unseen outcomes were, and may be wider than they could make it. "
        "Neither range allows for the sampling of subjects."
    )
    header = ["Layer", "Net benefit", "Over the models tried", "Under no assumption"]
    return Section("How far each layer leans on the working models", header, rows, [line])


def _tipping_weights(table: pd.DataFrame) -> Section:
    rows = []
    for layer, weight, *turns in table.itertuples(index=False):
        rows.append([layer, f"{weight:g}", *("never" if np.isnan(turn) else f"{turn:.2g}" for turn in turns)])
    line = (
        "A layer's weight is how many times a pair that it decides counts. Each row changes one weight, from 0 to "
        f"{MOST_TIMES} times the plan's largest."
    )
    header = ["Layer", "Weight", "Verdict turns below", "Verdict turns above"]
    return Section("Sensitivity to each lower layer's weight", header, rows, [line])


def _layers_by_horizon(analysis: Sensitivity) -> Section:
    table = analysis.tables["layers"]
    rows = []
    for horizon, of_horizon in table.groupby("horizon", sort=False):
        *of_layers, whole = of_horizon.to_dict("records")
        cells = [figure(layer["estimate"], 3) for layer in of_layers]
        rows.append([f"{horizon:.5g}", *cells, with_interval(Quantity(**whole), 3)])
    header = [with_unit("Horizon", analysis.time_unit), *table["layer"].unique()]
    return Section("Each layer's net benefit at each horizon", header, rows)


def _predictive_check(curves: pd.DataFrame) -> Section:
    """How far each layer's observed curve in each arm strays from the predicted one."""
    gap = (curves["observed"] - curves["predicted"]).abs()
    inside_band = curves["observed"].between(curves["lower"] - 1e-9, curves["upper"] + 1e-9)
    points = curves.assign(largest_gap=gap, share_outside_band=~inside_band)
    summary = points.groupby(["layer", "arm"], sort=False).agg({"largest_gap": "max", "share_outside_band": "mean"})
    return of_frame("Posterior predictive check of the working models", summary.reset_index())


def _layers_by_concentration(analysis: Sensitivity) -> Section:
    header = ["layer", "concentration", f"net benefit ({in_words(analysis.level)})", "P(favours treatment)"]
    rows = []
    for layer, table in analysis.tables["layers"].groupby("layer", sort=False):
        for row in table.to_dict("records"):
            net_benefit = Quantity(estimate=row["net_benefit"], lower=row["lower"], upper=row["upper"])
            probability = percent(row["probability_favours_treatment"])
            rows.append([str(layer), f"{row['concentration']:g}", with_interval(net_benefit, 3), probability])
    return Section("Each layer with more or fewer pseudo-subjects", header, rows)


def _departures(analysis: Sensitivity) -> Iterator[Section]:
    """A section for each layer, with its tipping points."""
    tables = analysis.tables
    tipping = tables["tipping"]
    grids = list(tables["grid"].groupby(["layer", "scale", "applies_to"], sort=False))
    for k, ((layer, scale, applies_to), grid) in enumerate(grids):
        probabilities = _probabilities_worth_showing(grid)
        tipping_by_control = tipping[tipping["layer"] == layer].set_index("control")
        header = ["control", *(f"{departure:.3g}" for departure in probabilities.columns), "tips at"]
        rows = []
        for control_departure, row in probabilities.iterrows():
            cells = [figure(probability, 3) for probability in row]
            tipping_point = _tipping_point_in_words(tipping_by_control.loc[control_departure])
            rows.append([f"{control_departure:.3g}", *cells, tipping_point])

        # There is a note for each layer, in the grid's order, and then those on all of them.
        lines = [_how_to_read(analysis.rule, scale, applies_to, has_grid=probabilities.size > 0), analysis.notes[k]]
        if k == len(grids) - 1:
            lines += analysis.notes[len(grids) :]
        yield Section(f"Departures from ignorable coarsening: {layer}", header, rows, lines)


def _probabilities_worth_showing(grid: pd.DataFrame) -> pd.DataFrame:
    """The probabilities (control departures, treatment departures). A large grid with one verdict has no columns."""
    probabilities = grid.pivot(index="control", columns="treatment", values="probability")
    verdict_changes = grid["met"].nunique() > 1
    if verdict_changes or len(grid) <= _SMALL_GRID:
        return probabilities
    return probabilities.iloc[:, :0]


def _how_to_read(rule: SuccessRule, scale: str, applies_to: str, has_grid: bool) -> str:
    label = probability_label(rule)
    unseen = "censored and missing" if applies_to == "both" else applies_to
    tips = "the verdict changes" if rule.also else f"{label} crosses {rule.probability:g}"
    line = f"For each {scale} of {unseen} controls, 'tips at' is the treatment arm's at which {tips}."
    if has_grid:
        line += f" The other columns give {label} at each of the treatment arm's."
    return line


def _tipping_point_in_words(tipping: pd.Series) -> str:
    if tipping.get("tips") == "never":
        return f"never ({figure(tipping['limit_probability'], 3)} at the limit)"
    if np.isnan(tipping["treatment"]):
        return "-"
    return f"{tipping['treatment']:.3g}"
