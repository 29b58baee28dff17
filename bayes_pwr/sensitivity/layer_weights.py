"""The weight of each lower layer at which the verdict turns. The main analysis's own tallies are added up anew."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from bayes_pwr.errors import Caution
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.posterior.reweighting import ConflictError
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.sensitivity.tipping import lead, tipping_point

# The search ends where a layer counts this many times as much as the heaviest does in the plan.
MOST_TIMES = 100
_STEPS = 2.0 ** np.arange(-4, 7)


def tipping_weights(main: MainAnalysis) -> tuple[pd.DataFrame, list[Caution]]:
    """For each lower layer, the nearest weights below and above its own at which the verdict turns; and warnings."""
    rows = []
    warnings = []
    for k, rule in list(enumerate(main.analysis.cohort.layers))[1:]:
        row = {"layer": rule.name, "weight": rule.weight, "turns_below": np.nan, "turns_above": np.nan}
        try:
            row["turns_below"], row["turns_above"] = _turning_weights(main, k)
        except ConflictError as error:
            warnings.append(Caution("rerun_refused", f"Other weights of '{rule.name}': {error} It has no row."))
            continue
        rows.append(row)
    return pd.DataFrame(rows, columns=["layer", "weight", "turns_below", "turns_above"]), warnings


def _turning_weights(main: MainAnalysis, k: int) -> tuple[float, float]:
    """Those of layer k, with the other layers' as planned. One is NaN if the verdict holds all the way."""
    analysis = main.analysis
    planned = analysis.cohort.layer_weights
    heaviest = planned.max()

    @cache
    def lead_at(change: float) -> float:
        layer_weights = planned.copy()
        layer_weights[k] += change

        def tally(number: int) -> Tally:
            return replace(analysis.batch(number), layer_weights=layer_weights)

        return lead(analysis.weigh(batch=tally), analysis.conditions)

    steps = heaviest * _STEPS - planned[k]
    # If no other layer counts, nothing is left to compare at a weight of 0.
    can_fall = planned[k] > 0 and np.delete(planned, k).any()
    down = tipping_point(lead_at, -planned[k], heaviest, steps) if can_fall else np.nan
    up = tipping_point(lead_at, MOST_TIMES * heaviest - planned[k], heaviest, steps)
    return planned[k] + down, planned[k] + up
