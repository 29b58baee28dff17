"""A fitted hazard or event rate in one form, whatever its family, and the likelihood of episodes under it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln
from typing_extensions import override

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs.curves import Baseline, ByArm
from bayes_pwr.working_models.episodes import Episodes, sum_runs
from bayes_pwr.working_models.windows import Windows, log_odds_of_an_event

# An event on a cut stays in the earlier piece, whatever a change of unit does to the last digit.
ON_THE_CUT = 1 + 1e-9


@dataclass(frozen=True)
class Ramps(Baseline):
    """A constant rate on each piece (a, b]."""

    breaks: Floats = field()
    rates: Floats  # (draws, pieces)

    @override
    def cumulative(self, time: Floats) -> Floats:
        """The cumulative hazard by each time, as (draws, subjects)."""
        if time.ndim == 1:
            return self.rates @ time_in_pieces(time, self.breaks).T
        return np.einsum("dk,dnk->dn", self.rates, time_in_pieces(time, self.breaks))

    @override
    def inverse(self, hazard: Floats) -> Floats:
        """The time at which the cumulative hazard reaches each value."""
        starts = np.r_[0.0, self.breaks]
        reached = self.cumulative(starts)
        piece = (hazard[..., None] > reached[:, None, 1:]).sum(axis=-1)
        before, rate = (np.take_along_axis(values, piece, axis=1) for values in (reached, self.rates))
        return starts[piece] + (hazard - before) / rate


def time_in_pieces(time: Floats, cuts: Floats) -> Floats:
    """How much of the time from 0 lies in each piece, along a new last axis."""
    edges = np.concatenate([[0.0], cuts, [1e150]])
    return np.clip(time[..., None] - edges[:-1], 0, edges[1:] - edges[:-1])


@dataclass(frozen=True)
class Intensity:
    """A subject's cumulative intensity is frailty × exp(x·beta) × their arm's ramps at (time / horizon)^shape."""

    cuts: Floats  # in horizons; none unless the shape is 1
    log_rates: Floats  # (draws, 2, pieces), for treatment and control
    shape: Floats  # (draws,)
    frailty: Floats | None = None  # (draws,): the variance of a count's gamma frailty

    def baseline(self, treated: Bools, horizon: float) -> ByArm:
        """In the data's own time, for a shape of 1."""
        treatment, control = (Ramps(self.cuts * horizon, np.exp(self.log_rates[:, a]) / horizon) for a in range(2))
        return ByArm(treatment, control, treated)

    def log_likelihood(self, beta: Floats, episodes: Episodes, rows: Ints, horizon: float) -> Floats:
        """(draws, subjects `rows`). Over a drawn history it is the mean of the copies'."""
        subjects, place = np.unique(rows, return_inverse=True)
        part = np.flatnonzero(np.isin(episodes.owner, subjects))
        x = episodes.x[episodes.stay[part]]
        owner = episodes.owner[part]
        share = episodes.share[part]
        entry = episodes.entry[part] / horizon
        exit_ = episodes.exit[part] / horizon
        arm = (x[:, 0] < 0).astype(int)
        linear = beta @ x.T
        shape = self.shape[:, None]
        expected = self._between(entry, exit_, arm)
        log_rate = self.log_rates[:, arm, np.searchsorted(self.cuts * ON_THE_CUT, exit_)] + linear
        log_rate += np.log(shape / horizon) + (shape - 1) * np.log(np.maximum(exit_, 1e-300))
        at_events = share * episodes.events[part] * log_rate
        mean = share * np.exp(linear) * expected
        if len(owner) > len(subjects):
            at_events = sum_runs(at_events.T, owner).T
            mean = sum_runs(mean.T, owner).T
        if episodes.windows is not None:
            at_events = at_events + self._in_windows(beta, episodes.windows, subjects, horizon)
        if self.frailty is None:
            return (at_events - mean)[:, place]
        count = episodes.counts()[subjects]
        size = 1 / self.frailty[:, None]
        mixture = gammaln(count + size) - gammaln(size) - count * np.log(size) - (count + size) * np.log1p(mean / size)
        # Relative to events that fall uniformly, so that it is on the scale of a model of the totals.
        followed = horizon * sum_runs(share * (exit_ - entry), owner)
        return (at_events + mixture + count * np.log(followed) - gammaln(count + 1))[:, place]

    def _between(self, entry: Floats, exit_: Floats, arm: Ints) -> Floats:
        """(draws, spans): the baseline's rise over each span of time, which is in horizons. Arm 0 is treatment."""
        if len(self.cuts):
            exposure = time_in_pieces(exit_, self.cuts) - time_in_pieces(entry, self.cuts)
            return np.where(arm, *(np.exp(self.log_rates[:, a]) @ exposure.T for a in (1, 0)))
        shape = self.shape[:, None]
        return np.exp(self.log_rates[:, arm, 0]) * (exit_**shape - entry**shape)

    def _in_windows(self, beta: Floats, windows: Windows, subjects: Ints, horizon: float) -> Floats:
        """(draws, subjects): what their events in windows add."""
        added = np.zeros((len(subjects), len(beta)))
        rows = np.flatnonzero(np.isin(windows.subject[windows.window], subjects))
        if len(rows):
            x = windows.x[rows]
            own = np.unique(windows.window[rows])
            baseline = self._between(windows.entry[rows] / horizon, windows.exit[rows] / horizon, 1 * (x[:, 0] < 0))
            hazard = sum_runs((np.exp(beta @ x.T) * baseline).T, windows.window[rows])
            each = windows.share[own, None] * log_odds_of_an_event(hazard)
            np.add.at(added, np.searchsorted(subjects, windows.subject[own]), each)
        return added.T
