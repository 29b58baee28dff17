"""Some subjects of a cohort, with fitted models laid out as the arrays that `simulate_paths` takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.dropout_assumptions import COPY_REFERENCE, JUMP_TO_REFERENCE, WORST
from bayes_pwr.cohort.endpoint_data import EventTime
from bayes_pwr.cohort.followed import Followed, Visit, measurement, processes
from bayes_pwr.prediction.forward_simulation.paths import CLOSED_FORM, GUIDED, REJECTION, Effort, Paths, simulate_paths
from bayes_pwr.prediction.forward_simulation.rates import Rates
from bayes_pwr.prediction.forward_simulation.visits import Scores
from bayes_pwr.prediction.visit_training import baseline_terms
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.series import SeriesFit, Step
from bayes_pwr.working_models.latent import NORMAL

# Products of several rates stay finite, also in the limit of a separated fit.
_LOG_LIMIT = 60.0
# Each recorded visit after a gap rejects a third of the paths or more. From this many, a guide is quicker.
_VISITS_THAT_NEED_A_GUIDE = 3
_USUAL_EFFORT = Effort()


def visits_of(fits: Mapping[int, Fit]) -> list[Visit]:
    """Every visit that these fits model, in the order in which a path meets them."""
    return sorted(step.visit for fit in fits.values() if isinstance(fit, SeriesFit) for step in fit.steps)


class ForwardSimulator:
    """It draws paths of the layers that have `fits`: every layer, or one score on its own."""

    def __init__(self, cohort: Cohort, fits: Mapping[int, Fit], rows: Ints, seen: Followed | None = None) -> None:
        self.cohort = cohort
        self.fits = fits
        self.rows = rows
        self.visits = visits_of(fits)
        self.endpoints = [e for e in processes(cohort) if e in fits]
        self.series = {e: fit for e, fit in sorted(fits.items()) if isinstance(fit, SeriesFit)}
        self.seen = (seen or Followed.of(cohort, self.visits, bool(self.endpoints))).take(rows)
        self.assumed = cohort.assumed.take(rows)
        self.treated = cohort.treated[rows]
        # Whether each layer is modelled as treated, while it was seen and afterwards: (subjects, endpoints, 2).
        as_control = np.stack([self.assumed.assumed == COPY_REFERENCE, self.assumed.as_control], axis=-1)
        self.as_treated = self.treated[:, None, None] & ~as_control

    def run(self, draws: Ints, rng: np.random.Generator, kept: int = 1, effort: Effort = _USUAL_EFFORT) -> Paths:
        """A path for each subject at each of these draws of the parameters, with the first `kept` times of events."""
        tables = [table for e in self.endpoints for table in self.fits[e].training.terms.values()]
        tables += [table for fit in self.series.values() for step in fit.steps for table in step.events.values()]
        states = max(map(len, tables), default=2)
        rates = self._rates(draws, states)
        scores = self._scores(draws, states)
        return simulate_paths(self.seen, rates, scores, self._ways(scores), effort, kept, rng)

    def _ways(self, scores: Scores) -> Ints:
        """How each subject is drawn given what was seen later."""
        after_a_gap = (self.seen.informs & (np.cumsum(np.isnan(self.seen.scores), axis=1) > 0)).sum(axis=1)
        if (scores.noise != NORMAL).any():
            return np.full(len(self.rows), REJECTION)
        if not self.endpoints and len(self.series) == 1 and not scores.n_levels.any():
            return np.where(after_a_gap > 0, CLOSED_FORM, REJECTION)
        return np.where(after_a_gap >= _VISITS_THAT_NEED_A_GUIDE, GUIDED, REJECTION)

    def outcomes(self, draws: Ints, rng: np.random.Generator) -> dict[int, Floats]:
        """By endpoint, (draws, its coarsened subjects). A first event is read from its count's."""
        paths = self.run(draws, rng)
        found = {}
        for e, (endpoint, status) in enumerate(zip(self.cohort.endpoint_data, self.cohort.status, strict=True)):
            if e in self.series:
                layer = measurement(self.cohort, e)
                k = [visit[1:] for visit in self.visits].index((e, layer.compared))
                values = layer.change(paths.scores[:, :, k], self.rows)
            elif (process := e if e in self.endpoints else endpoint.partner) in self.endpoints:
                p = self.endpoints.index(process)
                values = paths.total[:, :, p] if endpoint.kind == "count" else paths.times[:, :, p, 0]
            else:
                continue
            found[e] = values[:, np.searchsorted(self.rows, status.coarsened)]
        return found

    def _rates(self, draws: Ints, states: int) -> Rates:
        fits = [self.fits[e].select(draws) for e in self.endpoints]
        n = len(self.endpoints)
        intensities = [fit.intensity for fit in fits]
        pieces = 1 + max((len(one.cuts) for one in intensities), default=0)
        starts = np.full((n, pieces), np.inf)
        log_ratio = np.zeros((len(draws), n, n, states))
        rates, reached = np.full((2, len(draws), n, 2, pieces), np.inf)
        frailty, shape = np.zeros((2, len(draws), n))
        log_risk = np.empty((len(draws), len(self.rows), n, 2))
        per_score = np.zeros((len(draws), n, len(self.series)))
        departure = np.exp(np.ascontiguousarray(self.assumed.shift[:, self.endpoints]))
        for p, (e, fit, intensity) in enumerate(zip(self.endpoints, fits, intensities, strict=True)):
            own = slice(len(intensity.cuts) + 1)
            beta = fit.parameters["beta"]
            training = fit.training
            starts[p, own] = np.r_[0, intensity.cuts]
            rates[:, p, :, own] = np.exp(np.minimum(intensity.log_rates, 300))
            spent = rates[:, p, :, : len(intensity.cuts)] * np.diff(starts[p, own])
            reached[:, p, :, own] = np.pad(np.cumsum(spent, axis=2), ((0, 0), (0, 0), (1, 0)))
            frailty[:, p] = 0 if intensity.frailty is None else intensity.frailty
            shape[:, p] = intensity.shape
            covariates = self.cohort.endpoint_data[e].covariates.only(training.columns).take(self.rows)
            of_covariates, of_events, of_scores = np.split(
                beta, [len(training.columns), beta.shape[1] - len(training.scores)], axis=1
            )
            for phase in range(2):
                log_risk[:, :, p, phase] = of_covariates @ covariates.matrix(self.as_treated[:, e, phase]).T
            log_ratio[:, p] = self._by_events(of_events, training.terms, states)
            per_score[:, p, [list(self.series).index(source) for source in training.scores]] = of_scores
            if e in self.cohort.terminal:
                departure[self.assumed.assumed[:, e] == WORST, p] = np.inf if self.cohort.higher_wins(e) else 0
        risk, ratio = (np.exp(np.clip(logs, -_LOG_LIMIT, _LOG_LIMIT)) for logs in (log_risk, log_ratio))
        least, most = (f.accumulate(ratio[..., ::-1], axis=3)[..., ::-1].copy() for f in (np.minimum, np.maximum))
        terminal = np.array([e in self.cohort.terminal for e in self.endpoints], dtype=bool)
        arm = np.ascontiguousarray(~self.as_treated[:, self.endpoints], dtype=np.int64)
        counted_until = np.array([self.cohort.horizon_of(e) for e in self.endpoints], dtype=float)
        return Rates(
            starts, rates, reached, shape, frailty, risk, departure, ratio, least, most,
            np.clip(per_score, -_LOG_LIMIT / 4, _LOG_LIMIT / 4), arm, terminal, counted_until,
            float(self.cohort.horizon), *self._schedules(),
        )  # fmt: skip

    def _schedules(self) -> tuple[Floats, Bools]:
        endpoint_data = [self.cohort.endpoint_data[e] for e in self.endpoints]
        schedules = [one.schedule if isinstance(one, EventTime) else None for one in endpoint_data]
        edges = np.full((len(schedules), max((len(one.edges) for one in schedules if one), default=2)), np.inf)
        for p, schedule in enumerate(schedules):
            if schedule:
                edges[p, : len(schedule.edges)] = schedule.edges
        return edges, np.array([one is not None for one in schedules], dtype=bool)

    def _by_events(self, beta: Floats, terms: Mapping[int, Floats], states: int) -> Floats:
        """(draws, processes, events so far): what each process's events add to a linear predictor."""
        added = np.zeros((len(beta), len(self.endpoints), states))
        column = 0
        for source, table in terms.items():
            values = table[np.minimum(np.arange(states), len(table) - 1)]
            added[:, self.endpoints.index(source)] = beta[:, column : column + table.shape[1]] @ values.T
            column += table.shape[1]
        return added

    def _scores(self, draws: Ints, states: int) -> Scores:
        placed = {step.visit: (fit, number) for fit in self.series.values() for number, step in enumerate(fit.steps)}
        steps = [placed[visit][0].steps[placed[visit][1]] for visit in self.visits]
        d = len(draws)
        n = len(self.rows)
        size = len(steps)
        static = np.zeros((d, n, size, 2))
        slopes = np.zeros((d, size, 2, size))
        by_events = np.zeros((d, size, 2, len(self.endpoints), states))
        scale = np.ones((d, size, 2))
        first_cut = np.zeros((d, size, 2), np.int64)
        first_level, n_levels = np.zeros((2, size, 2), np.int64)
        noise = np.zeros(size)
        cuts = [np.empty(0)]
        levels = [np.empty(0)]
        by_bends = np.zeros((d, size, 2))
        for k, step in enumerate(steps):
            fit, number = placed[step.visit]
            for arm in range(2):
                member = fit.member(number, arm).select(draws)
                x = baseline_terms(self.cohort, step, fit.model, self.rows, arm == 0)
                latent = member.model.latent(member)
                ends = np.cumsum([x.shape[1], len(step.scores), sum(table.shape[1] for table in step.events.values())])
                beta = np.zeros((d, ends[-1] + 1))
                beta[:, member.training.columns] = member.parameters["beta"]
                of_baseline, of_scores, of_events, of_bend = np.split(beta, ends, axis=1)
                by_bends[:, k, arm] = of_bend[:, 0]
                static[:, :, k, arm] = latent.intercept[:, None] + of_baseline @ x.T
                slopes[:, k, arm, [self.visits.index(visit) for visit in step.scores]] = of_scores
                by_events[:, k, arm] = self._by_events(of_events, step.events, states)
                scale[:, k, arm] = latent.scale
                noise[k] = latent.noise
                if latent.cuts is not None and latent.levels is not None:
                    first_cut[:, k, arm] = sum(map(len, cuts)) + latent.cuts.shape[1] * np.arange(len(latent.cuts))
                    first_level[k, arm] = sum(map(len, levels))
                    n_levels[k, arm] = len(latent.levels)
                    cuts.append(latent.cuts.ravel())
                    levels.append(latent.levels)
        return Scores(
            *self._of_visits(steps), *self._of_subjects(), noise, static, slopes, by_events, scale,
            np.concatenate(cuts), first_cut, np.concatenate(levels), first_level, n_levels,
            by_bends, *self._bends(steps),
        )  # fmt: skip

    def _bends(self, steps: Sequence[Step]) -> tuple[Floats, Ints]:
        """Each visit's values as the next visit's bend has them; and the visit that each is bent by, or -1."""
        bends = dict(step.visit_bend for step in steps if step.visit_bend)
        terms = [bends[step.visit].terms if step.visit in bends else np.zeros(len(step.ranks.values)) for step in steps]
        bent_by = [self.visits.index(step.visit_bend[0]) if step.visit_bend else -1 for step in steps]
        return np.concatenate([np.empty(0), *terms]), np.array(bent_by, dtype=np.int64)

    def _of_visits(self, steps: Sequence[Step]) -> tuple[Floats, Ints, Floats, Floats, Floats, Floats, Ints]:
        time = np.array([min(visit.time, self.cohort.horizon) for visit in self.visits], dtype=float)
        layer = np.array([list(self.series).index(visit.endpoint) for visit in self.visits], dtype=np.int64)
        centre, spread = np.reshape([(step.ranks.centre, step.ranks.spread) for step in steps], (-1, 2)).T.copy()
        values = np.concatenate([np.empty(0), *(step.ranks.values for step in steps)])
        scores = np.concatenate([np.empty(0), *(step.ranks.scores for step in steps)])
        return time, layer, centre, spread, values, scores, np.cumsum([0, *(len(step.ranks.values) for step in steps)])

    def _of_subjects(self) -> tuple[Ints, np.ndarray, Floats]:
        shape = len(self.rows), len(self.visits)
        arm = np.zeros(shape, np.int64)
        jumps = np.zeros(shape, bool)
        shift = np.zeros(shape)
        for k, (_, e, number) in enumerate(self.visits):
            layer = measurement(self.cohort, e)
            left = number > layer.last_recorded[self.rows]
            arm[:, k] = ~np.where(left, self.as_treated[:, e, 1], self.as_treated[:, e, 0])
            jumps[:, k] = left & self.treated & (self.assumed.assumed[:, e] == JUMP_TO_REFERENCE)
            shift[:, k] = self.assumed.shift[:, e] * (number == layer.compared)
        return arm, jumps, shift
