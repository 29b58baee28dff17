"""Each endpoint predicted from baseline and its own past, by a model of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.cohort.histories import Gap
from bayes_pwr.pairs import blocks
from bayes_pwr.pairs.curves import Curves, FirstOfEvents, Law
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.prediction import integration
from bayes_pwr.prediction.predictor import Departure, Fitter
from bayes_pwr.working.base import Fit, WorkingModel
from bayes_pwr.working.training import select_training


@dataclass(frozen=True)
class IndependentModels:
    models: Sequence[WorkingModel] | Mapping[int, WorkingModel]  # by endpoint
    fit_on: str

    def fit(self, training: Cohort, endpoints: Sequence[int], fitter: Fitter) -> "IndependentPredictor":
        tasks = {e: (self.models[e], select_training(training, e, self.fit_on)) for e in endpoints}
        return IndependentPredictor(fitter(tasks))


@dataclass(frozen=True)
class IndependentPredictor:
    fits: Mapping[int, Fit]

    def complete(
        self, cohort: Cohort, draws: Ints, rng: np.random.Generator, departure: Departure = None,
        drawn: Mapping[int, Floats] | None = None,
    ) -> Completed:  # fmt: skip
        """`drawn` holds the unseen outcomes (draws, coarsened subjects) of endpoints that are already settled."""
        outcomes = [np.tile(status.known, (len(draws), 1)) for status in cohort.status]
        unseen = {e: status.coarsened for e, status in enumerate(cohort.status) if len(status.coarsened)}
        stop = cohort.stop
        # Terminal events come first, since they say when every other history ends.
        for stage in ([e for e in unseen if e in cohort.terminal], [e for e in unseen if e not in cohort.terminal]):
            for e in stage:
                if drawn and e in drawn:
                    outcomes[e][:, unseen[e]] = drawn[e]
                    continue
                gap = self.gap(cohort, e, np.minimum(stop[..., unseen[e]], cohort.horizon), departure)
                if (partner := cohort.higher_partner(e)) is not None:
                    gap = cohort.histories[e].given(gap, outcomes[partner][:, unseen[e]])
                outcomes[e][:, unseen[e]] = self._curves(cohort, e, draws, gap).draw(rng)
            for e in cohort.terminal.keys() & stage:
                stop = np.minimum(stop, outcomes[e])
        for e, rows in unseen.items():
            outcomes[e][:, rows] = cohort.histories[e].until(outcomes[e][:, rows], stop[..., rows])
        return Completed(cohort, outcomes)

    def expected(self, cohort: Cohort, draw: int = 0, weights: Floats | None = None) -> Tally:
        weights = cohort.equal_weights if weights is None else weights
        return integration.integrate(cohort, self.laws(cohort, draw), weights)

    def with_fits(self, fits: Mapping[int, Fit]) -> "IndependentPredictor":
        return IndependentPredictor(fits)

    def is_quick(self, cohort: Cohort) -> bool:
        return integration.obstacle(cohort) is None and blocks.factorises(cohort.layers, self.laws(cohort, 0))

    def gap(self, cohort: Cohort, e: int, end: Floats, departure: Departure = None) -> Gap:
        history, status, rows = cohort.histories[e], cohort.status[e], cohort.status[e].coarsened
        x = history.covariates.only(self.fits[e].training.columns if e in self.fits else []).matrix(cohort.treated)
        shift = departure[e][rows] if departure and e in departure else np.zeros(len(rows))
        return Gap(x[rows], status.seen_until[rows], end, np.nan_to_num(history.value[rows]), shift)

    def laws(self, cohort: Cohort, draw: int) -> list[Law]:
        laws = [Law(status.known) for status in cohort.status]
        for e, fit in self.fits.items():
            rows, curve_of = cohort.status[e].coarsened, np.full(len(cohort), -1)
            curve_of[rows] = np.arange(len(rows))
            curves = fit.select(slice(draw, draw + 1)).curves(self.gap(cohort, e, cohort.end[rows]))
            laws[e] = Law(laws[e].known, curve_of, curves)
        return laws

    def _curves(self, cohort: Cohort, e: int, draws: Ints, gap: Gap) -> Curves:
        """An endpoint with no fit of its own is the first of the events that its partner drew."""
        if (count := cohort.follows(e)) is None:
            return self.fits[e].select(draws).curves(gap)
        fit, clock = self.fits[count].select(draws), None
        if len(fit.intensity.cuts):
            clock = fit.intensity.baseline(cohort.treated[cohort.status[e].coarsened], cohort.horizon)
        return FirstOfEvents(gap.start, gap.end, gap.events, clock)
