"""How much the outcomes that the final analysis will never see add to its variance.

A pilot is one finished trial, cut down to what would be seen of it. It is completed again twice at each of many draws
of the parameters: the twins differ by chance alone, and the draws also by what is unknown of the working models.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.cutting import seen_until
from bayes_pwr.cohort.pseudo_subjects import PseudoSubjects
from bayes_pwr.monitoring.future_follow_up import FutureFollowUp
from bayes_pwr.monitoring.newcomers import copies
from bayes_pwr.monitoring.projected_trials import analysed
from bayes_pwr.pairs.statistics import finite_sd
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.settings import PILOTS
from bayes_pwr.prediction.point import in_batches
from bayes_pwr.prediction.predictor import Predictor
from bayes_pwr.results.success_rule import Condition
from bayes_pwr.running import map_threads, stream

_TWINS = 100


class Pilot(NamedTuple):
    """One finished trial, with the follow-up that it may really have."""

    cohort: Cohort  # as the final analysis sees it
    estimate: float  # the statistic had it seen everything, and its variance then
    variance: float


def pilot(
    analysis: Analysis,
    future: FutureFollowUp,
    by_cell: Ints,
    draw: int,
    rng: np.random.Generator,
    condition: Condition | None = None,
) -> Pilot:
    """Finish the trial at one draw of the parameters, with so many newcomers in each arm of each stratum."""
    cohort = analysis.cohort
    weights = analysis.estimand.weights(cohort, 1, rng)
    # A pilot's newcomers need records to cut, so none is a copy of a pseudo-subject.
    n_copies = copies(PseudoSubjects.of(cohort, 0), weights, by_cell, rng)  # (1, subjects)
    completed = analysis.predictor.complete(cohort, np.array([draw]), rng)

    # The subject whom each newcomer copies, in the order of entry.
    donors = rng.permutation(np.repeat(np.arange(len(cohort)), n_copies[0]))
    rows = np.r_[: len(cohort), donors]
    outcomes = [outcome[0, rows] for outcome in completed.outcomes]
    grown = _with_newcomers(cohort, donors)
    followed_until = future.follow_up(donors, rng)
    seen = seen_until(grown, outcomes, followed_until, rng)

    pseudo = analysis.pseudo_subjects
    n_copies = np.pad(n_copies, ((0, 0), (0, len(pseudo.concentrations))))
    final = analysed(completed, pseudo, n_copies, analysis.usable_widening, condition=condition)
    return Pilot(seen, final.estimate[0], final.variance[0])


def _with_newcomers(cohort: Cohort, donors: Ints) -> Cohort:
    """The cohort with a newcomer like each donor. They are randomised even if the donor is an external control."""
    grown = cohort.take(np.r_[: len(cohort), donors])
    design = grown.sampling_design
    if cohort.sampling_design.external is not None:
        design = replace(design, external=np.pad(cohort.sampling_design.external, (0, len(donors))))
    return replace(grown, sampling_design=design, pooling=design.of_strata(grown.treated, grown.stratum))


def unseen_variances(
    analysis: Analysis, future: FutureFollowUp, by_cell: Ints, draws: Ints, condition: Condition
) -> Floats:
    """A row for the pilot at each draw: its variance if all were seen, and that by chance and by the parameters."""
    settings = analysis.settings
    newcomers = int(by_cell.sum())
    pilots = []
    modelled: set[int] = set()
    for k, draw in enumerate(draws):
        pilots.append(pilot(analysis, future, by_cell, draw, stream(settings.seed, PILOTS, newcomers, k), condition))
        modelled.update(pilots[k].cohort.modelled)
    predictor = _predictor_for(analysis, modelled)

    def variances(k: int) -> tuple[float, float, float]:
        rng = stream(settings.seed, PILOTS, newcomers, k, 1)
        twins = np.repeat(rng.integers(settings.sampling.total, size=_TWINS), 2)
        values = _statistics(condition, predictor, pilots[k].cohort, twins, rng)
        with np.errstate(invalid="ignore"):
            by_chance = finite_sd(values[::2] - values[1::2]) ** 2 / 2
        by_parameters = finite_sd(values) ** 2 - by_chance
        return pilots[k].variance, by_chance, by_parameters

    rows = list(map_threads(variances, range(len(pilots)), settings.workers))
    return np.array(rows)


def _statistics(
    condition: Condition, predictor: Predictor, cohort: Cohort, draws: Ints, rng: np.random.Generator
) -> Floats:
    """The condition's statistic in the cohort, completed at each of these draws of the parameters."""
    values = []
    for batch in in_batches(draws, cohort):
        completed = predictor.complete(cohort, batch, rng)
        values.append(condition.statistic(completed.tally()))
    return np.concatenate(values)


def _predictor_for(analysis: Analysis, endpoints: set[int]) -> Predictor:
    """A predictor of these endpoints. The final analysis may need a model of one in which nothing is unseen so far."""
    if endpoints <= set(analysis.fits):
        return analysis.predictor
    settings = replace(analysis.settings, progress=False)
    needed = sorted(endpoints | set(analysis.fits))
    return settings.outcome_model.fit(analysis.cohort, needed, partial(settings.nuts, analysis.runs))
