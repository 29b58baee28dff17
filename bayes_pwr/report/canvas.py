"""What all plots share. Figures are made without pyplot, so no global state changes."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import font_manager, ticker
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayes_pwr.hushed import hushed

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, "#E69F00", GREY)
_MOST_LINES = 3


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def canvas(
    rows: int = 1, columns: int = 1, width: float = 7.0, height: float = 3.4, **options: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, in a flat array."""
    figure = Picture(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panels(number: int, height: float) -> tuple[Figure, Any]:
    """That many axes, two to a row, each this many inches high."""
    columns = min(number, 2)
    figure, axes = canvas(-(-number // columns), columns, 7.5, 0.4 + height * -(-number // columns))
    figure.set_layout_engine("constrained", hspace=0.08, wspace=0.06)
    for ax in axes[number:]:
        ax.set_visible(False)
    return figure, axes[:number]


def render(figure: Figure, kind: str, dpi: int = 110) -> bytes:
    """With no date in it, so that one result gives one file."""
    buffer = io.BytesIO()
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {"Software": None}}
    # In SVG the reader's own fonts draw the text, so any script shows. Journals refuse a PDF's default Type 3 fonts.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "", "pdf.fonttype": 42}),
        hushed(start="Glyph"),
    ):
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=metadata[kind])
    return buffer.getvalue()


def undrawable(figure: Figure) -> set[str]:
    """The characters that the font lacks, and that a PNG or PDF shows as boxes."""
    known = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    return {c for text in figure.findobj(Text) for c in text.get_text() if not c.isspace() and ord(c) not in known}


def plain(text: str, width: int = 28) -> str:
    """Users' words, wrapped, and never read as mathematics.

    A long text loses its middle, as names that are alike tend to differ at an end.
    """
    text = "".join(c if c.isprintable() else " " for c in text)
    lines = textwrap.wrap(text, width)
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], "…" + text.rstrip()[1 - width :]]
    return "\n".join(lines).replace("$", r"\$")


def ratio_axis(ax: Any, which: str = "x") -> None:
    """A log axis with plain numbers, and a line at 1. Call it once the data are drawn."""
    getattr(ax, f"set_{which}scale")("log")
    (ax.axvline if which == "x" else ax.axhline)(1, color=GREY, linewidth=0.8, zorder=0)
    axis = getattr(ax, f"{which}axis")
    low, high = getattr(ax, f"get_{which}lim")()
    if high / low < 6:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def forest(
    ax: Any, labels: Sequence[str], table: pd.DataFrame, title: str, ratio: bool = True, colours: Any = BLUE
) -> None:
    """Rows of `estimate`, `lower` and `upper`. What cannot be drawn is written instead."""
    colours = [colours] * len(table) if isinstance(colours, str) else colours
    for y, (row, colour) in enumerate(zip(table.to_dict("records"), colours, strict=True)):
        values = np.array([row["lower"], row["estimate"], row["upper"]], dtype=float)
        drawable = np.isfinite(values) & ((values > 0) | (not ratio))
        if drawable.all():
            ax.plot(values[[0, 2]], [y, y], color=colour, linewidth=1.8)
        if drawable[1]:
            ax.plot(values[1], y, "o", color=colour)
        if not drawable[1] or (~drawable & ~np.isnan(values)).any():
            words = "not available" if np.isnan(values[1]) else "{1:.3g} ({0:.3g} to {2:.3g})".format(*values)
            ax.text(0.02, y - 0.15, words, transform=ax.get_yaxis_transform(), color=GREY, fontsize=8)
    ax.set_yticks(range(len(labels)), [plain(label) for label in labels])
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=title)
    ax.plot([float(ratio)], [0], alpha=0)
    if ratio:
        ratio_axis(ax)
    else:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
