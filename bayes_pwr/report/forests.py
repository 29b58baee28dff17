"""Forest plots under headings, with their numbers beside them: of the subgroups, and of every analysis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_pwr.errors import InputError
from bayes_pwr.report import all_analyses
from bayes_pwr.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, plain, ratio_axis
from bayes_pwr.results.intervals import Quantity, in_words
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import figure as in_figures, p_value, with_interval

_LABEL_WIDTH = 46
_INCHES_A_LINE = 0.2


class _Line(NamedTuple):
    label: str
    ratio: Quantity | None = None  # None for a heading
    style: dict[str, Any] | None = None
    more: str = ""


_MAIN = {"color": "black", "marker": "D"}
_PLAIN = {"color": BLUE, "marker": "o"}
_SHRUNK = {"color": GREEN, "marker": "o", "markerfacecolor": "white"}
_CHANGED = {"color": ORANGE, "marker": "s"}


def subgroups(result: Result) -> Figure:
    """A forest plot of each subgroup's own and shrunk win ratio, under the whole trial's."""
    estimate = result.estimate
    intervals = result.intervals
    if not estimate.subgroups:
        raise InputError("This analysis has no `subgroups` to plot.")
    lines = [_Line("Whole trial (n = {} / {})".format(*dict(estimate.trial.n).values()), intervals.win_ratio, _MAIN)]
    for interaction, tested in zip(estimate.interactions, intervals.interactions, strict=True):
        lines.append(_Line(interaction.column, more=f"interaction p {p_value(tested.p)}"))
        for one, found in zip(estimate.subgroups, intervals.subgroups, strict=True):
            if one.column == interaction.column:
                lines.append(_Line(f"{one.value} (n = {one.n.treatment} / {one.n.control})", found.win_ratio, _PLAIN))
                lines += [] if np.isnan(found.shrunk_probability) else [_Line("", found.shrunk_win_ratio, _SHRUNK)]
    keys = {"On its own": _PLAIN, "Shrunk towards the others": _SHRUNK}
    return _forest(lines, keys, f"Win ratio ({in_words(intervals.level)} interval)")


def sensitivity(result: Result) -> Figure:
    """A forest plot of every sensitivity analysis, under the main one."""
    if not (analyses := all_analyses.compared(result)):
        raise InputError("This result has no sensitivity analysis to plot. Pass one, or a result that holds some.")
    level = result.intervals.level
    rule = analyses[0].rule

    def line(row: all_analyses.Row, style: dict[str, Any]) -> _Line:
        chance = "" if np.isnan(row.probability) else f"; {in_figures(row.probability, 3)}"
        return _Line(row.label, row.ratio, _CHANGED if row.changes else style, chance)

    lines = [line(all_analyses.main_row(result), _MAIN)]
    for analysis in analyses:
        if rows := [line(row, _PLAIN) for row in all_analyses.rows_of(result, analysis)]:
            own_level = "" if analysis.level == level else f"{in_words(analysis.level)} intervals"
            lines += [_Line(all_analyses.TITLES[analysis.kind], more=own_level), *rows]
    keys = {"Same verdict": _PLAIN, "Other verdict": _CHANGED}
    return _forest(lines, keys, f"Win ratio ({in_words(level)} interval); P(> {rule.above:g})")


def _forest(lines: Sequence[_Line], keys: dict[str, dict[str, Any]], heading: str) -> Figure:
    """The first line is the reference."""
    labels = [plain(line.label, _LABEL_WIDTH) for line in lines]
    heights = np.array([1 + 0.65 * label.count("\n") for label in labels])
    places = np.cumsum(heights + [0.4 * (line.ratio is None) for line in lines]) - heights / 2
    figure, (ax,) = canvas(width=8, height=min(1.3 + _INCHES_A_LINE * places[-1], 60))
    for y, line in zip(places, lines, strict=True):
        if line.ratio is not None and line.style is not None:
            values = np.array([line.ratio.lower, line.ratio.estimate, line.ratio.upper])
            values = np.where(np.isfinite(values) & (values > 0), values, np.nan)
            ax.plot(values[[0, 2]], [y, y], color=line.style["color"], linewidth=1.5)
            ax.plot(values[1], y, markersize=5, **line.style)
    if lines[0].ratio is not None and 0 < lines[0].ratio.estimate < np.inf:
        ax.axvline(lines[0].ratio.estimate, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    ax.plot([1], [0], alpha=0)
    ax.set(ylim=(places[-1] + 0.8, -0.3), xlabel="Win ratio (above 1 favours treatment)")
    ratio_axis(ax)
    numbers = ax.secondary_yaxis("right")
    texts = [("" if line.ratio is None else with_interval(line.ratio)) + line.more for line in lines]
    for axis, words in ((ax, labels), (numbers, texts)):
        axis.set_yticks(places, words, fontsize=8.5)
        axis.tick_params(axis="y", length=0)
        axis.spines[["left", "right"]].set_visible(False)
    for tick, line in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if line.ratio is None or line is lines[0] else "normal")
    ax.annotate(heading, (1, 1), (4, 2), xycoords="axes fraction", textcoords="offset points", size=8, color=GREY)
    handles = [Line2D([], [], label=name, markersize=5, **style) for name, style in keys.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure
