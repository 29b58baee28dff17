"""One simulated trial from its first subject to its last analysis, under each of several success thresholds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.cutting import cut_back
from bayes_pwr.errors import InputError, UnsupportedError, listing, require_number
from bayes_pwr.monitoring.forecast import Target, forecasts
from bayes_pwr.monitoring.future_follow_up import FutureFollowUp, Schedule
from bayes_pwr.posterior.analysis import Analysis, Settings
from bayes_pwr.posterior.reweighting import Weighted
from bayes_pwr.results.intervals import DEFAULT_LEVEL, median_and_limits
from bayes_pwr.results.look import CONTINUE, EXPECTED_SUCCESS, FUTILITY, Bounds
from bayes_pwr.running import child_seed
from bayes_pwr.simulation.design import Design
from bayes_pwr.trial.trial import Trial

# More would only sharpen a small part of the final variance, at a cost in every simulated look.
_PILOTS = 1


class Ending(NamedTuple):
    """Checkpoints store the fields in this order. The estimate is that of the last analysis, on the log scale."""

    probability: float = np.nan  # of the rule; 0 after futility, and NaN if the analysis failed
    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    diverged: float = 0
    look: float = 0  # at which it stopped, from 1
    verdict: float = CONTINUE
    size: float = np.nan
    duration: float = np.nan
    failed_looks: float = 0


@dataclass(frozen=True)
class Looks:
    """When a design's interim looks come, and the bounds at which they stop it."""

    at: tuple[float, ...] = ()  # numbers enrolled, or shares of the final size
    bounds: Bounds = Bounds()  # noqa: RUF009 (it is frozen)

    def sizes(self, design: Design) -> list[int]:
        """The number enrolled at each look."""
        if bool(self.at) != bool(self.bounds):
            raise InputError("`looks` go with a bound to stop at: `futility`, `expected_success` or both.")
        if self.at and design.accrual is None:
            raise InputError("`looks` need the design's `accrual`, to know how far each subject has come.")
        for at in self.at:
            require_number("Each of the `looks`, a number of subjects or a share of them,", at, above=0)
        sizes = [round(at * design.n if at < 1 else at) for at in self.at]
        if sizes and not (sizes == sorted(set(sizes)) and sizes[0] >= 20 and sizes[-1] < design.n):
            problem = f"With {design.n} subjects, the `looks` come at {listing(sizes)}"
            raise InputError(f"{problem}. They must increase, from 20 or more to below the final size.")
        return sizes


@dataclass(frozen=True)
class SequentialTrial:
    """A design with its looks. Calling it simulates one trial to its end."""

    design: Design
    effects: tuple[Floats, Floats]  # the means and SDs that each trial's are drawn from
    drift: float
    settings: Settings
    looks: Looks
    thresholds: tuple[float, ...]  # each in place of the success rule's probability

    def __call__(self, rng: np.random.Generator) -> Floats:
        """An `Ending` for each threshold."""
        trial, _ = self.design.generate(rng, rng.normal(*self.effects), self.drift)
        run = Run(self.design, trial, replace(self.settings, seed=int(rng.integers(2**31))))
        endings = np.empty((len(self.thresholds), len(Ending._fields)))
        going = np.arange(len(self.thresholds))
        failed = 0
        for look, size in enumerate(self.looks.sizes(self.design), 1):
            try:
                so_far, chances = run.look(size, np.array(self.thresholds)[going], self.looks.bounds)
            except UnsupportedError:
                raise
            except InputError:
                failed += 1
                continue
            verdicts = self.looks.bounds.verdicts(*chances)
            stop = {"look": look, "failed_looks": failed}
            endings[going[verdicts == FUTILITY]] = so_far._replace(probability=0, verdict=FUTILITY, **stop)
            if (verdicts == EXPECTED_SUCCESS).any():
                final = run.final(size)
                endings[going[verdicts == EXPECTED_SUCCESS]] = final._replace(verdict=EXPECTED_SUCCESS, **stop)
            if not len(going := going[verdicts == CONTINUE]):
                return endings
        endings[going] = run.final(self.design.n)._replace(failed_looks=failed)
        return endings


@dataclass(frozen=True)
class Run:
    """The analyses of one trial. Unlike a real look, one here knows at once who is lost."""

    design: Design
    trial: Trial
    settings: Settings

    def look(self, size: int, thresholds: Floats, bounds: Bounds) -> tuple[Ending, Floats]:
        """With the chances of success (2, thresholds): on stopping, and at the final size. NaN where not needed."""
        assert self.settings.success is not None
        future = self.future(size)
        analysis = self._fit(future.cohort, child_seed(self.settings.seed, size))
        weighted = analysis.weigh()
        chances = np.full((2, len(thresholds)), np.nan)
        so_far = self._ending(analysis, weighted)
        target = Target(self.settings.prior, self.settings.success.above, thresholds)
        # The present probability is the mean of the final one, so by Markov's inequality a low one rules out success.
        may_succeed = so_far.probability > (bounds.expected_success or np.inf) * thresholds.min()
        asked = np.array([may_succeed, bounds.futility is not None])
        newcomers = np.array([0, self.design.n - size])[asked].tolist()
        found = forecasts(analysis, weighted, future, newcomers, None, _PILOTS)
        for k, one in zip(np.flatnonzero(asked), found, strict=True):
            chances[k] = one.chances(target)
        return so_far._replace(size=size, duration=self._entry(size + 1)), chances

    def future(self, size: int) -> FutureFollowUp:
        """When the next subject is about to enter."""
        assert self.design.accrual is not None
        now = self._entry(size + 1)
        cohort, entry = self._on(now, size)
        schedule = Schedule(entry, now, self.design.accrual, self.design.min_follow_up)
        return FutureFollowUp(cohort, schedule, np.zeros(len(cohort), dtype=bool), lost_after=0.0)

    def final(self, size: int) -> Ending:
        """The final analysis, had enrolment stopped at this size."""
        cohort = self.trial.cohort
        end = np.nan
        if self.trial.calendar is not None:
            waited = self.design.min_follow_up
            end = self._entry(size) + (cohort.horizon if waited is None else waited)
            end = max(end, self._entry(min(size + 1, self.design.n)))
            cohort = self._on(end, size)[0]
        try:
            analysis = self._fit(cohort, self.settings.seed)
            ending = self._ending(analysis, analysis.weigh())
        except UnsupportedError:
            raise
        except InputError:
            ending = Ending()
        return ending._replace(size=size, duration=end)

    def _entry(self, number: int) -> float:
        assert self.trial.calendar is not None
        return float(np.sort(self.trial.calendar.entry[self.trial.cohort.randomised])[number - 1])

    def _on(self, moment: float, size: int) -> tuple[Cohort, Floats]:
        """The first so many subjects, as they stood then; and their entries."""
        assert self.trial.calendar is not None
        inside = self.trial.calendar.entry <= self._entry(size)
        entry = self.trial.calendar.entry[inside]
        return cut_back(self.trial.cohort.subgroup(inside), moment - entry), entry

    def _fit(self, cohort: Cohort, seed: int) -> Analysis:
        return replace(Analysis.fit(cohort, replace(self.settings, seed=seed)), rerun=True)

    def _ending(self, analysis: Analysis, weighted: Weighted) -> Ending:
        assert self.settings.success is not None
        probability = weighted.probability_above(self.settings.success.above).probability
        estimate, lower, upper = median_and_limits(weighted.log_ratio[weighted.resample()], DEFAULT_LEVEL)
        return Ending(probability, estimate, lower, upper, any(fit.divergences for fit in analysis.fits.values()))
