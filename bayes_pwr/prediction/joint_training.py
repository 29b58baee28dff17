"""The training sets of layers that are drawn together: every layer under `history`, or else one score's visits.

Where something was recorded after an earlier part of a subject's history was missed, that part is drawn by stochastic
EM. Leaving such records out instead would lose every death that follows a last visit.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_pwr import limits
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.followed import Followed, measurement, processes
from bayes_pwr.errors import InputError
from bayes_pwr.prediction.forward_simulation.paths import Paths
from bayes_pwr.prediction.forward_simulation.simulator import ForwardSimulator, visits_of
from bayes_pwr.prediction.history_training import Transition
from bayes_pwr.prediction.predictor import Models, Tasks
from bayes_pwr.prediction.visit_training import VisitTraining, modelled_visits, ranks_at
from bayes_pwr.running import stream
from bayes_pwr.working_models.base import Fit, WorkingModel
from bayes_pwr.working_models.families.flexible import Flexible
from bayes_pwr.working_models.families.series import SeriesFit
from bayes_pwr.working_models.training import Training, reached, select_training

_COPIES = 8
_LEFT_OF_THE_START = 0.02
_MOST_ROUNDS = 25


def part_key(endpoint: int, part: int) -> int:
    """A task's key, which also keys its random stream. A layer's first part goes by the layer's own number."""
    return endpoint + limits.LAYERS * part


def _rounds_needed(share_drawn: float) -> int:
    """A round leaves about the drawn share of the distance to the solution."""
    share = np.clip(share_drawn, 1e-3, 1 - 1e-3)
    return min(int(np.ceil(np.log(_LEFT_OF_THE_START) / np.log(share))), _MOST_ROUNDS)


class JointTraining:
    """Builds the training sets of layers that depend on each other, by stochastic EM if their past is unseen."""

    def __init__(
        self, cohort: Cohort, models: Models, scores: Sequence[int], history: bool,
        drawn_from: Mapping[int, Fit] | None = None,
    ) -> None:  # fmt: skip
        """`drawn_from` is another fit to much the same data. Histories are then drawn from it, without EM."""
        self.cohort = cohort = replace(cohort, dropout_assumptions=None) if cohort.dropout_assumptions else cohort
        self.drawn_from = drawn_from
        events = processes(cohort) if history else []
        self.models = {e: models[e].for_history() for e in events} | {e: models[e] for e in scores}
        self.plain = {e: select_training(cohort, e, "all", with_history=history) for e in scores}
        everybody = np.ones(len(cohort), dtype=bool)
        eligible = {e: everybody if history or self.plain[e].widened else reached(cohort, e) for e in scores}
        visits = sorted(visit for e in scores for visit in modelled_visits(cohort, e, eligible[e]))
        visits = visits_of(drawn_from) if drawn_from else visits
        self.seen = seen = Followed.of(cohort, visits, bool(events))
        fitted_on = (np.where(eligible[visit.endpoint], seen.scores[:, k], np.nan) for k, visit in enumerate(visits))
        ranks = [ranks_at(cohort, visit, values) for visit, values in zip(visits, fitted_on, strict=True)]
        self.transitions = {e: Transition(cohort, seen, p, visits, ranks) for p, e in enumerate(events)}
        self.visits: dict[int, list[VisitTraining]] = {e: [] for e in scores}
        for k, (_, e, _) in enumerate(visits):
            self.visits[e].append(VisitTraining(cohort, seen, visits, ranks, k, models[e], eligible[e]))
        for e in scores:
            if len(self.visits[e]) > 1 and models[e].has_own_priors:
                problem = f"Layer '{measurement(cohort, e).name}' is modelled visit by visit, each given the last"
                raise InputError(f"{problem}, so a prior on one effect has no meaning. Use a prior on the win ratio.")

    def tasks(self, seed: int, further_rounds: int = 0) -> Tasks:
        """What each part is to be fitted on. `further_rounds` of EM follow the draw from `drawn_from`."""
        every_visit = [one for each in self.visits.values() for one in each]
        incomplete = [e for e, one in self.transitions.items() if one.drawn.any()]
        incomplete += [e for e, each in self.visits.items() if any(one.drawn.any() for one in each)]
        if not incomplete:
            return self._tasks(self.models, None)
        rng, rows, draws = stream(seed), np.flatnonzero(self.seen.conditioned), np.zeros(_COPIES, dtype=int)

        def drawn(fits: Mapping[int, Fit], endpoints: Collection[int]) -> dict[int, tuple[WorkingModel, Training]]:
            paths = ForwardSimulator(self.cohort, fits, rows, self.seen).run(draws, rng, kept=self.seen.times.shape[2])
            return self._tasks(endpoints, paths)

        if self.drawn_from:
            tasks = drawn(self.drawn_from, self.models)
            rounds = further_rounds
        else:
            tasks = {e: (self.models[e], one.plain) for e, one in self.transitions.items()}
            tasks |= self._tasks(self.visits, None)
            shares = [one.share_drawn for one in self.transitions.values()] + [one.drawn.mean() for one in every_visit]
            rounds = 1 + _rounds_needed(max(shares))
        parts: dict[int, Fit] = {}
        for number in range(rounds):
            changed = list(self.models) if number < 2 else incomplete
            for key, (model, training) in tasks.items():
                if key % limits.LAYERS in changed:
                    parts[key] = (Flexible() if key in self.transitions else model).mode(training)
            tasks |= drawn(self.fits(parts), changed)
        return tasks

    def fits(self, parts: Mapping[int, Fit]) -> dict[int, Fit]:
        """By endpoint, from the fits of the `tasks`."""
        fits = {e: parts[e] for e in self.transitions}
        for e, visits in self.visits.items():
            model = self.models[e]
            steps = [one.step for one in visits]
            members = [parts[part_key(e, k)] for k in range(len(steps) * (1 + model.by_arm))]
            fits[e] = SeriesFit.of(model, self.plain[e], steps, members)
        return dict(sorted(fits.items()))

    def _tasks(self, endpoints: Collection[int], paths: Paths | None) -> dict[int, tuple[WorkingModel, Training]]:
        tasks = {e: (self.models[e], one.training(paths)) for e, one in self.transitions.items() if e in endpoints}
        for e in self.visits.keys() & endpoints:
            trainings = (
                training
                for one in self.visits[e]
                for training in (one.trainings(paths) if paths else one.without_draws)
            )
            tasks |= {part_key(e, k): (self.models[e], training) for k, training in enumerate(trainings)}
        return tasks
