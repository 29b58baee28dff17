"""Plots that describe each arm."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_pwr.errors import InputError
from bayes_pwr.report.arm_sections import outcome_label
from bayes_pwr.report.canvas import BLUE, ORANGE, canvas, panels, plain
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.result import Result
from bayes_pwr.trial.description.by_arm import ByArm, Outcome
from bayes_pwr.trial.description.event_curves import Curve

_COLOURS = {"treatment": BLUE, "control": ORANGE}
_MEASURES = {"value": "Value", "change": "Change from baseline", "ratio": "Ratio to baseline", "total": "Events"}


def composite(result: Result) -> Figure:
    """Each arm as one bar, from the worst outcome to the best."""
    outcomes = tuple(one for one in _described(result).composite if one.treatment + one.control)
    trial = result.estimate.trial
    labels = [plain(outcome_label(outcome), 34) for outcome in outcomes]
    arms = [_arm(arm, name, 22) for arm, name in trial.arms]
    # Long names need fewer columns in the legend, and more height for it and for the bars.
    columns = 2 if any("\n" in label for label in labels) else 3
    legend_height = 0.22 * -(-len(labels) // columns) + 0.16 * sum(label.count("\n") for label in labels) / columns
    figure, (ax,) = canvas(width=7.5, height=2.1 + legend_height + 0.25 * max(arm.count("\n") for arm in arms))
    left = np.zeros(2)
    for outcome, label, colour in zip(outcomes, labels, _shades(outcomes), strict=True):
        shares = np.array([outcome.treatment / trial.n.treatment, outcome.control / trial.n.control])
        style = {"hatch": "///", "edgecolor": "#BBBBBB"} if outcome.kind == "unknown" else {"edgecolor": "white"}
        bars = ax.barh([0, 1], shares, 0.7, left, color=colour, label=label, **style)
        ink = "white" if np.dot(colour[:3], [0.3, 0.59, 0.11]) < 0.5 else "black"
        ax.bar_label(bars, [f"{s:.0%}" if s >= 0.045 else "" for s in shares], label_type="center", size=8, color=ink)
        left = left + shares
    ax.set_yticks([0, 1], arms)
    ax.set(xlim=(0, 1), ylim=(1.5, -0.5), xlabel="Share of the arm, from the worst outcome to the best")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
    return figure


def _shades(outcomes: tuple[Outcome, ...]) -> list[Any]:
    """Purple for bad events and green for the rest, darker towards either end. The arms' own colours stay theirs."""
    worse, known = (sum(one.kind in kinds for one in outcomes) for kinds in (["worse"], ["band", "none", "better"]))
    shades = [*colormaps["Purples"](np.linspace(0.9, 0.45, worse)), *colormaps["Greens"](np.linspace(0.2, 0.85, known))]
    return [*shades, (1.0, 1.0, 1.0)][: len(outcomes)]


def events(result: Result) -> Figure:
    """Each layer's events over time, with the numbers at risk."""
    curves = _described(result).curves
    trial = result.estimate.trial
    if not curves:
        raise InputError("This analysis has no dated events to plot.")
    figure, axes = panels(len(curves) // 2, 3.3)
    for ax, arms in zip(axes, zip(curves[::2], curves[1::2], strict=True), strict=True):
        for curve in arms:
            name = _arm(curve.arm, getattr(trial.arms, curve.arm))
            style = {"color": _COLOURS[curve.arm], "linestyle": "-" if curve.arm == "treatment" else "--"}
            ax.plot([0, *curve.times], [0, *curve.values], marker=".", markersize=4, label=name, **style)
        ax.set_title(plain(arms[0].layer, 44), fontsize=10)
        ax.set(ylim=(0, None), xlim=(0, 1.02 * max(*arms[0].times, *arms[1].times, *arms[0].at_risk_times)))
        ax.set_xlabel(plain(with_unit("Time", trial.time_unit), 44))
        ax.set_ylabel("Cumulative incidence" if arms[0].measure == "incidence" else "Mean events per subject")
        if arms[0].measure == "incidence":
            _percent_axis(ax)
        _numbers_at_risk(ax, arms)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _numbers_at_risk(ax: Any, arms: tuple[Curve, Curve]) -> None:
    below = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points", "size": 8, "va": "top"}
    ax.set_xticks(arms[0].at_risk_times)
    ax.annotate("At risk", (0, 0), (-8, -34), ha="left", weight="bold", **below)
    for row, curve in enumerate(arms):
        for time, number in zip(curve.at_risk_times, curve.at_risk, strict=True):
            ax.annotate(f"{number:,}", (time, 0), (0, -45 - 11 * row), ha="center", color=_COLOURS[curve.arm], **below)


def scores(result: Result) -> Figure:
    """The distribution of each score, grade and column of totals."""
    if not (distributions := _described(result).distributions):
        raise InputError("This analysis has no scores or totals to plot.")
    figure, axes = panels(len(distributions), 2.8)
    for ax, one in zip(axes, distributions, strict=True):
        places = np.arange(len(one.bands))
        for offset, (arm, name) in zip((-0.2, 0.2), result.estimate.trial.arms, strict=True):
            counts = np.array([getattr(band, arm) for band in one.bands])
            ax.bar(places + offset, counts / max(counts.sum(), 1), 0.4, color=_COLOURS[arm], label=_arm(arm, name))
        labels = [plain(band.label, 16) for band in one.bands]
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len("".join(labels)) > 30 else {}
        ax.set_xticks(places, labels, fontsize=8, **slant)
        ax.set_title(plain(one.layer, 44), fontsize=10)
        ax.set(xlabel=_MEASURES[one.measure], ylabel="Share of those recorded")
        _percent_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _arm(arm: str, name: str, width: int = 40) -> str:
    return plain(arm.capitalize() + ("" if name.casefold() == arm else f": {name}"), width)


def _percent_axis(ax: Any) -> None:
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")


def _described(result: Result) -> ByArm:
    if result.estimate.by_arm is None:
        raise InputError("This result was saved without a description of its arms. Run the analysis again.")
    return result.estimate.by_arm
