"""A classical result of version 0.1, which saved its Wald intervals but not their covariance."""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.statistics import overall
from bayes_pwr.results.evidence import Evidence, Statistics, wald_scale
from bayes_pwr.results.intervals import PER_LAYER, TOTALS, Intervals, Quantity, normal_limits


@dataclass(frozen=True, eq=False)
class Summarised(Evidence):
    """Saved Wald intervals, from which those of other levels are rescaled."""

    saved: Intervals

    @override
    def limits(self, statistics: Statistics, stratum: int | None, level: float) -> dict[str, Floats]:
        saved = self.saved if stratum is None else self.saved.strata[stratum]
        if statistics is overall:
            return {name: self._rescaled(name, getattr(saved, name), level) for name in TOTALS}
        by_layer = {name: [self._rescaled(name, getattr(k, name), level) for k in saved.layers] for name in PER_LAYER}
        return {name: np.column_stack(columns) for name, columns in by_layer.items()}

    @property
    @override
    def log_sd(self) -> float:
        return self.saved.win_ratio.log_sd

    def _rescaled(self, name: str, quantity: Quantity, level: float) -> Floats:
        values = np.array([quantity.estimate, quantity.lower, quantity.upper])
        to_scale, back, _ = wald_scale(name)
        if quantity.lower == quantity.upper:
            return values
        factor = normal_limits(level)[1] / normal_limits(self.saved.level)[1]
        with np.errstate(all="ignore"):
            centre = to_scale(values[0])
            limits = to_scale(values[1:])
            return np.r_[values[0], back(centre + factor * (limits - centre))]
