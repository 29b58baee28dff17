"""The effects under which a design's success is a type I error."""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError
from bayes_pwr.results.success_rule import Condition, SuccessRule
from bayes_pwr.simulation.design import Design

# Harms on the scale of a log ratio or of a score's SD, between two of which the margin is sought.
_HARMS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
_TOLERANCE = 1e-3


def has_margin(rule: SuccessRule) -> bool:
    """Whether the rule's main condition is one of non-inferiority, which a treatment with no effect ought to meet."""
    return rule.above < rule.no_effect


def null_effects(design: Design, rule: SuccessRule) -> Floats:
    """No effect; or with a margin, the one harm in every layer that puts the rule's main condition at that margin."""
    if not has_margin(rule):
        return np.zeros(len(design.effects))
    condition = Condition.of(rule, design.layer_names)[0]

    @cache
    def above_the_margin(harm: float) -> float:
        population = design.population(harm * design.unit_harms)
        return float(condition.statistic(population).mean() - np.log(condition.as_ratio))

    if above_the_margin(0.0) <= 0:
        return np.zeros(len(design.effects))  # The margin is within the simulation's error of no effect.
    for less, more in pairwise(_HARMS):
        if above_the_margin(more) < 0:
            return brentq(above_the_margin, less, more, xtol=_TOLERANCE) * design.unit_harms
    problem = f"However harmful the treatment is in every layer, this design has a {rule.event}"
    raise InputError(f"{problem}, so it has no type I error to simulate. Narrow the margin `above`.")
