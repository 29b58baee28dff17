"""The plot of an interim look."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bayes_pwr.monitoring.result import Interim
from bayes_pwr.report.canvas import BLUE, GREEN, ORANGE, canvas
from bayes_pwr.working_models.prior import Z95


def predictions(result: Interim) -> Figure:
    """Each bound is drawn at the size that it applies to."""
    table = result.predictions()
    look = result.estimate.interim
    figure, (ax,) = canvas(width=6, height=2.7)
    ax.errorbar(table["size"], table["estimate"], Z95 * table["mc_error"], color=BLUE, marker="o", clip_on=False)
    now, final = table["size"].iloc[[0, -1]]
    room = 0.12 * max(final - now, 1)
    for bound, size, end, name, colour in (
        (look.expected_success, now, 1, "Stop for expected success", GREEN),
        (look.futility, final, 0, "Stop for futility", ORANGE),
    ):
        if bound is not None:
            ax.fill_between([size - room, size + room], bound, end, color=colour, alpha=0.45, linewidth=0, label=name)
    ax.set_xticks(table["size"], [f"{size:,}" + ("" if k else "\n(now)") for k, size in enumerate(table["size"])])
    ax.set(
        xlabel="Subjects when enrolment ends", ylabel="Chance of success", ylim=(0, 1), xlim=(now - room, final + room)
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="y", linewidth=0.4)
    if look.verdict:
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
