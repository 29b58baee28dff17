"""The posterior at every pair of the two arms' shifts. Given the parameters the arms are independent, so the trial
is completed once for each shift, not once for each pair."""

from collections.abc import Iterable
from copy import deepcopy

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.crossed import crossed
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.reweighting import Weighted, reweight


class ShiftGrid:
    def __init__(
        self, analysis: Analysis, e: int, affected: Bools, treatment: Iterable[float], control: Iterable[float]
    ) -> None:
        self._analysis, self._affected, self._name = analysis, affected, analysis.fits[e].name
        self._treatment, self._control = sorted(set(treatment)), sorted(set(control))
        shifts = 0.0, *self._treatment, *self._control
        self._cohorts = {by: analysis.cohort.shifted(e, np.where(affected, by, 0.0)) for by in shifts}
        self._batches: dict[int, Floats] = {}

    def has(self, treatment: float, control: float) -> bool:
        return treatment in self._treatment and control in self._control

    def weigh(self, treatment: float, control: float) -> Weighted:
        """Its tally has all strata and layers as one."""
        settings, row, column = self._analysis.settings, self._treatment.index(treatment), self._control.index(control)

        def batch(number: int) -> Tally:
            if number not in self._batches:
                label = None if number else f"Departures in {self._name}"
                parts = self._analysis.in_parts(self._draw, np.arange(settings.sampling.total), number, label)
                self._batches[number] = np.concatenate(list(parts), axis=1)
            win, loss = self._batches[number][:, :, row, column, None, None]
            return Tally(win, loss, np.ones(1))

        return reweight(batch, settings.sampling.chains, settings.prior)

    def _draw(self, draws: Ints, weights: Floats, rng: np.random.Generator) -> Floats:
        predictor = self._analysis.predictor
        versions = {by: predictor.complete(cohort, draws, deepcopy(rng)) for by, cohort in self._cohorts.items()}
        treatment, control = ([versions[by] for by in shifts] for shifts in (self._treatment, self._control))
        return crossed(versions[0], self._affected, treatment, control, weights)
