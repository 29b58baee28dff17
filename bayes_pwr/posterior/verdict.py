"""A success rule's verdict on a posterior's draws."""

from collections.abc import Sequence

import numpy as np

from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.results.posterior_estimate import Judged, Verdict
from bayes_pwr.results.success_rule import Condition


def verdict_on(weighted: Weighted, conditions: Sequence[Condition], has_interval: bool = True) -> Verdict:
    """The rule is met if each condition reaches its own probability. Without an interval, none does."""
    main, *further = (_judged(weighted, condition, has_interval) for condition in conditions)
    verdict = Verdict(**{name: getattr(main, name) for name in main.model_fields_set})
    if not further:
        return verdict
    all_hold = np.all([condition.holds(weighted.tally) for condition in conditions], axis=0)
    joint_probability, _ = weighted.probability_of(all_hold)
    return verdict.replace(
        met=main.met and all(condition.met for condition in further),
        also=tuple(further),
        joint_probability=joint_probability if has_interval else np.nan,
    )


def _judged(weighted: Weighted, condition: Condition, has_interval: bool) -> Judged:
    stated = condition.stated
    probability = mc_error = np.nan
    if has_interval:
        probability, mc_error = weighted.probability_of(condition.holds(weighted.tally))
    met = bool(probability > stated.probability)
    judged = Judged(
        above=stated.above, probability=probability, mc_error=mc_error, required=stated.probability, met=met
    )
    return judged if stated.is_on_the_win_ratio else judged.replace(measure=stated.measure, layer=stated.layer)
