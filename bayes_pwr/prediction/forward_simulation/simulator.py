"""Draws of the unseen outcomes of some subjects of a cohort, by following each one's path through time."""

from collections.abc import Mapping

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.followed import Followed, measurement
from bayes_pwr.prediction.drawn_paths import Paths
from bayes_pwr.prediction.forward_simulation.fitted_rates import fitted_rates
from bayes_pwr.prediction.forward_simulation.fitted_scores import fitted_scores
from bayes_pwr.prediction.forward_simulation.paths import CLOSED_FORM, GUIDED, REJECTION, Effort, simulate_paths
from bayes_pwr.prediction.forward_simulation.scope import Scope
from bayes_pwr.prediction.forward_simulation.visits import Scores
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.latent import NORMAL

# Each recorded visit after a gap rejects a third of the paths or more. From this many, a guide is quicker.
_VISITS_THAT_NEED_A_GUIDE = 3
_USUAL_EFFORT = Effort()


class ForwardSimulator:
    """It draws paths of the layers that have `fits`: every layer, or one score on its own."""

    def __init__(self, cohort: Cohort, fits: Mapping[int, Fit], rows: Ints, seen: Followed | None = None) -> None:
        """`seen` is of the whole cohort, for a caller who has it already."""
        self.cohort = cohort
        self.rows = rows
        self.scope = Scope.of(cohort, fits, rows)
        if seen is None:
            seen = Followed.of(cohort, self.scope.visits, with_events=bool(self.scope.processes))
        self.seen = seen.take(rows)

    def run(
        self, draws: Ints, rng: np.random.Generator, kept: int = 1, effort: Effort = _USUAL_EFFORT, dated: bool = False
    ) -> Paths:
        """A path for each subject at each of these draws of the parameters, with the first `kept` times of events.

        If `dated`, they also say when their further events were expected. Neither changes what is drawn.
        """
        rates = fitted_rates(self.scope, draws)
        scores = fitted_scores(self.scope, draws)
        return simulate_paths(self.seen, rates, scores, self._ways(scores), effort, kept, dated, rng)

    def outcome(self, paths: Paths, e: int) -> Floats:
        """(draws, subjects): an endpoint's outcome on each path."""
        scope = self.scope
        if e in scope.series:
            layer = measurement(self.cohort, e)
            return layer.as_of(layer.compared, self.scores(paths, e), self.rows)

        endpoint = self.cohort.endpoint_data[e]
        # A first event is read from its count's path.
        process = e if e in scope.processes else endpoint.partner
        assert process is not None
        p = scope.processes.index(process)
        if endpoint.kind == "count":
            return paths.total[:, :, p]
        return paths.times[:, :, p, 0]

    def scores(self, paths: Paths, e: int) -> Floats:
        """(draws, subjects, visits): a layer's scores on each path, up to the compared visit."""
        layer = measurement(self.cohort, e)
        scores = paths.scores[:, :, [self.place_of_visit(e, number) for number in range(layer.compared + 1)]]
        if not layer.averaged:
            return scores
        # A departure moves each unseen visit alike. Added on the path, it would pile up from visit to visit.
        recorded = layer.series[self.rows, : layer.compared + 1]
        return np.where(np.isnan(recorded), scores + self.scope.assumptions.shift[:, e, None], recorded)

    def place_of_visit(self, e: int, number: int) -> int:
        """Where one of a layer's visits stands among those of all layers."""
        return [(visit.endpoint, visit.number) for visit in self.scope.visits].index((e, number))

    def _ways(self, scores: Scores) -> Ints:
        """How each subject is drawn given what was seen later."""
        if (scores.noise != NORMAL).any():
            return np.full(len(self.rows), REJECTION)
        follows_a_gap = np.cumsum(np.isnan(self.seen.scores), axis=1) > 0
        visits_after_a_gap = (self.seen.informs & follows_a_gap).sum(axis=1)
        is_one_normal_score = not self.scope.processes and len(self.scope.series) == 1 and not scores.n_levels.any()
        if is_one_normal_score:
            return np.where(visits_after_a_gap > 0, CLOSED_FORM, REJECTION)
        return np.where(visits_after_a_gap >= _VISITS_THAT_NEED_A_GUIDE, GUIDED, REJECTION)
