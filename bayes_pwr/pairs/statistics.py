"""Win statistics from the layers' win and loss probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

POOLINGS = ("mantel_haenszel", "pairs", "equal")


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
    """Win and loss probabilities, (..., strata, layers), and the weights that pool the strata."""

    win: Floats
    loss: Floats
    pooling: Floats

    @classmethod
    def concatenate(cls, tallies: Sequence["Tally"]) -> "Tally":
        """One tally of the draws of several."""
        win = np.concatenate([t.win for t in tallies])
        loss = np.concatenate([t.loss for t in tallies])
        return cls(win, loss, tallies[0].pooling)

    @classmethod
    def stack(cls, tallies: Sequence["Tally"]) -> "Tally":
        """One tally, with each of these as a draw."""
        return cls(np.stack([t.win for t in tallies]), np.stack([t.loss for t in tallies]), tallies[0].pooling)

    def of(self, stratum: int | None = None) -> tuple[Floats, Floats]:
        """Wins and losses (..., layers) of one stratum, or by default of the whole trial."""
        if stratum is not None:
            return self.win[..., stratum, :], self.loss[..., stratum, :]
        return np.einsum("...sk,s->...k", self.win, self.pooling), np.einsum("...sk,s->...k", self.loss, self.pooling)

    @property
    def log_win_ratio(self) -> Floats:
        """The log of all layers' wins over their losses, in the whole trial."""
        win, loss = self.of()
        return log(ratio(win.sum(axis=-1), loss.sum(axis=-1)))

    def select(self, draws: Ints | slice | int) -> "Tally":
        """Only these draws. One number gives that draw, without the axis of draws."""
        return Tally(self.win[draws], self.loss[draws], self.pooling)

    def pooled(self) -> "Tally":
        """With the strata as one."""
        win, loss = self.of()
        return Tally(win[..., None, :], loss[..., None, :], np.ones(1))

    def mean(self) -> "Tally":
        """Over the draws."""
        return Tally(self.win.mean(axis=0), self.loss.mean(axis=0), self.pooling)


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


def overall(win: Floats, loss: Floats) -> dict[str, Floats]:
    """The whole hierarchy's statistics, from wins and losses whose last axis is the layer."""
    wins = win.sum(axis=-1)
    losses = loss.sum(axis=-1)
    tie = _undecided(wins + losses)
    return {
        "win_ratio": ratio(wins, losses),
        "net_benefit": wins - losses,
        "win_odds": ratio(wins + tie / 2, losses + tie / 2),
        "win": wins,
        "loss": losses,
        "tie": tie,
    }


def by_layer(win: Floats, loss: Floats) -> dict[str, Floats]:
    """Each layer's statistics, from wins and losses whose last axis is the layer."""
    decided = win + loss
    return {
        "reach": _undecided(np.cumsum(decided, axis=-1) - decided),
        "win": win,
        "loss": loss,
        "net_benefit": win - loss,
        "decided_share": ratio(decided, decided.sum(axis=-1, keepdims=True)),
        "win_ratio": ratio(win, loss),
        "cumulative_win_ratio": ratio(np.cumsum(win, axis=-1), np.cumsum(loss, axis=-1)),
        "cumulative_net_benefit": np.cumsum(win - loss, axis=-1),
        "benefit_share": ratio(win - loss, (win - loss).sum(axis=-1, keepdims=True)),
    }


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
