"""One function for every plot."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.methods import TITLES, Comparison
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.report import arm_plots, forests, look_plots, result_plots, sensitivity_plots, study_plots
from bayes_pwr.report.canvas import canvas, forest
from bayes_pwr.results.result import Result, as_printed
from bayes_pwr.results.sensitivity import Sensitivity


def plot(subject: Result | Comparison | Sensitivity | pd.DataFrame, kind: str | None = None) -> Figure:
    """Draw a result, a comparison, a sensitivity analysis or a simulation's table.

    Parameters
    ----------
    subject
        What to draw.
    kind : str, optional
        A result has the kinds "win_ratio" (the default), "flow", "layers", "variance", "strata" and "effects";
        "composite", "events" and "scores", which describe the arms; "subgroups"; and "sensitivity", of all its
        analyses. An interim look also has "predictions", which is its default. A study has "methods" (the default) and,
        over the paper's grid, "bias" and "mse".

    Returns
    -------
    matplotlib.figure.Figure
        Its `savefig` writes SVG, PNG or PDF.

    Examples
    --------
    >>> import bayes_pwr as bp
    >>> trial = bp.read_plan(bp.example("pbc", "demo")).trial()
    >>> bp.plot(bp.classical(trial), "flow").savefig("flow.png")
    """
    kinds = kinds_of(subject)
    kind = kind or next(iter(kinds))
    require_choice("This plot's kind", kind, list(kinds))
    return kinds[kind](as_printed(subject) if isinstance(subject, Result) else subject)


def kinds_of(subject: object) -> dict[str, Callable[[Any], Figure]]:
    """The plots that can be drawn of something, by kind."""
    if isinstance(subject, Result):
        kinds: tuple[str, ...] = ("win_ratio", "flow", "layers", "variance", "strata", "effects")
        plots = {name: getattr(result_plots, name) for name in kinds}
        plots |= {name: getattr(arm_plots, name) for name in ("composite", "events", "scores")}
        plots = {"predictions": look_plots.predictions, **plots} if isinstance(subject, Interim) else plots
        return plots | {"subgroups": forests.subgroups, "sensitivity": forests.sensitivity}
    if isinstance(subject, Sensitivity):
        kinds = (subject.kind, "weights") if len(subject.tables.get("weights", ())) else (subject.kind,)
        return {name: getattr(sensitivity_plots, name) for name in kinds}
    if isinstance(subject, Comparison):
        return {"methods": _comparison}
    if isinstance(subject, pd.DataFrame) and "measure" in subject:
        return {"operating": study_plots.operating}
    if isinstance(subject, pd.DataFrame) and "percent_bias" in subject:
        on_grid = "missing" in subject and not subject.duplicated(["missing", "dropout", "method"]).any()
        grids = {"bias": "percent_bias", "mse": "mse"} if on_grid else {}
        grid_plots = {kind: partial(study_plots.over_grid, measure=measure) for kind, measure in grids.items()}
        return {"methods": study_plots.one_cell, **grid_plots}
    raise InputError(f"There is no plot of a {type(subject).__name__}. Pass a result or a simulation's table.")


def _comparison(comparison: Comparison) -> Figure:
    figure, (ax,) = canvas(height=1.1 + 0.38 * len(comparison))
    ratios = pd.DataFrame(dict(as_printed(result).intervals.win_ratio) for result in comparison.values())
    forest(ax, [TITLES[name] for name in comparison], ratios, "Win ratio")
    return figure
