"""The posterior at every pair of the two arms' shifts.

Given the parameters the arms are independent, so each is completed once for each of its shifts, not once for each pair.
"""

from collections.abc import Iterable
from copy import deepcopy
from functools import partial

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.crossed import Version, crossed
from bayes_pwr.cohort.endpoint_data import Measurement, RecurrentEvents
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.reweighting import Weighted, reweight


class ShiftGrid:
    """The posterior's draws over a grid of both arms' departures in one endpoint."""

    def __init__(
        self, analysis: Analysis, e: int, affected: Bools, treatment: Iterable[float], control: Iterable[float],
        label: str | None = None,
    ) -> None:  # fmt: skip
        cohort = analysis.cohort
        self._analysis = analysis
        self._affected = affected
        self._label = label
        self._shifts = (sorted(set(treatment)), sorted(set(control)))
        self._batches = dict[int, Floats]()
        self._arms = (affected & cohort.treated, affected & ~cohort.treated)
        self._in_step = _keeps_step(analysis, e)
        # By arm and shift. In step, everybody is redrawn and one version serves both arms.
        self._versions = {}
        for arm, members in enumerate(self._arms):
            redrawn, moved = (cohort, affected) if self._in_step else (cohort.take(np.flatnonzero(members)), True)
            for by in self._shifts[arm]:
                if by and members.any():
                    # A predictor each, since one keeps what it worked out about its last cohort.
                    predictor = analysis.predictor.with_fits(analysis.fits)
                    shifted = redrawn.shifted(e, np.where(moved, by, 0.0))
                    self._versions[self._key(arm, by)] = partial(predictor.complete, shifted)

    def weigh(self, treatment: float, control: float) -> Weighted:
        """Its tally has all strata and layers as one. It does not depend on what else the grid holds."""
        settings = self._analysis.settings
        row, column = self._shifts[0].index(treatment), self._shifts[1].index(control)

        def batch(number: int) -> Tally:
            if number not in self._batches:
                draws = np.arange(settings.sampling.total)
                label = None if number else self._label
                self._batches[number] = np.hstack(list(self._analysis.in_parts(self._draw, draws, number, label)))
            win, loss = self._batches[number][:, :, row, column, None, None]
            return Tally(win, loss, np.ones(1))

        return reweight(batch, settings.sampling.chains, settings.prior)

    def _key(self, arm: int, by: float) -> tuple[int, float]:
        return 0 if self._in_step else arm, by

    def _draw(self, draws: Ints, weights: Floats, rng: np.random.Generator) -> Floats:
        # Out of step, two versions could hand one random number to both arms, so each arm has a stream of its own.
        streams = [rng] if self._in_step else rng.spawn(2)
        main = self._analysis.predictor.complete(self._analysis.cohort, draws, deepcopy(rng))
        redrawn = {key: complete(draws, deepcopy(streams[key[0]])) for key, complete in self._versions.items()}

        def version(arm: int, by: float) -> Version:
            completed = redrawn.get(self._key(arm, by), main)
            everybody = self._in_step or completed is main
            return [outcome[:, self._arms[arm]] if everybody else outcome for outcome in completed.outcomes]

        treatment, control = ([version(arm, by) for by in shifts] for arm, shifts in enumerate(self._shifts))
        joined = self._analysis.pseudo_subjects.join(main)
        varying = np.pad(self._affected, (0, len(joined.cohort) - len(self._affected)))
        return crossed(joined, varying, treatment, control, weights)


def _keeps_step(analysis: Analysis, e: int) -> bool:
    """Whether each subject takes the same random numbers at any shift. A path or a count takes more for more events."""
    cohort = analysis.cohort
    endpoint = analysis.cohort.endpoint_data[e]
    if isinstance(endpoint, Measurement):
        return True
    counts = [k for k in analysis.fits if isinstance(cohort.endpoint_data[k], RecurrentEvents)]
    moves_a_count = e in counts or endpoint.partner in counts or (e in cohort.terminal and bool(counts))
    return not (analysis.settings.history or moves_a_count)
