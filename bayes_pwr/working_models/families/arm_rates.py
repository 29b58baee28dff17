"""The likelihood of a rate for each arm and piece of time, with shared covariate effects.

A point is (treatment's log rates, control's log rates, the other coefficients, and for a count the log frailty).
Time is in horizons.
"""

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.working_models import newton
from bayes_pwr.working_models.episodes import Episodes, sum_runs
from bayes_pwr.working_models.families.frailty import mixture
from bayes_pwr.working_models.intensity import ON_THE_CUT, time_in_pieces
from bayes_pwr.working_models.windows import Windows, WindowTerm


class ArmRates:
    """The log-likelihood of episodes, as a function of the log rates, the coefficients and any log frailty."""

    def __init__(self, episodes: Episodes, cuts: Floats, horizon: float, recurrent: bool) -> None:
        self.recurrent = recurrent
        self.pieces = len(cuts) + 1
        self.subject = episodes.subject
        self.importance = episodes.importance
        self.count = episodes.counts()
        self.treated = episodes.x[:, 0] > 0
        self.x = episodes.x[:, 1:]
        entry = episodes.entry / horizon
        exit_ = episodes.exit / horizon
        spent = time_in_pieces(exit_, cuts) - time_in_pieces(entry, cuts)
        self.exposure = episodes.by_stay(spent * episodes.share[:, None])  # (stays, pieces)
        self._by_cell = np.hstack([self.exposure * self.treated[:, None], self.exposure * ~self.treated[:, None]])
        events = episodes.events * episodes.weight
        cell = np.searchsorted(cuts * ON_THE_CUT, exit_) + self.pieces * ~self.treated[episodes.stay]
        self.cell_events: Floats = np.bincount(cell, events, 2 * self.pieces).astype(float)
        self.cell_exposure = self.importance[self.subject] @ self._by_cell
        # The log rates at the events sum to this times the point.
        self.sufficient = np.r_[self.cell_events, episodes.by_stay(events) @ self.x]
        self.windows = windows = episodes.windows
        if windows is not None:
            # (rows of the windows, pieces)
            self.window_exposure = time_in_pieces(windows.exit / horizon, cuts)
            self.window_exposure -= time_in_pieces(windows.entry / horizon, cuts)
            treated = windows.x[:, :1] > 0
            self._window_cells = np.hstack([self.window_exposure * treated, self.window_exposure * ~treated])
            # Roughly, for starting points and to see which cells have any.
            width = np.bincount(windows.window, self.window_exposure.sum(axis=1))
            self.cell_events = self.cell_events + (windows.weight / width)[windows.window] @ self._window_cells

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.sufficient) + self.recurrent

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood at a point, its gradient, and minus its Hessian."""
        mean, slopes = self._means(point)
        at_events = self.sufficient @ point[: len(self.sufficient)]
        if not self.recurrent:
            weight = self.importance[self.subject]
            value = at_events - weight @ mean
            gradient = self.sufficient - weight @ slopes
            information = self._curvature(slopes, weight, self.x)
            if self.windows is None:
                return value, gradient, information
            of_windows = self._in_windows(self.windows, point)
            return value + of_windows[0], gradient + of_windows[1], information + of_windows[2]
        frailty = np.exp(point[-1])
        total = sum_runs(mean, self.subject)
        total_slopes = sum_runs(slopes, self.subject)
        inflation = 1 + frailty * total
        weight = self.importance * (1 + frailty * self.count) / inflation
        block = self._curvature(slopes, weight[self.subject], self.x)
        block -= newton.weighted_square(total_slopes, weight * frailty / inflation)
        edge = (self.importance * frailty * (self.count - total) / inflation**2) @ total_slopes
        mixed = mixture(self.count, total, frailty, self.importance)
        gradient = np.r_[self.sufficient - weight @ total_slopes, mixed.slope]
        return at_events + mixed.value, gradient, newton.bordered(block, edge, mixed.curvature)

    def _means(self, point: Floats) -> tuple[Floats, Floats]:
        """Each stay's expected events, and their slopes in the log rates and the coefficients."""
        cells = 2 * self.pieces
        linear = len(self.sufficient)
        by_cell = self._by_cell * np.exp(point[:cells]) * np.exp(self.x @ point[cells:linear])[:, None]
        mean = by_cell.sum(axis=1)
        return mean, np.hstack([by_cell, mean[:, None] * self.x])

    def _in_windows(self, windows: Windows, point: Floats) -> tuple[float, Floats, Floats]:
        cells = 2 * self.pieces
        x = windows.x[:, 1:]
        by_cell = self._window_cells * np.exp(point[:cells]) * np.exp(x @ point[cells:])[:, None]
        hazard = by_cell.sum(axis=1)
        slopes = np.hstack([by_cell, hazard[:, None] * x])
        term = WindowTerm.of(windows.window, windows.weight, hazard, slopes)
        return term.value, term.pull @ slopes, term.information - self._curvature(slopes, term.pull, x)

    def _curvature(self, slopes: Floats, weight: Floats, x: Floats) -> Floats:
        """The Hessian of some rows' weighted means."""
        cells = 2 * self.pieces
        with_x = slopes.T @ (x * weight[:, None])
        return np.block([[np.diag(weight @ slopes[:, :cells]), with_x[:cells]], [with_x.T]])

    def along(self, origin: Floats, axes: Floats) -> newton.Objective:
        """As a function of u, at origin + axes @ u."""

        def objective(u: Floats) -> tuple[float, Floats, Floats]:
            value, gradient, information = self(origin + axes @ u)
            return value, gradient @ axes, axes.T @ information @ axes

        return objective


class RatesOfTotals(ArmRates):
    """The likelihood of each subject's total alone, whatever dates the episodes give the events.

    In place of the log rates at the events, it has the total times the log of its expectation.
    """

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood at a point, its gradient, and minus its Hessian."""
        value, gradient, information = super().__call__(point)
        mean, slopes = self._means(point)
        expected = sum_runs(mean, self.subject)
        expected_slopes = sum_runs(slopes, self.subject)
        events = self.importance * self.count
        pull = events / expected

        value += events @ np.log(expected) - self.sufficient @ point[:-1]
        gradient[:-1] += pull @ expected_slopes - self.sufficient
        information[:-1, :-1] += newton.weighted_square(expected_slopes, pull / expected)
        information[:-1, :-1] -= self._curvature(slopes, pull[self.subject], self.x)
        return value, gradient, information
