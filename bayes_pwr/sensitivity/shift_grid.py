"""The posterior at every pair of the two arms' shifts.

Given the parameters the arms are independent, so each is completed once for each of its shifts, not once for each pair.
"""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.completion import Completion
from bayes_pwr.cohort.crossed import Version, crossed, pair_by_pair
from bayes_pwr.cohort.endpoint_data import Measurement, RecurrentEvents
from bayes_pwr.pairs.statistics import Tally, are_weighted
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.reweighting import Weighted

_TREATMENT, _CONTROL = range(2)
_Completer = Callable[[Ints, np.random.Generator], Completion]


class ShiftGrid:
    """The posterior's draws over a grid of both arms' departures in one endpoint."""

    def __init__(
        self,
        analysis: Analysis,
        e: int,
        affected: Bools,
        treatment: Iterable[float],
        control: Iterable[float],
        label: str | None = None,
    ) -> None:
        cohort = analysis.cohort
        self._analysis = analysis
        self._affected = affected
        self._label = label
        self._shifts = (sorted(set(treatment)), sorted(set(control)))
        self._affected_by_arm = (affected & cohort.treated, affected & ~cohort.treated)
        self._in_step = _keeps_step(analysis, e)
        has_rule_on_a_layer = any(condition.place is not None for condition in analysis.conditions)
        self._keeps_layers = has_rule_on_a_layer or bool(analysis.priors.by_layer) or are_weighted(cohort.layer_weights)
        self._completers = self._shifted_completers(e)
        # Each is (wins and losses, draws, treatment shifts, control shifts, layers).
        self._batches: dict[int, Floats] = {}

    def weigh(self, treatment: float, control: float) -> Weighted:
        """The posterior at one pair of shifts, which does not depend on what else the grid holds.

        Its tally has all strata as one, and all layers too unless they are needed apart.
        """
        row = self._shifts[_TREATMENT].index(treatment)
        column = self._shifts[_CONTROL].index(control)

        def tally(number: int) -> Tally:
            win, loss = self._batch(number)[:, :, row, column, None, :]
            layer_weights = self._analysis.cohort.layer_weights if self._keeps_layers else np.ones(1)
            return Tally(win, loss, np.ones(1), layer_weights)

        return self._analysis.weigh(batch=tally)

    def _shifted_completers(self, e: int) -> dict[tuple[int, float], _Completer]:
        """What completes the trial at each arm's shifts, other than 0.

        In step, everybody is redrawn. Otherwise only the arm's affected subjects are.
        """
        analysis = self._analysis
        completers: dict[tuple[int, float], _Completer] = {}
        for arm, members in enumerate(self._affected_by_arm):
            moved: Bools | bool
            if self._in_step:
                redrawn = analysis.cohort
                moved = self._affected
            else:
                redrawn = analysis.cohort.take(np.flatnonzero(members))
                moved = True
            for shift in self._shifts[arm]:
                if shift != 0 and members.any():
                    # A predictor each, since one keeps what it worked out about its last cohort.
                    predictor = analysis.predictor.with_fits(analysis.fits)
                    shifted = redrawn.shifted(e, np.where(moved, shift, 0.0))
                    completers[self._key(arm, shift)] = partial(predictor.complete, shifted)
        return completers

    def _key(self, arm: int, shift: float) -> tuple[int, float]:
        """The random stream and the shift of a completion. In step, one completion serves both arms."""
        if self._in_step:
            return 0, shift
        return arm, shift

    def _batch(self, number: int) -> Floats:
        """One batch of draws over the whole grid, which is drawn only once."""
        if number not in self._batches:
            draws = np.arange(self._analysis.settings.sampling.total)
            label = self._label if number == 0 else None
            parts = self._analysis.in_parts(self._draw, draws, number, label)
            self._batches[number] = np.hstack(list(parts))
        return self._batches[number]

    def _draw(self, draws: Ints, weights: Floats, rng: np.random.Generator) -> Floats:
        """The wins and losses at every pair of shifts, at some draws of the parameters."""
        # Out of step, two versions could hand one random number to both arms, so each arm has a stream of its own.
        streams = [rng] if self._in_step else rng.spawn(2)
        unshifted = self._analysis.predictor.complete(self._analysis.cohort, draws, deepcopy(rng))
        redrawn = {}
        for (stream, shift), complete in self._completers.items():
            redrawn[stream, shift] = complete(draws, deepcopy(streams[stream]))

        def version(arm: int, shift: float) -> Version:
            completed = redrawn.get(self._key(arm, shift), unshifted)
            holds_everybody = self._in_step or completed is unshifted
            if holds_everybody:
                return [outcome[:, self._affected_by_arm[arm]] for outcome in completed.outcomes]
            return list(completed.outcomes)

        treatment = [version(_TREATMENT, shift) for shift in self._shifts[_TREATMENT]]
        control = [version(_CONTROL, shift) for shift in self._shifts[_CONTROL]]
        joined = self._analysis.pseudo_subjects.join(unshifted)
        n_pseudo_subjects = len(joined.cohort) - len(self._affected)
        varying = np.pad(self._affected, (0, n_pseudo_subjects))
        if joined.cohort.has_partial_records or self._keeps_layers:
            return pair_by_pair(joined, varying, treatment, control, weights)
        return crossed(joined, varying, treatment, control, weights)[..., None]


def _keeps_step(analysis: Analysis, e: int) -> bool:
    """Whether each subject takes the same random numbers at any shift. A path or a count takes more for more events."""
    cohort = analysis.cohort
    endpoint = cohort.endpoint_data[e]
    if isinstance(endpoint, Measurement):
        return True
    counts = [k for k in analysis.fits if isinstance(cohort.endpoint_data[k], RecurrentEvents)]
    moves_a_count = e in counts or endpoint.partner in counts or (e in cohort.terminal and bool(counts))
    return not (analysis.settings.history or moves_a_count)
