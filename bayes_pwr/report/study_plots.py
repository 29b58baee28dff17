"""Plots of simulation studies, the paper's three figures among them."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_pwr.methods import TITLES
from bayes_pwr.report.canvas import COLOURS, GREY, canvas, forest
from bayes_pwr.working_models.prior import Z95

_MEASURES = {"percent_bias": "Percent bias", "mse": "Mean squared error"}
_MARKERS = "osD^vP*"


def over_grid(table: pd.DataFrame, measure: str) -> Figure:
    """A measure against missingness, a panel for each dropout rate."""
    panels = list(table.groupby("dropout"))
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure, axes = canvas(rows, columns, width=8.5, height=1 + 2.3 * rows, sharex=True, sharey=True)
    for ax, (dropout, panel) in zip(axes, panels, strict=False):
        for k, (method, line) in enumerate(panel.sort_values("missing", kind="stable").groupby("method", sort=False)):
            style = {"color": COLOURS[k % 7], "marker": _MARKERS[k % 7], "linestyle": "--" if k in (2, 4) else "-"}
            points = 100 * line["missing"], line[measure], Z95 * line[f"{measure}_mc_error"]
            ax.errorbar(*points, label=TITLES.get(method, method), markersize=4, linewidth=1.2, **style)
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        ax.set_title(f"Dropout {dropout:.0%}", fontsize=10)
    for ax in axes[len(panels) :]:
        ax.set_visible(False)
    trials = f"{table['replicates'].max():,} trials a point"
    figure.supxlabel(f"Percent missing ({trials}, with 95% Monte Carlo bars)", fontsize=10)
    figure.supylabel(_MEASURES[measure], fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def one_cell(table: pd.DataFrame) -> Figure:
    """Every method's bias and error, in the most coarsened scenario if there are several."""
    if "missing" in table:
        table = table[table["missing"] + table["dropout"] == (table["missing"] + table["dropout"]).max()]
    figure, axes = canvas(1, 2, width=8, height=1.3 + 0.35 * len(table), sharey=True)
    labels = [TITLES.get(method, method) for method in table["method"]]
    if table["n"].nunique() > 1:
        labels = [f"{label}, n = {n}" for label, n in zip(labels, table["n"], strict=True)]
    for ax, (measure, title) in zip(axes, _MEASURES.items(), strict=True):
        value = table[measure]
        error = Z95 * table[f"{measure}_mc_error"]
        rows = pd.DataFrame({"estimate": value, "lower": value - error, "upper": value + error})
        forest(ax, labels, rows, title, ratio=False, colours=[COLOURS[k % 7] for k in range(len(table))])
    if "missing" in table:
        figure.suptitle(f"{table['missing'].iloc[0]:.0%} missing, {table['dropout'].iloc[0]:.0%} dropout", fontsize=10)
    return figure


def operating(table: pd.DataFrame) -> Figure:
    """Against the size; or with external controls that drift, against that, at the largest size."""
    figure, (ax,) = canvas()
    names = {"power": "Power", "assurance": "Assurance", "type_i_error": "Type I error"}
    x = "n"
    label = "Subjects in all"
    if "drift" in table and table["drift"].any():
        table = table[table["n"] == table["n"].max()]
        x = "drift_win_ratio"
        label = f"Win ratio of the randomised against the external controls (n = {table['n'].max()})"
    for k, (measure, name) in enumerate(names.items()):
        if len(line := table[table["measure"] == measure].sort_values(x)):
            style = {"label": name, "color": COLOURS[k], "marker": _MARKERS[k], "capsize": 3}
            ax.errorbar(line[x], line["probability"], Z95 * line["mc_error"], **style)
    ax.set(xlabel=label, xticks=np.unique(table[x].round(2)))
    ax.set(ylabel="Chance of meeting the success rule", ylim=(0, 1))
    ax.grid(axis="y", linewidth=0.4)
    ax.legend(frameon=False)
    return figure
