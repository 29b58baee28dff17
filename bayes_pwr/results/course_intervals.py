"""The intervals of the time in favour, of the rates while alive, and of the curves over time."""

from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.statistics import ratio
from bayes_pwr.results.evidence import ESTIMATE_ALONE, Draws, Evidence
from bayes_pwr.results.intervals import Limits, PointInTime, Quantity, RatesWhileAlive, median_and_limits


class CourseIntervals:
    """Those of one estimate's evidence. A plug-in's arrays have its own value first, and then any resamples'."""

    def __init__(self, evidence: Evidence, level: float, shown: Floats, layer_weights: Floats) -> None:
        self._evidence = evidence
        self._level = level
        self._shown = shown
        self._layer_weights = layer_weights

    def in_favour_by_layer(self) -> list[Quantity]:
        """Each covered layer's time in favour; none if that was not asked for."""
        in_favour = self._evidence.in_favour
        return [self._quantity(draws) for draws in in_favour.T] if in_favour.size else []

    def fields(self) -> dict[str, Any]:
        """The fields of `Intervals` that the evidence has."""
        evidence = self._evidence
        fields: dict[str, Any] = {}
        if evidence.in_favour.size:
            fields["time_in_favour"] = self._quantity(evidence.in_favour.sum(axis=1))
        if evidence.while_alive.size:
            rates = ratio(evidence.while_alive[..., 0], evidence.while_alive[..., 1])  # (draws, counts, arms)
            fields["while_alive"] = tuple(self._rates(*of_count.T) for of_count in rates.swapaxes(0, 1))
        if evidence.over_time.size:
            fields["over_time"] = tuple(self._points(evidence.over_time))
        return fields

    def _rates(self, treatment: Floats, control: Floats) -> RatesWhileAlive:
        draws = {"treatment": treatment, "control": control, "ratio": ratio(treatment, control)}
        return RatesWhileAlive(**{name: self._quantity(values) for name, values in draws.items()})

    def _points(self, tallies: Floats) -> list[PointInTime]:
        """Each layer's curve, and then that of all of them, time after time."""
        weighted = tallies * self._layer_weights[: tallies.shape[3]]
        with_total = np.concatenate([tallies, weighted.sum(axis=3, keepdims=True)], axis=3)
        points = []
        for win, loss in np.moveaxis(with_total, (3, 1), (0, 1)):  # each (draws, times)
            net_benefit = win - loss
            band = simultaneous_band(self._varying(net_benefit), self._level) * self._shown[1:, None]
            for t, (lower, upper) in enumerate(band.T):
                point = PointInTime(
                    net_benefit=self._quantity(net_benefit[:, t]),
                    band=Limits(lower=lower, upper=upper),
                    win_ratio=self._quantity(ratio(win[:, t], loss[:, t])),
                )
                points.append(point)
        return points

    def _varying(self, values: Floats) -> Floats:
        """The draws or the resamples."""
        return values if isinstance(self._evidence, Draws) else values[1:]

    def _quantity(self, values: Floats) -> Quantity:
        varying = self._varying(values)
        if not len(varying):
            return Quantity.of(values[0] * ESTIMATE_ALONE)
        limits = median_and_limits(varying, self._level)
        if not isinstance(self._evidence, Draws):
            limits[0] = values[0]
        return Quantity.of(limits * self._shown)


def simultaneous_band(curves: Floats, level: float) -> Floats:
    """(2, times): the narrowest band of order statistics that wholly holds this share of the curves (draws, times).

    See Besag, Green, Higdon and Mengersen (1995), Statistical Science 10, page 30.
    """
    n_draws, n_times = curves.shape
    if not n_draws:
        return np.full((2, n_times), np.nan)
    ordered = np.sort(curves, axis=0)
    # A value's depth is the number of draws on its nearer side, counting itself and its equals.
    depth = np.empty(curves.shape, dtype=int)
    for t in range(n_times):
        at_most = np.searchsorted(ordered[:, t], curves[:, t], side="right")
        at_least = n_draws - np.searchsorted(ordered[:, t], curves[:, t], side="left")
        depth[:, t] = np.minimum(at_most, at_least)
    least_depths = np.sort(depth.min(axis=1))
    k = min(least_depths[int((1 - level) * n_draws)], (n_draws + 1) // 2)
    return ordered[[k - 1, n_draws - k]]
