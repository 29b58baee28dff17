"""The coarsened outcomes under fitted working models: drawn, or integrated out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.inference import exactness
from bayes_pwr.inference.scoring import equal_weights, rules_of, tally_known
from bayes_pwr.pairs import blocks, tiles
from bayes_pwr.pairs.curves import CountCurves, HazardCurves, Law, SurvivalCurves, UniformEvents
from bayes_pwr.pairs.statistics import Tally
from bayes_pwr.trial.data import MEASURED, TrialData
from bayes_pwr.working.base import Fit, Gap

# What a limiting curve leaves of a probability that is really zero.
_ROUNDING = 1e-9


def modelled_endpoints(data: TrialData) -> list[int]:
    """Those with something coarsened. A first event ranked below its count is drawn from that count."""
    return [e for e, status in enumerate(data.status) if len(status.coarsened) and not follows_count(data, e)]


def follows_count(data: TrialData, endpoint: int) -> bool:
    count = data.outcomes[endpoint].first_of
    return count is not None and count < endpoint


class Unseen:
    """`shifts[endpoint]` moves each subject's linear predictor over the unseen part of their outcome."""

    def __init__(self, data: TrialData, fits: Mapping[int, Fit], shifts: Mapping[int, Floats] | None = None) -> None:
        self.data, self.fits, self.rules = data, fits, rules_of(data)
        self.gaps: dict[int, Gap] = {}
        for e, fit in fits.items():
            rows = data.status[e].coarsened
            self.gaps[e] = Gap(
                x=fit.sample.covariates.matrix(data.treated)[rows],
                start=data.status[e].seen_until[rows],
                end=data.end[rows],
                so_far=np.nan_to_num(data.outcomes[e].value[rows]),
                shift=(shifts or {}).get(e, np.zeros(len(data)))[rows],
            )

    @classmethod
    def of_everyone(cls, data: TrialData, fits: Mapping[int, Fit]) -> "Unseen":
        """Every subject once in each arm with nothing observed: the standardised estimand's population."""
        twice = np.tile(np.arange(len(data)), 2)
        doubled = data.take(twice)
        nothing = np.full(len(twice), np.nan)
        outcomes = tuple(
            replace(outcome, value=nothing, event=None if outcome.event is None else nothing > 0)
            for outcome in doubled.outcomes
        )
        doubled = replace(doubled, treated=np.arange(len(twice)) < len(data), outcomes=outcomes)
        moved = {}
        for e, fit in fits.items():
            covariates = replace(fit.sample.covariates, values=fit.sample.covariates.values[twice])
            moved[e] = replace(fit, sample=replace(fit.sample, covariates=covariates))
        return cls(doubled, moved)

    def complete(self, draws: Ints, rng: np.random.Generator) -> list[Floats]:
        """Every endpoint's outcomes, (draws, subjects), with the coarsened ones drawn."""
        data = self.data
        values = [np.tile(status.known, (len(draws), 1)) for status in data.status]
        stop = np.broadcast_to(data.stop, values[0].shape)
        terminal = [e for e in self.fits if data.outcomes[e].terminal]
        for e in terminal:
            values[e][:, data.status[e].coarsened] = self.fits[e].select(draws).curves(self.gaps[e]).draw(rng)
            stop = np.minimum(stop, values[e])
        for e, outcome in enumerate(data.outcomes):
            rows = data.status[e].coarsened
            if not len(rows):
                continue
            stopped = stop[:, rows]
            end = np.minimum(stopped, data.horizon)
            if e in terminal:
                drawn = np.where(values[e][:, rows] > stopped, np.inf, values[e][:, rows])
            elif outcome.first_of is not None and follows_count(data, e):
                start = np.maximum(data.status[e].seen_until[rows], 0)
                drawn = UniformEvents.draw_first(start, end, values[outcome.first_of][:, rows], rng)
            else:
                gap = self._after_first_event(e, self.gaps[e]._replace(end=end), values)
                drawn = self.fits[e].select(draws).curves(gap).draw(rng)
            values[e][:, rows] = np.where(np.isfinite(stopped), np.nan, drawn) if outcome.kind in MEASURED else drawn
        return values

    def _after_first_event(self, e: int, gap: Gap, values: list[Floats]) -> Gap:
        """A count ranked below its own first event continues from that event's draw."""
        first = self.data.partner(e)
        if first is None or first > e:
            return gap
        rows = self.data.status[e].coarsened
        time, drawn = values[first][:, rows], np.isnan(self.data.status[first].known[rows])
        start = np.where(drawn, np.minimum(time, gap.end), gap.start)
        return gap._replace(start=start, so_far=np.where(drawn, np.isfinite(time), gap.so_far))

    def expected(self, draw: int = 0, weights: Floats | None = None) -> Tally:
        """(strata, layers): the plug-in at one draw of the parameters. See `exactness` for its reach."""
        data = self.data
        weights = equal_weights(data) if weights is None else weights
        laws, subject, share = self._spread_over_counts(self._laws(draw))
        propagate = blocks.propagate if blocks.factorises(self.rules, laws) else tiles.propagate
        tally = propagate(
            laws,
            self.rules,
            data.treated[subject],
            weights[subject] * share,
            data.stratum[subject],
            data.n_strata,
        )
        return Tally(*(np.where(part < _ROUNDING * bool(self.fits), 0.0, part) for part in tally))

    def has_only_closed_curves(self) -> bool:
        return not any(isinstance(law.curves, SurvivalCurves) for law in self._laws(0))

    def is_quick_and_exact(self) -> bool:
        if exactness.obstacle(self.data) or not self.has_only_closed_curves():
            return False
        return blocks.factorises(self.rules, self._laws(0))

    def averaged(self, draw: int, times: int, rng: np.random.Generator) -> Tally:
        """(times, strata, layers): completions at one draw of the parameters, whose mean is `expected`."""
        weights = np.tile(equal_weights(self.data), (times, 1))
        return tally_known(self.data, self.complete(np.full(times, draw), rng), weights)

    def _laws(self, draw: int) -> list[Law]:
        laws = [Law(status.known) for status in self.data.status]
        for e, fit in self.fits.items():
            rows, curve_of = self.data.status[e].coarsened, np.full(len(self.data), -1)
            curve_of[rows] = np.arange(len(rows))
            laws[e] = Law(laws[e].known, curve_of, fit.select(slice(draw, draw + 1)).curves(self.gaps[e]))
        return laws

    def _spread_over_counts(self, laws: list[Law]) -> tuple[list[Law], Ints, Floats]:
        """A subject with no event yet becomes one part-subject for each final count, since given the
        count the time of the first event has a curve of its own."""
        data = self.data
        subject, share = np.arange(len(data)), np.ones(len(data))
        for e, outcome in enumerate(data.outcomes):
            if outcome.first_of is None or not len(data.status[e].coarsened):
                continue
            count, open_ = laws[outcome.first_of], np.isnan(laws[e].known)
            assert isinstance(count.curves, CountCurves) and count.curve_of is not None
            levels, mass = count.curves.atoms()
            mass = mass[count.curve_of[open_]]
            part, level = np.nonzero(mass)
            rows = np.r_[np.flatnonzero(~open_), np.flatnonzero(open_)[part]]
            new = np.arange(len(rows) - len(part), len(rows))
            laws = [law.select(rows) for law in laws]
            subject, share = subject[rows], share[rows]
            share[new] *= mass[part, level]
            count = laws[outcome.first_of]
            assert count.curve_of is not None
            count.known[new], count.curve_of[new] = levels[level], -1
            some, curve_of = new[level > 0], np.full(len(rows), -1)
            laws[e].known[new[level == 0]], curve_of[some] = np.inf, np.arange(len(some))
            start, end = data.status[e].seen_until[subject[some]], data.end[subject[some]]
            curves = HazardCurves(start, end, np.log(count.known[None, some]), UniformEvents(data.horizon))
            laws[e] = Law(laws[e].known, curve_of, curves)
        return laws, subject, share
