"""Each layer's net benefit over time."""

from matplotlib.figure import Figure

from bayes_pwr.errors import InputError
from bayes_pwr.report.canvas import BLUE, GREY, NO_EFFECT_LINE, panels, plain
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.intervals import in_words
from bayes_pwr.results.result import Result


def over_time(result: Result) -> Figure:
    """A panel for each layer and one for all, on one scale."""
    table = result.over_time().reset_index()
    if table.empty:
        raise InputError("This result has no curves over time. Set `over_time` to true, and run it again.")
    curves = list(table.groupby("layer", sort=False))
    figure, axes = panels(len(curves), 2.3)
    for ax, (layer, curve) in zip(axes, curves, strict=True):
        ax.sharey(axes[0])
        ax.fill_between(curve["time"], curve["band_lower"], curve["band_upper"], color=BLUE, alpha=0.12, linewidth=0)
        ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=BLUE, alpha=0.22, linewidth=0)
        ax.plot(curve["time"], curve["estimate"], ".-", color=BLUE)
        ax.axhline(0, **NO_EFFECT_LINE)
        ax.set_title(plain(str(layer), 44), fontsize=10)
        ax.set_xlabel(plain(with_unit("Time", result.estimate.trial.time_unit), 44))
        ax.set(ylabel="Net benefit", xlim=(0, None))

    title = "Above 0 favours treatment"
    if table["lower"].notna().any():
        title += f". Dark: {in_words(result.intervals.level)} at each time. Light: for all the times at once"
    figure.suptitle(title, fontsize=10, color=GREY)
    return figure
