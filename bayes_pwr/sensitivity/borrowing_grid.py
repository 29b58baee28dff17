"""The probability of success over the discount of the external controls and a prior weight.

No weight needs draws of its own. Each case of borrowing has its draws under flat priors, and a weight only changes how
much each draw counts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_pwr.arrays import Floats
from bayes_pwr.pairs.statistics import Tally, log, probability_above
from bayes_pwr.posterior.agreement import Agreement
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.external import against_randomised
from bayes_pwr.posterior.mixture import LeftOut, every_case, probability_of
from bayes_pwr.posterior.priors_in_force import PriorsInForce
from bayes_pwr.posterior.win_ratio_prior import Parted
from bayes_pwr.results.success_rule import probability_columns
from bayes_pwr.sensitivity.main_analysis import MainAnalysis

ALIKE = "external controls are alike"
INFORMATIVE = "informative part of the prior"
_WEIGHTS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
# A probability from fewer effective draws is left empty.
_LEAST_DRAWS = 200
_COLUMNS = ["weight_on", "discount", "weight", "probability", "met", "planned"]


def over_weights(main: MainAnalysis, by_discount: Mapping[float, Analysis]) -> pd.DataFrame:
    """A row for each discount and weight, of each kind of weight that the plan has or could have."""
    rows: list[dict[str, Any]] = []
    if 0 in by_discount:
        rows += _over_agreement(main, by_discount)
    if main.analysis.priors.overall is not None:
        rows += _over_the_prior(main, by_discount)
    return pd.DataFrame(rows, columns=_COLUMNS)


def _over_agreement(main: MainAnalysis, by_discount: Mapping[float, Analysis]) -> Iterator[dict[str, Any]]:
    """The weight is 1 - `robust`. It is varied for the robust sources, or if there is none, for a lone source."""
    sources = main.trial.specification.plan.sources
    varied = {number: source for number, source in enumerate(sources, start=1) if source.robust or len(sources) == 1}
    borrowing = [analysis for discount, analysis in by_discount.items() if discount]
    if not (varied and borrowing):
        return
    agreements = {}
    for number in varied:
        between = against_randomised(borrowing[-1], borrowing[-1].cohort, number)
        agreements[number] = Agreement.of(between.cohort, between.batch())

    planned = {round(1 - (source.robust or 0), 12) for source in varied.values()}
    for discount, analysis in by_discount.items():
        cases = _draws_by_case(analysis, by_discount[0.0], list(varied))
        tally = Tally.concatenate([draws.pooled() for draws in cases.values()])
        n_draws = [len(draws.win) for draws in cases.values()]
        for weight in sorted({*_WEIGHTS, *planned}):
            alike = {number: agreement.probability_alike(1 - weight) for number, agreement in agreements.items()}
            of_cases = np.array([probability_of(left_out, alike) for left_out in cases])
            before_priors = np.repeat(log(of_cases / n_draws), n_draws)
            row = _row(main, tally, main.analysis.priors, before_priors)
            yield row | _labels(main, ALIKE, discount, weight, planned)


def _draws_by_case(analysis: Analysis, alone: Analysis, varied: list[int]) -> dict[LeftOut, Tally]:
    """As many flat draws of each case as the priors need."""
    if analysis.mixture:
        cases = {case.left_out: case.analysis for case in analysis.mixture.cases}
    else:
        cases = {left_out: alone if left_out else analysis for left_out in every_case(varied)}
    n_batches = len(analysis.weigh().weights) // analysis.settings.sampling.total
    return {left_out: Tally.concatenate([case.batch(k) for k in range(n_batches)]) for left_out, case in cases.items()}


def _over_the_prior(main: MainAnalysis, by_discount: Mapping[float, Analysis]) -> Iterator[dict[str, Any]]:
    in_force = main.analysis.priors
    assert in_force.overall is not None
    parted = Parted.of(in_force.overall)
    planned = {round(parted.weight, 12)}
    for discount, analysis in by_discount.items():
        tally = analysis.weigh().tally
        for weight in sorted({*_WEIGHTS, *planned}):
            row = _row(main, tally, replace(in_force, overall=parted.at(weight)), np.zeros(len(tally.win)))
            yield row | _labels(main, INFORMATIVE, discount, weight, planned)


def _row(main: MainAnalysis, tally: Tally, priors: PriorsInForce, before_priors: Floats) -> dict[str, Any]:
    """The verdict, from flat draws and their log weights before any prior on a win ratio."""
    log_ratios = priors.log_ratios(tally)
    weights = softmax(before_priors + priors.log_weights(log_ratios))
    least_draws = min(_LEAST_DRAWS, main.analysis.settings.sampling.total / 10)
    if not 1 / (weights @ weights) >= least_draws:
        return {**dict.fromkeys(probability_columns(main.rule), np.nan), "met": None}
    row = {}
    met = True
    for column, condition in zip(probability_columns(main.rule), main.analysis.conditions, strict=True):
        row[column] = probability_above(condition.statistic(tally), weights, condition.as_ratio)
        met &= row[column] > condition.stated.probability
    return {**row, "met": met}


def _labels(main: MainAnalysis, weight_on: str, discount: float, weight: float, planned: set[float]) -> dict[str, Any]:
    discounts = {source.discount for source in main.trial.specification.plan.sources}
    is_planned = discounts == {discount} and planned == {weight}
    return {"weight_on": weight_on, "discount": discount, "weight": weight, "planned": is_planned}
