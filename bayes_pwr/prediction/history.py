"""Each layer's events predicted from what has happened to the subject in the others."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.completed import Completed
from bayes_pwr.cohort.followed import Followed, processes
from bayes_pwr.cohort.histories import EventTime, Measurement
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.prediction.history_training import Transition
from bayes_pwr.prediction.independent import IndependentModels, IndependentPredictor
from bayes_pwr.prediction.predictor import Departure, Fitter, OutcomeModel, Predictor
from bayes_pwr.prediction.walk import Rates, Walks, walk
from bayes_pwr.running import stream
from bayes_pwr.working.base import Fit, WorkingModel
from bayes_pwr.working.flexible import Flexible
from bayes_pwr.working.training import Training, require_history_settings, select_training

_COPIES = 8
_LEFT_OF_THE_START, _MOST_ROUNDS = 0.02, 25
# Products of several rates stay finite, also in the limit of a separated fit.
_LOG_LIMIT = 60.0

Models = Sequence[WorkingModel] | Mapping[int, WorkingModel]  # by endpoint


def outcome_model(models: Models, fit_on: str, history: bool, seed: int) -> OutcomeModel:
    require_history_settings(fit_on, history)
    return HistoryModels(models, seed) if history else IndependentModels(models, fit_on)


@dataclass(frozen=True)
class HistoryModels:
    models: Models
    seed: int
    # Another fit to much the same data. Histories are then drawn from it, which saves the rounds of EM.
    drawn_from: Mapping[int, Fit] | None = None

    def fit(self, training: Cohort, endpoints: Sequence[int], fitter: Fitter) -> Predictor:
        """One layer's unseen events can depend on any other, so all are fitted, however well they were seen."""
        scores = [e for e in endpoints if isinstance(training.histories[e], Measurement)]
        if len(scores) == len(endpoints):
            return IndependentModels(self.models, "all").fit(training, endpoints, fitter)
        models = {e: self.models[e].for_history() for e in processes(training)}
        tasks = {e: (models[e], one) for e, one in self._trainings(training).items()}
        tasks |= {e: (self.models[e], select_training(training, e, "all")) for e in scores}
        return HistoryPredictor(fitter(dict(sorted(tasks.items()))))

    def _trainings(self, cohort: Cohort) -> dict[int, Training]:
        """Where a layer was followed for longer than its history, that history is drawn by stochastic EM under
        flexible models. Leaving that time out instead would lose every death that follows a last visit."""
        seen = Followed.of(cohort)
        transitions = {e: Transition(cohort, seen, p) for p, e in enumerate(processes(cohort))}
        if not any(one.drawn.any() for one in transitions.values()):
            return {e: one.training() for e, one in transitions.items()}
        rng, rows, draws = stream(self.seed), np.flatnonzero(seen.conditioned), np.zeros(_COPIES, dtype=int)

        def drawn(fits: Mapping[int, Fit], endpoints: Iterable[int]) -> dict[int, Training]:
            walks = _Walker(cohort, fits, seen, rows).run(draws, rng, kept=seen.times.shape[2]).times
            return {e: transitions[e].training(walks) for e in endpoints}

        if self.drawn_from:
            return drawn(self.drawn_from, transitions)
        # A round leaves about this share of the distance to the solution.
        share = np.clip(max(one.share_drawn for one in transitions.values()), 1e-3, 1 - 1e-3)
        rounds = min(int(np.ceil(np.log(_LEFT_OF_THE_START) / np.log(share))), _MOST_ROUNDS)
        trainings, fits = {e: one.plain for e, one in transitions.items()}, dict[int, Fit]()
        for number in range(rounds + 1):
            changed = [e for e, one in transitions.items() if number < 2 or one.drawn.any()]
            fits |= {e: Flexible().mode(trainings[e]) for e in changed}
            trainings |= drawn(fits, changed)
        return trainings


@dataclass(frozen=True)
class HistoryPredictor:
    fits: Mapping[int, Fit]
    _walkers: dict[int, "_Walker"] = field(default_factory=dict, init=False, repr=False)

    def complete(self, cohort: Cohort, draws: Ints, rng: np.random.Generator, departure: Departure = None) -> Completed:
        if id(cohort) not in self._walkers or self._walkers[id(cohort)].cohort is not cohort:
            seen = Followed.of(cohort)
            rows = np.unique(np.concatenate([cohort.status[e].coarsened for e in processes(cohort)]))
            self._walkers[id(cohort)] = _Walker(cohort, self.fits, seen, rows)
        walker = self._walkers[id(cohort)]
        walks, drawn = walker.run(draws, rng, departure), {}
        for e, (history, status) in enumerate(zip(cohort.histories, cohort.status, strict=True)):
            if not isinstance(history, Measurement):
                p = walker.endpoints.index(e if e in walker.endpoints else history.partner)  # type: ignore[arg-type]
                values = walks.times[:, :, p, 0] if isinstance(history, EventTime) else walks.total[:, :, p]
                drawn[e] = values[:, np.searchsorted(walker.rows, status.coarsened)]
        return IndependentPredictor(self.fits).complete(cohort, draws, rng, departure, drawn)

    def expected(self, cohort: Cohort, draw: int = 0, weights: Floats | None = None) -> Tally:
        raise UnsupportedError("With `history`, outcomes have no curves of their own. The default estimand needs none.")

    def with_fits(self, fits: Mapping[int, Fit]) -> "HistoryPredictor":
        return HistoryPredictor(fits)

    def is_quick(self, cohort: Cohort) -> bool:
        return False


class _Walker:
    """Some subjects of a cohort, with the fits laid out for the kernel."""

    def __init__(self, cohort: Cohort, fits: Mapping[int, Fit], seen: Followed, rows: Ints) -> None:
        self.cohort, self.rows, self.seen, self.endpoints = cohort, rows, seen.take(rows), processes(cohort)
        self.fits = [fits[e] for e in self.endpoints]
        covariates = (cohort.histories[e].covariates.only(fits[e].training.columns) for e in self.endpoints)
        self.x = [each.matrix(cohort.treated)[rows] for each in covariates]
        self.arm = (~cohort.treated[rows]).astype(np.int64)

    def run(self, draws: Ints, rng: np.random.Generator, departure: Departure = None, kept: int = 1) -> Walks:
        fits, n = [fit.select(draws) for fit in self.fits], len(self.fits)
        intensities = [fit.intensity for fit in fits]
        pieces = 1 + max(len(one.cuts) for one in intensities)
        states = max((len(table) for fit in fits for table in fit.training.terms.values()), default=2)
        starts, log_ratio = np.full((n, pieces), np.inf), np.zeros((len(draws), n, n, states))
        rates, reached = np.full((2, len(draws), n, 2, pieces), np.inf)
        frailty, shift = np.zeros((len(draws), n)), np.zeros((len(self.rows), n))
        log_risk = np.empty((len(draws), len(self.rows), n))
        for p, (fit, intensity, x) in enumerate(zip(fits, intensities, self.x, strict=True)):
            own, beta, column = slice(len(intensity.cuts) + 1), fit.parameters["beta"], x.shape[1]
            starts[p, own], rates[:, p, :, own] = np.r_[0, intensity.cuts], np.exp(np.minimum(intensity.log_rates, 300))
            spent = rates[:, p, :, : len(intensity.cuts)] * np.diff(starts[p, own])
            reached[:, p, :, own] = np.pad(np.cumsum(spent, axis=2), ((0, 0), (0, 0), (1, 0)))
            frailty[:, p] = 0 if intensity.frailty is None else intensity.frailty
            log_risk[:, :, p] = beta[:, :column] @ x.T
            for source, table in fit.training.terms.items():
                terms = table[np.minimum(np.arange(states), len(table) - 1)]
                log_ratio[:, p, self.endpoints.index(source)] = beta[:, column : column + table.shape[1]] @ terms.T
                column += table.shape[1]
            if departure and self.endpoints[p] in departure:
                shift[:, p] = departure[self.endpoints[p]][self.rows]
        risk, ratio = (np.exp(np.clip(logs, -_LOG_LIMIT, _LOG_LIMIT)) for logs in (log_risk, log_ratio))
        least, most = (f.accumulate(ratio[..., ::-1], axis=3)[..., ::-1].copy() for f in (np.minimum, np.maximum))
        shape = np.column_stack([one.shape for one in intensities])
        terminal = np.array([e in self.cohort.terminal for e in self.endpoints])
        model = Rates(
            starts, rates, reached, shape, frailty, risk, np.exp(shift), ratio, least, most, self.arm, terminal,
            float(self.cohort.horizon),
        )  # fmt: skip
        return walk(self.seen, model, kept, rng)


def posterior_modes(tasks: Mapping[int, tuple[WorkingModel, Training]]) -> dict[int, Fit]:
    """A quick fitter: flexible models at their mode, and others at maximum likelihood."""
    return {
        e: m.mode(training) if isinstance(m, Flexible) else m.maximise(training) for e, (m, training) in tasks.items()
    }
