"""The predictive probability of success, from the posterior's draws of finished trials.

The final analysis is taken to be normal on the log scale. Where it will see everything, its centre is the finished
trial's own log win ratio. Otherwise the centre is that number's mean given what is seen, so the variance v of the
unseen part widens the final posterior, and is taken from how far its centre can still move.
Its verdict rests on as many draws as this look has, so an ending close to the rule can go either way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.leading_layers import passed_on
from bayes_pwr.monitoring.final_posterior import final_posterior
from bayes_pwr.monitoring.future_follow_up import FutureFollowUp
from bayes_pwr.monitoring.newcomers import copies, newcomers_by_cell, worth_of_copies
from bayes_pwr.monitoring.pilots import unseen_variances
from bayes_pwr.monitoring.projected_trials import FinalEstimate, FinishedTrial
from bayes_pwr.pairs.statistics import finite_sd, probability_above
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.normal_theory import probability_after
from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.posterior.settings import NEWCOMERS
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.results.success_rule import Condition
from bayes_pwr.running import stream

# The Monte Carlo error is a jackknife's, which leaves out one pilot and one stretch of the chains at a time.
GROUPS = 20


class Target(NamedTuple):
    """Success rules that differ in their `probabilities` alone."""

    prior: WinRatioPrior | None
    above: float
    probabilities: Floats

    def least_estimates(self, sd: Floats) -> Floats:
        """The flat-prior estimate above which each rule is met, as (rules, SDs)."""
        if self.prior is None:
            return np.log(self.above) + np.outer(ndtri(self.probabilities), sd)
        # Under a prior it is found by bisection on a grid of SDs, and interpolated.
        grid = np.geomspace(sd.min(), sd.max(), 33)
        least = np.zeros((len(self.probabilities), len(grid)))
        step = 512.0
        while step > 1e-7:
            met = probability_after(self.prior, least, grid, self.above) > self.probabilities[:, None]
            least += np.where(met, -step, step)
            step /= 2
        return np.array([np.interp(sd, grid, of_rule) for of_rule in least])

    def by_draws(self, sd: Floats, draws: float) -> tuple[Floats, Floats]:
        """The `least_estimates` where so many draws decide, and their Monte Carlo variances, as of sample quantiles."""
        # No rule is stricter than the most extreme draw, which lies at Blom's plotting position.
        extreme = 0.625 / (draws + 0.25)
        p = np.clip(self.probabilities, extreme, 1 - extreme)
        variance = p * (1 - p) * 2 * np.pi * np.exp(ndtri(p) ** 2) / draws
        return self._replace(probabilities=p).least_estimates(sd), np.outer(variance, sd**2)


@dataclass(frozen=True)
class Forecast:
    """What the final analysis may find of one condition's statistic, at one final size."""

    weighted: Weighted
    endings: FinalEstimate | None  # one for each draw; None if the final analysis is the present one
    pilots: Floats  # as from `unseen_variances`; no rows if everything will be seen
    condition: Condition

    def chances(self, target: Target, without: int = -1) -> Floats:
        """The chance that each rule will be met. `without` is a group of draws to leave out."""
        if self.endings is None:
            probability = probability_above(self.so_far, self.weighted.weights, target.above)
            return (probability > target.probabilities).astype(float)
        return self.averaged(self.chances_in(self.endings, target, without), without)

    def averaged(self, chances: Floats, without: int = -1) -> Floats:
        """The posterior mean of chances that are (rules, endings)."""
        weights = self.weighted.weights * self._kept(without)
        return chances @ weights / weights.sum()

    @cached_property
    def so_far(self) -> Floats:
        """The statistic in each of the posterior's draws."""
        return self.condition.statistic(self.weighted.tally)

    def chances_in(self, trials: FinalEstimate, target: Target, without: int = -1) -> Floats:
        """The chances of success as (rules, trials), given what each finished trial would show were everything seen."""
        assert self.endings is not None
        # A trial with no losses meets any rule, and one with no wins none.
        has_no_losses = trials.estimate == np.inf
        chances = np.tile(has_no_losses.astype(float), (len(target.probabilities), 1))
        usable = trials.usable
        possible = self.endings.estimate[self.endings.usable & self._kept(without)]
        if not len(possible) or not usable.any():
            return chances

        unseen_variance = self._unseen_variance(without)
        final_sd = np.sqrt(trials.variance[usable] * (1 + unseen_variance / self._variance_if_all_seen))
        least_estimate, mc_variance = target.by_draws(final_sd, self.weighted.effective_size)
        # What is seen explains only a share of the endings' variance, so the centre is shrunk towards their mean.
        explained = 0.0
        if possible.var() > 0:
            explained = max(1 - unseen_variance / possible.var(), 0.0)
        centre = possible.mean() + explained * (trials.estimate[usable] - possible.mean())
        chances[:, usable] = ndtr((centre - least_estimate) / np.sqrt(explained * unseen_variance + mc_variance))
        return chances

    @property
    def final_log_sd(self) -> float:
        """The SD of the statistic that the final analysis is expected to have."""
        if self.endings is None:
            return finite_sd(self.so_far)
        return float(np.sqrt(self._variance_if_all_seen + self._unseen_variance()))

    def _kept(self, without: int) -> Bools:
        """The draws outside the group `without`. A group is one stretch of the chains, in every batch."""
        batch_size = self.weighted.batch_size
        place_in_batch = np.arange(len(self.weighted.weights)) % batch_size
        group = place_in_batch * GROUPS // batch_size
        return group != without

    @property
    def _variance_if_all_seen(self) -> float:
        """The final posterior's variance, were everything seen: the median over the endings."""
        assert self.endings is not None
        usable = self.endings.usable
        if not usable.any():
            return np.nan
        return float(np.median(self.endings.variance[usable]))

    def _unseen_variance(self, without: int = -1) -> float:
        """The variance v that unseen outcomes add.

        The parameters' part shrinks from now to the end as the variance of the log win ratio does.
        """
        kept = np.arange(len(self.pilots)) != without
        pilots = self.pilots[kept & np.isfinite(self.pilots).all(axis=1)]
        pilot_variances = pilots[:, 0]
        if not pilot_variances.any():
            return 0.0
        # The pilots give each part as a multiple of the variance with everything seen.
        if_all_seen = self._variance_if_all_seen
        summed_parts = np.maximum(pilots[:, 1:].sum(axis=0), 0)
        by_chance, by_parameters = summed_parts * if_all_seen / pilot_variances.sum()

        # If the parameters keep their share of the variance, v = by_chance + share * (if_all_seen + v).
        share = by_parameters / finite_sd(self.so_far) ** 2
        shrunk = (by_chance + share * if_all_seen) / (1 - share) if share < 1 else np.inf
        return float(min(shrunk, by_chance + by_parameters))


def forecasts(
    analysis: Analysis,
    weighted: Weighted,
    future: FutureFollowUp,
    newcomers: Sequence[int],
    allocation: float | None,
    pilots: int = GROUPS,
    condition: Condition | None = None,
) -> list[Forecast]:
    """A forecast for each number of subjects still to come, by default of the success rule's main condition.

    None depends on which others are asked for, and those of all conditions share their finished trials.
    """
    condition = condition or analysis.conditions[0]
    # These mappings are by the number of newcomers. They lack any for which the trial is already finished.
    cells = {}
    for number in newcomers:
        if not future.is_finished(number):
            cells[number] = newcomers_by_cell(analysis.cohort, number, allocation)
    endings = _endings(analysis, weighted, cells, condition)

    pilot_draws = _pilot_draws(weighted, pilots)
    unseen = {}
    for number, by_cell in cells.items():
        if not future.sees_all(number):
            unseen[number] = unseen_variances(analysis.case(0), future, by_cell, pilot_draws, condition)
    no_pilots = np.empty((0, 3))
    return [Forecast(weighted, endings.get(number), unseen.get(number, no_pilots), condition) for number in newcomers]


def _endings(
    analysis: Analysis, weighted: Weighted, cells: Mapping[int, Ints], condition: Condition
) -> dict[int, FinalEstimate]:
    """For each number of newcomers, the final analysis of the trial as each of the posterior's draws finishes it."""
    if not cells:
        return {}
    draws = np.arange(weighted.batch_size)
    n_batches = len(weighted.weights) // weighted.batch_size
    parts: list[list[FinalEstimate]] = []
    for batch in range(n_batches):
        work = partial(_finish, analysis, condition, list(cells.values()), batch)
        label = "Predicting the final analysis" if batch == 0 else None
        parts.extend(analysis.in_parts(work, draws, batch, label))

    endings = {}
    for k, number in enumerate(cells):
        estimate, variance = np.hstack([part[k] for part in parts])
        endings[number] = FinalEstimate(estimate, variance)
    return endings


def _pilot_draws(weighted: Weighted, pilots: int) -> Ints:
    """A draw of the parameters for each pilot: the middles of equal stretches of the resampled posterior."""
    middles = (2 * np.arange(pilots) + 1) * weighted.batch_size // (2 * pilots)
    return weighted.resample()[middles] % weighted.batch_size


def _finish(
    analysis: Analysis,
    condition: Condition,
    cells: Sequence[Ints],
    batch: int,
    draws: Ints,
    weights: Floats,
    rng: np.random.Generator,
) -> list[FinalEstimate]:
    """The final analyses at some draws, for each set of newcomers in `cells`.

    The outcomes and weights are those of the posterior's own draws, which its prior has weighed.
    """
    completed = analysis.predictor.complete(analysis.cohort, draws, rng)
    joined = analysis.pseudo_subjects.join(completed)
    # A newcomer has every layer, and so is a copy of somebody who has.
    weights = passed_on(joined.cohort, joined.outcomes, weights)
    endings = []
    for by_cell in cells:
        newcomers_rng = stream(analysis.settings.seed, NEWCOMERS, int(by_cell.sum()), batch, int(draws[0]))
        worth = worth_of_copies(analysis.cohort, by_cell)
        n_copies = copies(analysis.pseudo_subjects, weights, by_cell, newcomers_rng, worth)
        finished = FinishedTrial.of(completed, analysis.pseudo_subjects, n_copies, worth)
        endings.append(final_posterior(finished, analysis, condition))
    return endings
