"""Plots of one result."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.stats import gaussian_kde

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError
from bayes_pwr.methods import TITLES
from bayes_pwr.pairs.statistics import log
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior, log_density
from bayes_pwr.report.canvas import BLUE, GREEN, GREY, ORANGE, canvas, forest, panels, plain, ratio_axis
from bayes_pwr.report.result_sections import label
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.evidence import Draws
from bayes_pwr.results.intervals import in_words
from bayes_pwr.results.posterior_estimate import Contribution
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import with_interval


def win_ratio(result: Result) -> Figure:
    """The posterior against its priors; or the bootstrap distribution; or the estimate and its interval."""
    evidence = result.estimate.evidence
    found = result.intervals.win_ratio
    draws = _finite(evidence.log_win_ratio)
    if len(draws) < 20 or np.ptp(draws) < 1e-9 or np.isnan(found.lower):
        figure, (ax,) = canvas(height=1.4)
        forest(ax, [TITLES[result.method]], result.summary().loc[["win_ratio"]], "Win ratio")
        return figure
    figure, (ax,) = canvas()
    prior = None
    flat = draws
    span = [0, *np.quantile(draws, (0.001, 0.999))]
    if isinstance(result, Posterior) and result.estimate.prior:
        prior = WinRatioPrior([(part.median, part.log_sd, part.weight) for part in result.estimate.prior.components])
        flat = _finite(result.estimate.evidence.flat_log_win_ratio[:10_000])
        median, narrowest, _ = min(prior.components, key=lambda component: component[1])
        reach = 2 * min(narrowest, 2 * flat.std())
        span += [*np.quantile(flat, (0.001, 0.999)), np.log(median) - reach, np.log(median) + reach]
    grid = np.linspace(min(span) - 0.08 * np.ptp(span), max(span) + 0.08 * np.ptp(span), 400)
    ratio = np.exp(grid)
    density = _density(draws, grid)
    ax.plot(ratio, density, color=BLUE, label="Posterior" if isinstance(evidence, Draws) else "Bootstrap")
    low, high = log(np.array([found.lower, found.upper]))
    inside = (grid >= low) & (grid <= high)
    words = f"{in_words(result.intervals.level)} interval"
    ax.fill_between(ratio, density, where=inside, color=BLUE, alpha=0.2, linewidth=0, label=words)
    if prior:
        ax.plot(ratio, np.exp(log_density(prior, grid)), color=ORANGE, linestyle="--", label="Prior")
        ax.plot(ratio, _density(flat, grid), color=GREY, linestyle=":", label="Data alone")
    elif isinstance(evidence, Draws):
        ax.plot(ratio, np.full(len(grid), 0.04 * density.max()), color=ORANGE, linestyle="--", label="Prior (flat)")
    if isinstance(evidence, Draws) and len(induced := _finite(evidence.induced_prior)) > 20:
        ax.plot(ratio, _density(induced, grid), color=GREEN, linestyle="-.", label="Implied by model priors")
    ax.set(xlabel="Win ratio (above 1 favours treatment)", yticks=[], ylim=(0, None), xlim=ratio[[0, -1]])
    ax.set_title(f"Win ratio {with_interval(found)}", loc="left")
    ax.spines["left"].set_visible(False)
    ratio_axis(ax)
    ax.legend(frameon=False)
    return figure


def flow(result: Result) -> Figure:
    """The pairs that reach each layer, and what becomes of them there."""
    layers = result.intervals.layers
    figure, (ax,) = canvas(height=1.5 + 0.6 * len(layers))
    shares = np.array([(layer.win.estimate, layer.loss.estimate) for layer in layers])
    tied = [*(layer.reach.estimate for layer in layers[1:]), result.intervals.tie.estimate]
    left = 0.0
    right = max(1.0, shares.sum())
    for y, (layer, (win, loss)) in enumerate(zip(result.estimate.layers, shares, strict=True)):
        ax.barh(y, right - left, left=left, color="#E8E8E8", height=0.6)
        for side, start, width, colour in (("win", left, win, BLUE), ("loss", right, -loss, ORANGE)):
            observed = width
            if isinstance(layer, Contribution):
                split = getattr(layer.sources, side)
                observed = width * split.observed / (split.observed + split.modelled or 1)
            ax.barh(y, width, left=start, color=colour, alpha=0.4, height=0.6)
            ax.barh(y, observed, left=start, color=colour, height=0.6)
        words = f"win {win:.1%} · tie {tied[y]:.1%} · loss {loss:.1%}"
        ax.text(np.clip((left + right) / 2, 0.3, 0.7), y - 0.33, words, ha="center", va="bottom", fontsize=8)
        left = left + win
        right = right - loss
    ax.set_yticks(range(len(layers)), [plain(layer.name, 20) for layer in layers])
    ax.set(ylim=(len(layers) - 0.6, -0.7), xlim=(0, None), xlabel="Share of all treated-control pairs")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    keys = [Patch(color=BLUE, label="Win"), Patch(color=ORANGE, label="Loss"), Patch(color="#E8E8E8", label="Tie")]
    if isinstance(result, Posterior):
        keys.append(Patch(color=BLUE, alpha=0.4, linewidth=0, label="Paler: supplied by the models"))
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    return figure


def layers(result: Result) -> Figure:
    """Each layer's net benefit, its own win ratio, and the win ratio down to it."""
    table = result.layers()
    names = list(table.index.unique("layer"))
    figure, axes = canvas(1, 3, width=8, height=1.2 + 0.45 * len(names), sharey=True)
    for ax, quantity in zip(axes, ("net_benefit", "win_ratio", "cumulative_win_ratio"), strict=True):
        title = "The layer's own win ratio" if quantity == "win_ratio" else label(quantity)
        forest(ax, names, table.xs(quantity, level="quantity"), title, quantity != "net_benefit")
        if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
            ax.locator_params(axis="x", nbins=4)
    return figure


def strata(result: Result) -> Figure:
    """A forest plot of each stratum's win ratio and the pooled one."""
    if result.strata().empty:
        raise InputError("This analysis has no strata to plot.")
    table = result.strata().xs("win_ratio", level="quantity")
    figure, (ax,) = canvas(height=min(1.5 + 0.35 * len(table), 40))
    rows = pd.concat([table, result.summary().loc[["win_ratio"]]])
    forest(ax, [*table.index, "pooled"], rows, "Win ratio", colours=[BLUE] * len(table) + [ORANGE])
    return figure


def variance(result: Result) -> Figure:
    """The shares of a posterior's variance that come from each source."""
    if not isinstance(result, Posterior):
        raise InputError("Only a posterior has a variance split to plot.")
    shares = result.variance()["share"].fillna(0)
    figure, (ax,) = canvas(height=1.7)
    bars = ax.barh([label(source) for source in shares.index], shares, color=[GREEN, ORANGE, BLUE])
    ax.bar_label(bars, fmt="{:.1%}", padding=3)
    ax.set(xlim=(0, 1.1), ylim=(2.5, -0.5), xticks=np.linspace(0, 1, 5))
    ax.set_xlabel("Share of the variance of the log win ratio")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def effects(result: Result) -> Figure:
    """The treatment's effect over time, as each layer's working model has it."""
    table = result.effects().replace({name: {0: np.nan, np.inf: np.nan} for name in ("estimate", "lower", "upper")})
    groups = list(table[table["term"] == "treatment"].groupby(["layer", "measure"], sort=False))
    if not groups:
        raise InputError("This analysis has no working model of a time or a count, so no effect over time to plot.")
    totals = table[table["term"] == "treatment, total"].set_index("layer")["estimate"].dropna()
    figure, axes = panels(len(groups), 2.6)
    for ax, ((layer, measure), rows) in zip(axes, groups, strict=True):
        varies = rows["start"].notna().any()
        rows = rows.dropna(subset="start") if varies else rows.assign(start=0.0, end=result.estimate.trial.horizon)
        for row in rows.to_dict("records"):
            span = [row["start"], row["end"]]
            ax.fill_between(span, row["lower"], row["upper"], color=BLUE, alpha=0.2, linewidth=0)
            ax.plot(span, [row["estimate"]] * 2, color=BLUE)
        ax.plot([0, 0], [0.8, 1.25], alpha=0)
        ax.set_title(plain(layer + ("" if varies else " (assumed constant)"), 44), fontsize=10)
        ax.set_xlabel(plain(with_unit("Time", result.estimate.trial.time_unit), 44))
        ax.set(ylabel=str(measure).capitalize(), xlim=(0, result.estimate.trial.horizon))
        if given := rows["given"].iloc[0]:
            ax.set_ylabel(plain(f"{str(measure).capitalize()}, conditional on {given}", 30))
        if layer in totals:
            ax.axhline(totals[layer], color=ORANGE, linestyle="--", label=f"Total effect, {totals[layer]:.2f}")
            ax.legend(frameon=False, fontsize=8)
        ratio_axis(ax, "y")
    band = f", with pointwise {in_words(result.intervals.level)} intervals" if isinstance(result, Posterior) else ""
    figure.suptitle(f"Treatment against control{band}", fontsize=10, color=GREY)
    return figure


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _density(draws: Floats, grid: Floats) -> Floats:
    """Smooth enough to hide Monte Carlo bumps; the draws are shrunk first, so that it is no wider than they are."""
    bandwidth = 0.3
    return gaussian_kde(draws.mean() + (draws - draws.mean()) / np.hypot(1, bandwidth), bandwidth)(grid)
