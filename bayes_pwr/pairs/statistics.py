"""Win statistics from the layers' win and loss probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

POOLINGS = ("mantel_haenszel", "pairs", "equal")
# `overall` or `by_layer`: from the layers' wins, losses and weights to the win statistics, by name.
Statistics = Callable[[Floats, Floats, Floats], dict[str, Floats]]


class Statistic(NamedTuple):
    """What intervals need to know of a summary of pairs."""

    # A ratio is positive, a difference lies from -1 to 1, and a share from 0 to 1. The rest can be anything.
    kind: Literal["ratio", "difference", "share", "unbounded"]
    # Otherwise it can be 0 or 1 by the hierarchy's own structure, and an interval without width is then right.
    measures_effect: bool = True


# Everything that `overall` and `by_layer` give.
STATISTICS = {
    "win_ratio": Statistic("ratio"),
    "win_odds": Statistic("ratio"),
    "cumulative_win_ratio": Statistic("ratio"),
    "net_benefit": Statistic("difference"),
    "cumulative_net_benefit": Statistic("difference"),
    "benefit_share": Statistic("unbounded"),
    "win": Statistic("share"),
    "loss": Statistic("share"),
    "tie": Statistic("share", measures_effect=False),
    "reach": Statistic("share", measures_effect=False),
    "decided_share": Statistic("share", measures_effect=False),
}


@dataclass(frozen=True)
class Tally:
    """Win and loss probabilities, (..., strata, layers), and the weights that pool the strata and add up the layers."""

    win: Floats
    loss: Floats
    pooling: Floats
    layer_weights: Floats = field(default_factory=lambda: np.ones(1))  # a single number stands for every layer

    @classmethod
    def concatenate(cls, tallies: Sequence["Tally"]) -> "Tally":
        """One tally of the draws of several."""
        win = np.concatenate([t.win for t in tallies])
        loss = np.concatenate([t.loss for t in tallies])
        return replace(tallies[0], win=win, loss=loss)

    @classmethod
    def stack(cls, tallies: Sequence["Tally"]) -> "Tally":
        """One tally, with each of these as a draw."""
        return replace(tallies[0], win=np.stack([t.win for t in tallies]), loss=np.stack([t.loss for t in tallies]))

    def of(self, stratum: int | None = None) -> tuple[Floats, Floats]:
        """Wins and losses (..., layers) of one stratum, or by default of the whole trial."""
        if stratum is not None:
            return self.win[..., stratum, :], self.loss[..., stratum, :]
        return np.einsum("...sk,s->...k", self.win, self.pooling), np.einsum("...sk,s->...k", self.loss, self.pooling)

    def summarised(self, statistics: Statistics, stratum: int | None = None) -> dict[str, Floats]:
        """The statistics `overall` or `by_layer`, of one stratum or of the whole trial."""
        return statistics(*self.of(stratum), self.layer_weights)

    @property
    def weighted_totals(self) -> tuple[Floats, Floats]:
        """The whole trial's wins and its losses, added up over the layers by their weights."""
        win, loss = self.of()
        return (win * self.layer_weights).sum(axis=-1), (loss * self.layer_weights).sum(axis=-1)

    @property
    def log_win_ratio(self) -> Floats:
        """The log of all layers' wins over their losses, in the whole trial."""
        return log(ratio(*self.weighted_totals))

    def select(self, draws: Ints | slice | int) -> "Tally":
        """Only these draws. One number gives that draw, without the axis of draws."""
        return replace(self, win=self.win[draws], loss=self.loss[draws])

    def pooled(self) -> "Tally":
        """With the strata as one."""
        win, loss = self.of()
        return Tally(win[..., None, :], loss[..., None, :], np.ones(1), self.layer_weights)

    def mean(self) -> "Tally":
        """Over the draws."""
        return replace(self, win=self.win.mean(axis=0), loss=self.loss.mean(axis=0))


def pooling_weights(sizes: Floats | Ints, pooling: str) -> Floats:
    """From the arms' sizes, (..., strata, 2). A stratum that lacks an arm has none."""
    weights = 1.0 * sizes.prod(axis=-1)
    if pooling != "pairs":
        by = weights if pooling == "equal" else sizes.sum(axis=-1)
        weights = np.divide(weights, by, out=np.zeros(weights.shape), where=weights > 0)
    return weights / weights.sum(axis=-1, keepdims=True)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Infinity when only the bottom is zero; NaN when both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(top, bottom)


def log(values: Floats) -> Floats:
    """The logarithm, which for 0 is minus infinity without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def overall(win: Floats, loss: Floats, layer_weights: Floats | float = 1.0) -> dict[str, Floats]:
    """The whole hierarchy's statistics, from wins and losses whose last axis is the layer.

    The shares of pairs are never weighted. The win odds need shares that add up to 1, so with weights there are none.
    """
    wins = win.sum(axis=-1)
    losses = loss.sum(axis=-1)
    tie = _undecided(wins + losses)
    weighted_wins = (win * layer_weights).sum(axis=-1)
    weighted_losses = (loss * layer_weights).sum(axis=-1)
    win_odds = ratio(wins + tie / 2, losses + tie / 2)
    return {
        "win_ratio": ratio(weighted_wins, weighted_losses),
        "net_benefit": weighted_wins - weighted_losses,
        "win_odds": win_odds * np.nan if are_weighted(layer_weights) else win_odds,
        "win": wins,
        "loss": losses,
        "tie": tie,
    }


def by_layer(win: Floats, loss: Floats, layer_weights: Floats | float = 1.0) -> dict[str, Floats]:
    """Each layer's statistics, from wins and losses whose last axis is the layer.

    Weights enter only those that add up several layers' benefits.
    """
    decided = win + loss
    part_of_benefit = (win - loss) * layer_weights
    wins_so_far = np.cumsum(win * layer_weights, axis=-1)
    losses_so_far = np.cumsum(loss * layer_weights, axis=-1)
    return {
        "reach": _undecided(np.cumsum(decided, axis=-1) - decided),
        "win": win,
        "loss": loss,
        "net_benefit": win - loss,
        "decided_share": ratio(decided, decided.sum(axis=-1, keepdims=True)),
        "win_ratio": ratio(win, loss),
        "cumulative_win_ratio": ratio(wins_so_far, losses_so_far),
        "cumulative_net_benefit": np.cumsum(part_of_benefit, axis=-1),
        "benefit_share": ratio(part_of_benefit, part_of_benefit.sum(axis=-1, keepdims=True)),
    }


def are_weighted(layer_weights: Floats | float) -> bool:
    """Whether a pair counts other than once in some layer."""
    return bool(np.any(layer_weights != 1))


def _undecided(decided: Floats) -> Floats:
    """One minus, without the rounding error that would pass for a tie."""
    return np.where(decided > 1 - 1e-12, 0.0, 1 - decided)


def quantiles(values: Floats, probabilities: tuple[float, ...]) -> Floats:
    """Along the first axis. Infinite values stay in; undefined ones (0/0) have no rank."""
    ordered = np.sort(values, axis=0)
    last = np.maximum((~np.isnan(ordered)).sum(axis=0) - 1, 0)
    place = np.multiply.outer(probabilities, last)
    low = np.take_along_axis(ordered, np.floor(place).astype(int), axis=0)
    high = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=0)
    with np.errstate(invalid="ignore"):
        between = low + (high - low) * (place % 1)
    return np.where(np.isinf(low), low, between)


def exceeds(log_ratios: Floats, ratio: float) -> Bools:
    """Which win ratios are above a value by more than round-off."""
    return log_ratios > np.log(ratio) + 1e-12


def probability_above(log_ratios: Floats, weights: Floats, ratio: float) -> float:
    """The weighted share of draws whose win ratio `exceeds` a value."""
    return float(weights[exceeds(log_ratios, ratio)].sum() / weights.sum())


def rankable(log_ratios: Floats) -> Floats:
    """For diagnostics that use ranks, in which infinite draws need only keep their place."""
    return np.nan_to_num(log_ratios, posinf=1e9, neginf=-1e9)


def finite_sd(values: Floats) -> float:
    """The SD of the finite values; NaN if there are fewer than two."""
    finite = values[np.isfinite(values)]
    return float(np.std(finite - finite[0], ddof=1)) if len(finite) > 1 else np.nan
