"""Plots of the sensitivity analyses."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bayes_pwr.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, forest, plain, ratio_axis
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.intervals import in_words
from bayes_pwr.results.sensitivity import Sensitivity


def models(analysis: Sensitivity) -> Figure:
    """A forest plot of the win ratio under each working model, and stacked."""
    table = analysis.table
    figure, (ax,) = canvas(height=1.1 + 0.38 * len(table))
    forest(ax, list(table["variant"]), table, "Win ratio", colours=[ORANGE, *[BLUE] * (len(table) - 2), GREEN])
    return figure


def leaving(analysis: Sensitivity) -> Figure:
    """A forest plot of the main analysis and each alternative to it."""
    table = analysis.table
    figure, (ax,) = canvas(height=1.1 + 0.38 * len(table))
    forest(ax, list(table.iloc[:, 0]), table, "Win ratio", colours=[ORANGE, *[BLUE] * (len(table) - 1)])
    return figure


hierarchy = leaving


def pseudo_subjects(analysis: Sensitivity) -> Figure:
    """A forest plot of the win ratio at each concentration of the pseudo-subjects."""
    table = analysis.table
    figure, (ax,) = canvas(height=1.1 + 0.38 * len(table))
    forest(ax, [f"Pseudo-subjects of {one:g}" for one in table["concentration"]], table, "Win ratio")
    return figure


def priors(analysis: Sensitivity) -> Figure:
    """A forest plot of the win ratio under each prior, beside any curve over an earlier trial's weight."""
    table = analysis.table
    tips = len(analysis.tables.get("weights", ())) > 0
    height = 1.1 + 0.38 * len(table)
    figure, axes = canvas(1, 2, width=8.5, height=max(height, 3)) if tips else canvas(height=height)
    forest(axes[0], list(table["prior"]), table, "Win ratio")
    if tips:
        _by_weight(axes[1], analysis)
    return figure


def weights(analysis: Sensitivity) -> Figure:
    """The probability of benefit against the weight of an earlier trial."""
    figure, (ax,) = canvas(width=5, height=2.8)
    _by_weight(ax, analysis)
    return figure


def discount(analysis: Sensitivity) -> Figure:
    """The probability of benefit against the discount of the external controls."""
    figure, (ax,) = canvas(width=5, height=2.8)
    _by_weight(ax, analysis, "discount", "What an external control counts for")
    return figure


def _by_weight(
    ax: Any, analysis: Sensitivity, name: str = "weight", label: str = "Prior weight on the historical component"
) -> None:
    table = analysis.tables[f"{name}s"]
    tipping = analysis.tables["tipping"][name][0]
    rule = analysis.rule
    ax.plot(table[name], table["probability"], color=BLUE)
    ax.axhline(rule.probability, color=ORANGE, linestyle="--", label="Success rule")
    if np.isfinite(tipping):
        ax.plot(tipping, rule.probability, "o", color="black", label=f"Tips at {tipping:.2f}")
    ax.set(xlabel=label, ylabel=f"P(win ratio > {rule.above:g})")
    ax.set_ylim(top=min(ax.get_ylim()[1], 1.005))
    ax.legend(frameon=False)


def coarsening(analysis: Sensitivity) -> Figure:
    """For each layer, the verdict over the grid of both arms' departures."""
    groups = list(analysis.table.groupby(["layer", "scale"], sort=False))
    rule = analysis.rule
    columns = min(len(groups), 2)
    rows = -(-len(groups) // columns)
    figure, axes = canvas(rows, columns, width=1 + 4 * columns, height=0.4 + 3.7 * rows)
    threshold = ndtri(rule.probability)
    points = analysis.tables["tipping"]
    for ax, ((layer, scale), grid) in zip(axes, groups, strict=False):
        ax.set(title=plain(layer, 40), xlabel=f"Treatment: {scale}", ylabel=f"Control: {scale}")
        tipping = points[points["layer"] == layer]
        if grid["met"].nunique() == 1 and "tips" in tipping and (tipping["tips"] != "unknown").all():
            _tipping_points(ax, tipping, bool(grid["met"].all()), scale.endswith("multiplier"))
            continue
        wide = grid.pivot(index="control", columns="treatment", values="probability")
        z = ndtri(wide.to_numpy(dtype=float).clip(1e-4, 1 - 1e-4))
        norm = TwoSlopeNorm(threshold, threshold - 4, threshold + 4)
        ax.imshow(z, origin="lower", aspect="auto", cmap="RdBu", norm=norm, alpha=0.8)
        met = wide.to_numpy(dtype=float) > rule.probability
        for (y, x), probability in np.ndenumerate(wide.to_numpy(dtype=float)):
            label = "-" if np.isnan(probability) else f"{probability:.3f}".lstrip("0")
            ax.text(x, y, label, ha="center", va="center", fontsize=7.5, weight="bold" if met[y, x] else "normal")
        for y, x in np.argwhere(met[:, 1:] != met[:, :-1]):
            ax.plot([x + 0.5] * 2, [y - 0.5, y + 0.5], color="black")
        for y, x in np.argwhere(met[1:] != met[:-1]):
            ax.plot([x - 0.5, x + 0.5], [y + 0.5] * 2, color="black")
        ax.set_xticks(range(wide.shape[1]), [f"{value:.3g}" for value in wide.columns])
        ax.set_yticks(range(wide.shape[0]), [f"{value:.3g}" for value in wide.index])
    for ax in axes[len(groups) :]:
        ax.set_visible(False)
    figure.suptitle(f"Blue where P(win ratio > {rule.above:g}) is above {rule.probability:g}", fontsize=10)
    return figure


def _tipping_points(ax: Any, tipping: pd.DataFrame, met: bool, multiplies: bool) -> None:
    """For a grid with one verdict throughout: a bar from no departure to where the verdict changes."""
    none = float(multiplies)
    colour = BLUE if met else ORANGE
    for y, point in enumerate(tipping["treatment"]):
        if np.isnan(point):
            ax.axhspan(y - 0.3, y + 0.3, color=colour, alpha=0.25, linewidth=0)
            ax.text(0.5, y, "never tips", transform=ax.get_yaxis_transform(), ha="center", va="center", fontsize=8)
        else:
            ax.barh(y, point - none, 0.6, left=none, color=colour, alpha=0.5)
            ax.annotate(f"tips at {point:.3g}", (point, y), ha="right" if point > none else "left", va="center", size=8)
    ax.set_yticks(range(len(tipping)), [f"{value:.3g}" for value in tipping["control"]])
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
    ax.plot(table["horizon"][:1], [1], alpha=0)
    ax.set_xlabel(plain(with_unit("Horizon", analysis.time_unit), 44))
    ax.set(ylabel=f"Win ratio, with pointwise {in_words(analysis.level)} band")
    ratio_axis(ax, "y")
    return figure


def predictive(analysis: Sensitivity) -> Figure:
    """For each layer and arm, the observed curve within the band of simulated ones."""
    groups = list(analysis.table.groupby(["layer", "arm", "type"], sort=False))
    figure, axes = canvas(len(groups) // 2, 2, width=7.5, height=0.4 + 1.2 * len(groups), sharex="row", sharey="row")
    for ax, ((layer, arm, kind), curve) in zip(axes, groups, strict=True):
        colour = BLUE if arm == "treatment" else ORANGE
        if len(curve) <= 12:
            ax.vlines(curve["value"], curve["lower"], curve["upper"], color=colour, alpha=0.3, linewidth=8)
            ax.plot(curve["value"], curve["predicted"], "_", color=colour, markersize=12)
        else:
            ax.fill_between(curve["value"], curve["lower"], curve["upper"], color=colour, alpha=0.25, linewidth=0)
            ax.plot(curve["value"], curve["predicted"], color=colour)
        ax.plot(curve["value"], curve["observed"], ".", color="black", markersize=4)
        if kind == "time":
            ax.update_datalim([(0, 1)])
        elif kind != "mean count" and not (curve["value"] % 1).any():
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        ax.set_title(plain(f"{layer}, {arm}", 44), fontsize=10)
        ax.set_xlabel(plain(with_unit("Time", analysis.time_unit), 44) if kind in ("time", "mean count") else "Value")
        if arm == "treatment":
            ax.set_ylabel({"time": "Event-free", "mean count": "Mean count while alive"}.get(str(kind), "Share above"))
    title = f"Observed (black, allowing for censoring) and posterior predictive with {in_words(analysis.level)} band"
    figure.suptitle(title, fontsize=10, color=GREY)
    return figure
