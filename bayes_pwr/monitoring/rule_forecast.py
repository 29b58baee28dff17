"""The chance that a whole success rule will be met, from the forecasts of its conditions.

All of them finish the trial in the same ways. Given one such ending, a verdict is still uncertain through what will
never be seen. Those parts are taken to be normal, and correlated as the conditions' statistics are in the posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from bayes_pwr.arrays import Floats
from bayes_pwr.monitoring.forecast import GROUPS, Forecast, Target, forecasts
from bayes_pwr.monitoring.future_follow_up import FutureFollowUp
from bayes_pwr.pairs.statistics import rankable
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.posterior.settings import NEWCOMERS
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.running import stream

_VERDICTS_OF_AN_ENDING = 8


@dataclass(frozen=True)
class RuleForecast:
    """The forecasts of a rule's conditions at one final size, the main one's first."""

    of_conditions: Sequence[Forecast]
    prior: WinRatioPrior | None
    seed: int

    def chances(self, thresholds: Floats, without: int = -1) -> Floats:
        """The chance of success if the main condition needs each of these probabilities, without a group of draws."""
        main, *further = self.of_conditions
        targets = [self._target(main, thresholds)]
        targets += [self._target(one, np.array([one.condition.stated.probability])) for one in further]
        pairs = list(zip(self.of_conditions, targets, strict=True))
        if main.endings is None or not further:
            chances = np.ones(len(thresholds))
            for forecast, target in pairs:
                chances = chances * forecast.chances(target, without)
            return chances

        all_are_met = np.ones((_VERDICTS_OF_AN_ENDING, len(thresholds), len(main.so_far)), dtype=bool)
        for (forecast, target), luck in zip(pairs, self._luck, strict=True):
            assert forecast.endings is not None
            all_are_met &= luck[:, None] < forecast.chances_in(forecast.endings, target, without)
        return main.averaged(all_are_met.mean(axis=0), without)

    def mc_error(self, thresholds: Floats) -> Floats:
        """The Monte Carlo error of each chance of success, by the jackknife over groups of draws."""
        main = self.of_conditions[0]
        if main.endings is None:
            return np.zeros(len(thresholds))
        leave_one_out = np.array([self.chances(thresholds, without=group) for group in range(GROUPS)])
        error = np.sqrt((GROUPS - 1) * leave_one_out.var(axis=0))
        least_error = 1 / len(main.so_far)
        return np.maximum(error, least_error)

    @property
    def final_log_sd(self) -> float:
        """The SD of the log win ratio that the final analysis is expected to have; NaN if no condition is on it."""
        of_win_ratio = [one for one in self.of_conditions if one.condition.stated.is_on_the_win_ratio]
        return of_win_ratio[0].final_log_sd if of_win_ratio else np.nan

    def _target(self, forecast: Forecast, probabilities: Floats) -> Target:
        """The endings of any other statistic already have the prior on the win ratio in them."""
        condition = forecast.condition
        prior = self.prior if condition.stated.is_on_the_win_ratio else None
        return Target(prior, condition.as_ratio, probabilities)

    @cached_property
    def _luck(self) -> Floats:
        """(conditions, verdicts, endings): correlated uniform numbers. A condition is met if its chance is higher."""
        ranks = np.array([rankdata(rankable(forecast.so_far)) for forecast in self.of_conditions])
        with np.errstate(invalid="ignore", divide="ignore"):
            spearman = np.nan_to_num(np.corrcoef(ranks))
        np.fill_diagonal(spearman, 1.0)
        rng = stream(self.seed, NEWCOMERS)
        size = (_VERDICTS_OF_AN_ENDING, ranks.shape[1])
        normal = rng.multivariate_normal(np.zeros(len(ranks)), spearman, size, method="eigh")
        return ndtr(np.moveaxis(normal, -1, 0))


def rule_forecasts(
    analysis: Analysis,
    weighted: Weighted,
    future: FutureFollowUp,
    newcomers: Sequence[int],
    allocation: float | None,
    pilots: int = GROUPS,
) -> list[RuleForecast]:
    """One for each number of subjects still to come."""
    by_condition = [
        forecasts(analysis, weighted, future, newcomers, allocation, pilots, condition)
        for condition in analysis.conditions
    ]
    settings = analysis.settings
    return [RuleForecast(at_size, settings.prior, settings.seed) for at_size in zip(*by_condition, strict=True)]
