"""Plots of the sensitivity analyses."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from bayes_pwr.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    canvas,
    forest,
    forest_height,
    plain,
    ratio_axis,
    win_ratio_forest,
)
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.intervals import in_words
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.success_rule import SuccessRule, least_excess, probability_columns

_WEIGHT_LABEL = "Prior weight on the historical component"
# A curve with more points is drawn as a line in a band, and one with no more as a bar at each point.
_MOST_BARS = 12
_CURVE_LABELS = {"time": "Event-free", "mean count": "Mean count while alive"}


def alternatives(analysis: Sensitivity) -> Figure:
    """A forest plot of the main analysis and each alternative to it."""
    table = analysis.table
    colours = [ORANGE] + [BLUE] * (len(table) - 1)
    return win_ratio_forest(list(table.iloc[:, 0]), table, colours)


def pseudo_subjects(analysis: Sensitivity) -> Figure:
    """A forest plot of the win ratio at each concentration of the pseudo-subjects."""
    table = analysis.table
    labels = [f"Pseudo-subjects of {concentration:g}" for concentration in table["concentration"]]
    return win_ratio_forest(labels, table)


def has_weight_curve(analysis: Sensitivity) -> bool:
    """Whether an analysis has the probability of benefit at each weight of an earlier trial."""
    return len(analysis.tables.get("weights", ())) > 0


def priors(analysis: Sensitivity) -> Figure:
    """A forest plot of the win ratio under each prior, beside any curve over an earlier trial's weight."""
    table = analysis.table
    labels = list(table["prior"])
    if not has_weight_curve(analysis):
        return win_ratio_forest(labels, table)
    figure, (left, right) = canvas(1, 2, width=8.5, height=max(forest_height(len(table)), 3))
    forest(left, labels, table, "Win ratio")
    _probability_curve(right, analysis, "weights", "weight", _WEIGHT_LABEL)
    return figure


def weights(analysis: Sensitivity) -> Figure:
    """The probability of benefit against the weight of an earlier trial."""
    figure, (ax,) = canvas(width=5, height=2.8)
    _probability_curve(ax, analysis, "weights", "weight", _WEIGHT_LABEL)
    return figure


def discount(analysis: Sensitivity) -> Figure:
    """The probability of benefit against the discount of the external controls."""
    figure, (ax,) = canvas(width=5, height=2.8)
    _probability_curve(ax, analysis, "discounts", "discount", "What an external control counts for")
    return figure


def has_borrowing_grid(analysis: Sensitivity) -> bool:
    """Whether an analysis has the probability of benefit at each discount and prior weight."""
    return analysis.kind == "discount" and len(analysis.tables.get("grid", ())) > 0


def borrowing_grid(analysis: Sensitivity) -> Figure:
    """The verdict over the discount and each kind of prior weight, with a frame around the plan's own."""
    grids = list(analysis.tables["grid"].groupby("weight_on", sort=False))
    rule = analysis.rule
    figure, axes = canvas(1, len(grids), width=1 + 4.2 * len(grids), height=4.1)
    for ax, (weight_on, grid) in zip(axes, grids, strict=True):
        _heat_map(ax, grid, "weight", "discount", rule)
        ax.set(xlabel="Discount: what an external control counts for", ylabel=f"Prior weight: {weight_on}")
        for planned in grid[grid["planned"]].to_dict("records"):
            x = sorted(set(grid["discount"])).index(planned["discount"])
            y = sorted(set(grid["weight"])).index(planned["weight"])
            ax.add_patch(Rectangle((x - 0.44, y - 0.4), 0.88, 0.8, fill=False, edgecolor="black", linestyle=":"))
    title = _blue_where(rule)
    figure.suptitle(title + ("; the plan is dotted" if analysis.tables["grid"]["planned"].any() else ""), fontsize=10)
    return figure


def _probability_curve(ax: Any, analysis: Sensitivity, table_name: str, column: str, x_label: str) -> None:
    """Draw the probability of benefit against one column of a table, with the point at which the verdict tips."""
    table = analysis.tables[table_name]
    tipping_point = analysis.tables["tipping"][column][0]
    rule = analysis.rule
    if rule.also:
        for name, condition in zip(probability_columns(rule), rule.conditions, strict=True):
            (line,) = ax.plot(table[column], table[name], label=plain(f"P({condition.event})", 60))
            ax.axhline(condition.probability, color=line.get_color(), linestyle="--")
    else:
        ax.plot(table[column], table["probability"], color=BLUE)
        ax.axhline(rule.probability, color=ORANGE, linestyle="--", label="Success rule")
    if np.isfinite(tipping_point) and rule.also:
        ax.axvline(tipping_point, color="black", label=f"Tips at {tipping_point:.2f}")
    elif np.isfinite(tipping_point):
        ax.plot(tipping_point, rule.probability, "o", color="black", label=f"Tips at {tipping_point:.2f}")
    ax.set(xlabel=x_label, ylabel="Probability" if rule.also else plain(f"P({rule.event})", 60))
    ax.set_ylim(top=min(ax.get_ylim()[1], 1.005))
    ax.legend(frameon=False)


def coarsening(analysis: Sensitivity) -> Figure:
    """For each layer, the verdict over the grid of both arms' departures."""
    grids = list(analysis.table.groupby(["layer", "scale"], sort=False))
    all_tipping = analysis.tables["tipping"]
    rule = analysis.rule
    columns = min(len(grids), 2)
    rows = math.ceil(len(grids) / columns)
    figure, axes = canvas(rows, columns, width=1 + 4 * columns, height=0.4 + 3.7 * rows)

    for ax, ((layer, scale), grid) in zip(axes, grids, strict=False):
        ax.set(title=plain(layer, 40), xlabel=f"Treatment: {scale}", ylabel=f"Control: {scale}")
        tipping = all_tipping[all_tipping["layer"] == layer]
        has_one_verdict = grid["met"].nunique() == 1
        was_searched = "tips" in tipping and (tipping["tips"] != "unknown").all()
        if has_one_verdict and was_searched:
            _tipping_points(ax, tipping, met=bool(grid["met"].all()), multiplies=scale.endswith("multiplier"))
        else:
            _heat_map(ax, grid, "control", "treatment", rule)
    for ax in axes[len(grids) :]:
        ax.set_visible(False)
    figure.suptitle(_blue_where(rule), fontsize=10)
    return figure


def _blue_where(rule: SuccessRule) -> str:
    if rule.also:
        return plain(f"Blue where every condition is met; the figures are P({rule.event})", 120)
    return plain(f"Blue where P({rule.event}) is above {rule.probability:g}", 120)


def _heat_map(ax: Any, grid: pd.DataFrame, rows: str, columns: str, rule: SuccessRule) -> None:
    """Draw the probabilities over two settings, with a line where the verdict changes."""
    table = grid.pivot(index=rows, columns=columns, values="probability")
    probabilities = table.to_numpy(dtype=float)

    # On the probit scale, probabilities near 1 differ in colour.
    with_excess = grid.assign(excess=least_excess(rule, grid, limit=1e-4))
    excess = with_excess.pivot(index=rows, columns=columns, values="excess").to_numpy(dtype=float)
    met = grid.pivot(index=rows, columns=columns, values="met").astype("boolean").fillna(False).to_numpy(dtype=bool)
    ax.imshow(excess, origin="lower", aspect="auto", cmap="RdBu", norm=TwoSlopeNorm(0, -4, 4), alpha=0.8)
    for (y, x), probability in np.ndenumerate(probabilities):
        text = "-" if np.isnan(probability) else f"{probability:.3f}".lstrip("0")
        ax.text(x, y, text, ha="center", va="center", fontsize=7.5, weight="bold" if met[y, x] else "normal")

    # The verdict changes between cells that are side by side, and between cells that are one above the other.
    for y, x in np.argwhere(met[:, 1:] != met[:, :-1]):
        ax.plot([x + 0.5] * 2, [y - 0.5, y + 0.5], color="black")
    for y, x in np.argwhere(met[1:] != met[:-1]):
        ax.plot([x - 0.5, x + 0.5], [y + 0.5] * 2, color="black")
    ax.set_xticks(range(len(table.columns)), [f"{departure:.3g}" for departure in table.columns])
    ax.set_yticks(range(len(table.index)), [f"{departure:.3g}" for departure in table.index])


def _tipping_points(ax: Any, tipping: pd.DataFrame, met: bool, multiplies: bool) -> None:
    """Draw a bar from no departure to where the verdict changes, for a grid with one verdict throughout."""
    no_departure = 1.0 if multiplies else 0.0
    colour = BLUE if met else ORANGE
    for y, point in enumerate(tipping["treatment"]):
        if np.isnan(point):
            ax.axhspan(y - 0.3, y + 0.3, color=colour, alpha=0.25, linewidth=0)
            ax.text(0.5, y, "never tips", transform=ax.get_yaxis_transform(), ha="center", va="center", fontsize=8)
        else:
            ax.barh(y, point - no_departure, height=0.6, left=no_departure, color=colour, alpha=0.5)
            alignment = "right" if point > no_departure else "left"
            ax.annotate(f"tips at {point:.3g}", (point, y), ha=alignment, va="center", size=8)
    ax.set_yticks(range(len(tipping)), [f"{departure:.3g}" for departure in tipping["control"]])
    ax.set_ylim(-0.5, len(tipping) - 0.5)
    if tipping["treatment"].isna().all():
        ax.set_xticks([])
    elif multiplies:
        ratio_axis(ax)


def horizon(analysis: Sensitivity) -> Figure:
    """The win ratio and its interval against the horizon."""
    table = analysis.table.replace([0, np.inf], np.nan)
    figure, (ax,) = canvas(height=3)
    ax.fill_between(table["horizon"], table["lower"], table["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(table["horizon"], table["estimate"], "o-", color=BLUE)
    # An invisible point keeps a win ratio of 1 in view.
    ax.plot(table["horizon"][:1], [1], alpha=0)
    ax.set_xlabel(plain(with_unit("Horizon", analysis.time_unit), 44))
    ax.set(ylabel=f"Win ratio, with pointwise {in_words(analysis.level)} band")
    ratio_axis(ax, "y")
    return figure


def predictive(analysis: Sensitivity) -> Figure:
    """For each layer and arm, the observed curve within the band of simulated ones."""
    curves = list(analysis.table.groupby(["layer", "arm", "type"], sort=False))
    figure, axes = canvas(len(curves) // 2, 2, width=7.5, height=0.4 + 1.2 * len(curves), sharex="row", sharey="row")
    for ax, ((layer, arm, kind), curve) in zip(axes, curves, strict=True):
        _observed_and_predicted(ax, curve, colour=BLUE if arm == "treatment" else ORANGE)
        is_over_time = kind in ("time", "mean count")
        has_whole_values = not (curve["value"] % 1).any()
        if kind == "time":
            # Everybody is event-free at the start.
            ax.update_datalim([(0, 1)])
        if has_whole_values and not is_over_time:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        ax.set_title(plain(f"{layer}, {arm}", 44), fontsize=10)
        ax.set_xlabel(plain(with_unit("Time", analysis.time_unit), 44) if is_over_time else "Value")
        if arm == "treatment":
            ax.set_ylabel(_CURVE_LABELS.get(str(kind), "Share above"))
    title = f"Observed (black, allowing for censoring) and posterior predictive with {in_words(analysis.level)} band"
    figure.suptitle(title, fontsize=10, color=GREY)
    return figure


def _observed_and_predicted(ax: Any, curve: pd.DataFrame, colour: str) -> None:
    values = curve["value"]
    if len(curve) <= _MOST_BARS:
        ax.vlines(values, curve["lower"], curve["upper"], color=colour, alpha=0.3, linewidth=8)
        ax.plot(values, curve["predicted"], "_", color=colour, markersize=12)
    else:
        ax.fill_between(values, curve["lower"], curve["upper"], color=colour, alpha=0.25, linewidth=0)
        ax.plot(values, curve["predicted"], color=colour)
    ax.plot(values, curve["observed"], ".", color="black", markersize=4)
