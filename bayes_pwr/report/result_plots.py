"""Plots of one result."""

from typing import Any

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
from bayes_pwr.report.quantity_words import label
from bayes_pwr.report.section import with_unit
from bayes_pwr.results.evidence import Draws
from bayes_pwr.results.intervals import Intervals, in_words
from bayes_pwr.results.posterior_estimate import Contribution
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import with_interval
from bayes_pwr.trial.description.overview import DeclaredLayer, TrialFacts

_DRAWS_FOR_A_DENSITY = 20
# The quantiles of some draws that an axis must show.
_TAILS = (0.001, 0.999)
_TIE_COLOUR = "#E8E8E8"
# A custom model's own measures sum its effect up, and assume nothing of it over time.
_NOT_CONSTANT = {"cumulative hazard ratio": "by the horizon", "generalised odds ratio": "when it is measured"}


def win_ratio(result: Result) -> Figure:
    """The posterior against its priors; or the bootstrap distribution; or the estimate and its interval."""
    log_draws = _finite(result.estimate.evidence.log_win_ratio)
    has_density = len(log_draws) >= _DRAWS_FOR_A_DENSITY and np.ptp(log_draws) >= 1e-9
    if has_density and not np.isnan(result.intervals.win_ratio.lower):
        return _win_ratio_density(result, log_draws)
    figure, (ax,) = canvas(height=1.4)
    forest(ax, [TITLES[result.method]], result.summary().loc[["win_ratio"]], "Win ratio")
    return figure


def _win_ratio_density(result: Result, log_draws: Floats) -> Figure:
    evidence = result.estimate.evidence
    prior = None
    flat_log_draws = log_draws
    logs_to_show = [0, *np.quantile(log_draws, _TAILS)]
    if isinstance(result, Posterior) and result.estimate.prior:
        prior = WinRatioPrior([(part.median, part.log_sd, part.weight) for part in result.estimate.prior.components])
        flat_log_draws = _finite(result.estimate.evidence.flat_log_win_ratio[:10_000])
        logs_to_show += _range_of_prior_and_data(prior, flat_log_draws)
    padding = 0.08 * np.ptp(logs_to_show)
    log_grid = np.linspace(min(logs_to_show) - padding, max(logs_to_show) + padding, 400)
    ratios = np.exp(log_grid)
    density = _density(log_draws, log_grid)

    figure, (ax,) = canvas()
    ax.plot(ratios, density, color=BLUE, label="Posterior" if isinstance(evidence, Draws) else "Bootstrap")
    _shade_interval(ax, result.intervals, log_grid, density)
    if prior:
        ax.plot(ratios, np.exp(log_density(prior, log_grid)), color=ORANGE, linestyle="--", label="Prior")
        ax.plot(ratios, _density(flat_log_draws, log_grid), color=GREY, linestyle=":", label="Data alone")
    elif isinstance(evidence, Draws):
        flat_prior = np.full(len(log_grid), 0.04 * density.max())
        ax.plot(ratios, flat_prior, color=ORANGE, linestyle="--", label="Prior (flat)")
    if isinstance(evidence, Draws):
        induced = _finite(evidence.induced_prior)
        if len(induced) > _DRAWS_FOR_A_DENSITY:
            ax.plot(ratios, _density(induced, log_grid), color=GREEN, linestyle="-.", label="Implied by model priors")

    ax.set(xlabel="Win ratio (above 1 favours treatment)", yticks=[], ylim=(0, None), xlim=ratios[[0, -1]])
    ax.set_title(f"Win ratio {with_interval(result.intervals.win_ratio)}", loc="left")
    ax.spines["left"].set_visible(False)
    ratio_axis(ax)
    ax.legend(frameon=False)
    return figure


def _range_of_prior_and_data(prior: WinRatioPrior, flat_log_draws: Floats) -> list[float]:
    """The log win ratios that bound the data alone, and the middle of the prior's narrowest component."""
    median, narrowest_sd, _ = min(prior.components, key=lambda component: component[1])
    reach = 2 * min(narrowest_sd, 2 * flat_log_draws.std())
    return [*np.quantile(flat_log_draws, _TAILS), np.log(median) - reach, np.log(median) + reach]


def _shade_interval(ax: Any, intervals: Intervals, log_grid: Floats, density: Floats) -> None:
    log_lower, log_upper = log(np.array([intervals.win_ratio.lower, intervals.win_ratio.upper]))
    inside = (log_grid >= log_lower) & (log_grid <= log_upper)
    name = f"{in_words(intervals.level)} interval"
    ax.fill_between(np.exp(log_grid), density, where=inside, color=BLUE, alpha=0.2, linewidth=0, label=name)


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _density(draws: Floats, grid: Floats) -> Floats:
    """A kernel density on the grid, smooth enough to hide Monte Carlo bumps."""
    bandwidth = 0.3
    # The draws are shrunk first, so that the density is no wider than they are.
    shrunk = draws.mean() + (draws - draws.mean()) / np.hypot(1, bandwidth)
    return gaussian_kde(shrunk, bandwidth)(grid)


def flow(result: Result) -> Figure:
    """The pairs that reach each layer, and what becomes of them there."""
    layers = result.intervals.layers
    figure, (ax,) = canvas(height=1.5 + 0.6 * len(layers))
    shares = np.array([(layer.win.estimate, layer.loss.estimate) for layer in layers])  # (layers, 2)
    # The pairs that tie in one layer are those that reach the next.
    ties = [layer.reach.estimate for layer in layers[1:]]
    ties.append(result.intervals.tie.estimate)

    # Wins fill a bar from the left and losses from the right. What lies between goes on to the next layer.
    left = 0.0
    right = max(1.0, shares.sum())
    for y, (layer, (win, loss)) in enumerate(zip(result.estimate.layers, shares, strict=True)):
        ax.barh(y, right - left, left=left, color=_TIE_COLOUR, height=0.6)
        for side, start, width, colour in (("win", left, win, BLUE), ("loss", right, -loss, ORANGE)):
            ax.barh(y, width, left=start, color=colour, alpha=0.4, height=0.6)
            ax.barh(y, _observed_part(width, layer, side), left=start, color=colour, height=0.6)
        caption = f"win {win:.1%} · tie {ties[y]:.1%} · loss {loss:.1%}"
        middle = np.clip((left + right) / 2, 0.3, 0.7)
        ax.text(middle, y - 0.33, caption, ha="center", va="bottom", fontsize=8)
        left = left + win
        right = right - loss

    ax.set_yticks(range(len(layers)), [plain(layer.name, 20) for layer in layers])
    ax.set(ylim=(len(layers) - 0.6, -0.7), xlim=(0, None), xlabel="Share of all treated-control pairs")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    keys = [Patch(color=BLUE, label="Win"), Patch(color=ORANGE, label="Loss"), Patch(color=_TIE_COLOUR, label="Tie")]
    if isinstance(result, Posterior):
        keys.append(Patch(color=BLUE, alpha=0.4, linewidth=0, label="Paler: supplied by the models"))
    figure.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _observed_part(width: float, layer: DeclaredLayer, side: str) -> float:
    """The part of a bar of wins or of losses that observed outcomes decided. Only a posterior tells it apart."""
    if not isinstance(layer, Contribution):
        return width
    split = getattr(layer.sources, side)
    decided = split.observed + split.modelled
    if decided == 0:
        decided = 1
    return width * split.observed / decided


def layers(result: Result) -> Figure:
    """Each layer's net benefit, its own win ratio, and the win ratio down to it."""
    table = result.layers()
    names = list(table.index.unique("layer"))
    figure, axes = canvas(1, 3, width=8, height=1.2 + 0.45 * len(names), sharey=True)
    for ax, quantity in zip(axes, ("net_benefit", "win_ratio", "cumulative_win_ratio"), strict=True):
        title = "The layer's own win ratio" if quantity == "win_ratio" else label(quantity)
        forest(ax, names, table.xs(quantity, level="quantity"), title, is_ratio=quantity != "net_benefit")
        if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
            ax.locator_params(axis="x", nbins=4)
    return figure


def strata(result: Result) -> Figure:
    """A forest plot of each stratum's win ratio and the pooled one."""
    if result.strata().empty:
        raise InputError("This analysis has no strata to plot.")
    by_stratum = result.strata().xs("win_ratio", level="quantity")
    pooled = result.summary().loc[["win_ratio"]]
    labels = [*by_stratum.index, "pooled"]
    colours = [BLUE] * len(by_stratum) + [ORANGE]
    figure, (ax,) = canvas(height=min(1.5 + 0.35 * len(by_stratum), 40))
    forest(ax, labels, pd.concat([by_stratum, pooled]), "Win ratio", colours=colours)
    return figure


def variance(result: Result) -> Figure:
    """The shares of a posterior's variance that come from each source."""
    if not isinstance(result, Posterior):
        raise InputError("Only a posterior has a variance split to plot.")
    shares = result.variance()["share"].fillna(0)
    colours = [GREEN, ORANGE, BLUE]
    if result.intervals.working_model_uncertainty is None:
        shares = shares.drop("working_model")
        colours = colours[1:]
    figure, (ax,) = canvas(height=1.7)
    bars = ax.barh([label(source) for source in shares.index], shares, color=colours)
    ax.bar_label(bars, fmt="{:.1%}", padding=3)
    ax.set(xlim=(0, 1.1), ylim=(len(shares) - 0.5, -0.5), xticks=np.linspace(0, 1, 5))
    ax.set_xlabel("Share of the variance of the log win ratio")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def effects(result: Result) -> Figure:
    """The treatment's effect over time, as each layer's working model has it."""
    # A log axis cannot show 0 or infinity.
    undrawable = {name: {0: np.nan, np.inf: np.nan} for name in ("estimate", "lower", "upper")}
    table = result.effects().replace(undrawable)
    by_layer = list(table[table["term"] == "treatment"].groupby(["layer", "measure"], sort=False))
    if not by_layer:
        raise InputError("This analysis has no working model of a time or a count, so no effect over time to plot.")
    totals = table[table["term"] == "treatment, total"].set_index("layer")["estimate"].dropna()

    figure, axes = panels(len(by_layer), 2.6)
    for ax, ((layer, measure), rows) in zip(axes, by_layer, strict=True):
        _effect_over_time(ax, layer, str(measure), rows, result.estimate.trial)
        if layer in totals:
            ax.axhline(totals[layer], color=ORANGE, linestyle="--", label=f"Total effect, {totals[layer]:.2f}")
            ax.legend(frameon=False, fontsize=8)
        ratio_axis(ax, "y")

    title = "Treatment against control"
    if isinstance(result, Posterior):
        title += f", with pointwise {in_words(result.intervals.level)} intervals"
    figure.suptitle(title, fontsize=10, color=GREY)
    return figure


def _effect_over_time(ax: Any, layer: str, measure: str, rows: pd.DataFrame, trial: TrialFacts) -> None:
    """Draw one layer's ratio as a step for each piece of time."""
    if rows["start"].notna().any():
        pieces = rows.dropna(subset="start")
        title = layer
    else:
        pieces = rows.assign(start=0.0, end=trial.horizon or 1.0)
        title = f"{layer} ({_NOT_CONSTANT.get(measure, 'assumed constant')})"
    for piece in pieces.to_dict("records"):
        times = [piece["start"], piece["end"]]
        ax.fill_between(times, piece["lower"], piece["upper"], color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(times, [piece["estimate"]] * 2, color=BLUE)
    # An invisible line keeps these ratios in view.
    ax.plot([0, 0], [0.8, 1.25], alpha=0)

    y_label = measure.capitalize()
    given = pieces["given"].iloc[0]
    if given:
        y_label = plain(f"{y_label}, conditional on {given}", 30)
    ax.set_title(plain(title, 44), fontsize=10)
    ax.set_xlabel(plain(with_unit("Time", trial.time_unit), 44))
    ax.set(ylabel=y_label, xlim=(0, trial.horizon))
