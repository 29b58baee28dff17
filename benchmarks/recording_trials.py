"""Trials whose outcomes are recorded coarsely: at assessments, rounded, in intervals, or on a bounded scale.

Their generators share no code with the package's models. Times are months, and the horizon is 12. Each trial comes
with the win ratio that its subjects would give if nobody had left or missed a visit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bayes_pwr as bp
from bayes_pwr.arrays import Floats

HORIZON = 12
_POPULATION = 2_000_000


def _ratio(rank: Floats, arm: np.ndarray, margin: float = 0.0) -> float:
    """Higher is better, by at least the margin."""
    treated, control = rank[arm == 1], np.sort(rank[arm == 0])
    gap = max(margin - 1e-6, 1e-9)
    return float(
        np.searchsorted(control, treated - gap).sum() / (len(control) - np.searchsorted(control, treated + gap)).sum()
    )


class _Generator:
    name: str
    n: int

    def describe(self) -> dict[str, Any]:
        """The columns that name it in a study's table."""
        return {"trial": self.name, "n": self.n}

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        """What was seen, and the win ratio with nothing hidden."""
        frame, whole = self.frame(self.n, rng)
        return self.trial(frame), whole

    def population_win_ratio(self) -> float:
        """To about 0.2%."""
        return self.frame(_POPULATION, np.random.default_rng(0))[1]

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        raise NotImplementedError

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        raise NotImplementedError


@dataclass(frozen=True)
class AssessedTrial(_Generator):
    """Progression is found at visits. After a visit at random, 60% of the treated and 10% of the controls leave."""

    name: str
    n: int = 600
    visits: tuple[float, ...] = (4, 8, 12)
    hazard_ratio: float = 1.0
    shape: float = 1.0  # of a Weibull time; 0 for a log-logistic one, whose hazard rises and then falls
    scatter: float = 0.0  # each visit comes up to this long before or after its time
    skipped: float = 0.0  # the share of the treated subjects' visits that is missed, but for their last
    stated: bool = False  # the plan gives the schedule
    deaths: bool = False  # a first layer, with exact times. Progression raises its hazard fivefold, and ends follow-up
    irregular: bool = False  # visits are anywhere, and true times are compared

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        arm, visits, rows = np.arange(n) % 2, np.array(self.visits, dtype=float), np.arange(n)
        hazard = rng.exponential(size=n) / self.hazard_ratio**arm
        time = 10 * hazard ** (1 / self.shape) if self.shape else 7 * np.expm1(hazard) ** 0.5
        days = visits + rng.uniform(-self.scatter, self.scatter, (n, len(visits)))
        last = np.where(rng.random(n) < np.where(arm, 0.6, 0.1), rng.integers(len(visits) - 1, size=n), len(visits) - 1)
        number = np.arange(len(visits))
        missed = (rng.random(days.shape) < self.skipped * arm[:, None]) & (number < last[:, None])
        attended = (number <= last[:, None]) & ~missed

        # With every visit attended, the event is dated at the first that comes after it.
        dated = np.r_[visits, np.inf][(days < time[:, None]).sum(axis=1)]
        rank = np.minimum(time if self.irregular else dated, 2 * HORIZON)
        rank = np.where(rank > HORIZON, 2 * HORIZON, rank)
        columns: dict[str, Any] = {"arm": arm}
        if self.deaths:
            death = rng.exponential(1 / 0.015, n)
            death = np.where(time < death, time + rng.exponential(1 / 0.075, n), death)
            rank = np.where(death <= HORIZON, death - HORIZON, rank)
            attended &= days < death[:, None]
            end = np.where(last < len(visits) - 1, days[rows, last], HORIZON + 2 * self.scatter)
            # Many of the treated leave at the visit that finds their progression.
            found_on = np.where(attended & (days >= time[:, None]), days, np.inf).min(axis=1)
            end = np.where(rng.random(n) < np.where(arm, 0.5, 0.1), np.minimum(end, found_on), end)
            columns |= {"death_time": np.minimum(death, end), "died": death <= end}
        found_on = np.where(attended & (days >= time[:, None]), days, np.inf).min(axis=1)
        last_free = np.where(attended & (days < time[:, None]), days, 0).max(axis=1)
        found = np.isfinite(found_on)
        columns |= {"time": np.where(found, found_on, last_free), "found": found, "last_free": last_free}
        return pd.DataFrame(columns), _ratio(rank, arm)

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        keys: dict[str, Any] = {"assessed_at": self.visits} if self.stated else {}
        keys |= {"last_event_free": "last_free"} if self.scatter or self.skipped else {}
        layers = [bp.TimeToEvent("progression", time="time", status="found", **keys)]
        if self.deaths:
            layers.insert(0, bp.TimeToEvent("death", time="death_time", status="died", terminal=True))
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, layers=layers)


@dataclass(frozen=True)
class RoundedTrial(_Generator):
    """Death and then admission, both rounded up to whole units. The treated are lost far more often."""

    name: str
    n: int = 600
    unit: float = 3.0

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        arm = np.arange(n) % 2
        death, admission = (self._rounded(rng.exponential(mean, n) / 0.75**arm) for mean in (25, 12))
        admission = np.where(admission <= np.minimum(death, HORIZON), admission, np.inf)
        left = np.minimum(self._rounded(rng.exponential(np.where(arm, 10, 80))), HORIZON)
        end = np.minimum(death, left)
        columns = {"arm": arm, "t1": end, "d1": death <= left, "t2": np.minimum(admission, end), "d2": admission <= end}
        rank = 100 * np.where(death <= HORIZON, death, 2 * HORIZON) + np.minimum(admission, 2 * HORIZON)
        return pd.DataFrame(columns), _ratio(rank, arm)

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        layers = [
            bp.TimeToEvent("death", time="t1", status="d1", terminal=True),
            bp.TimeToEvent("admission", time="t2", status="d2"),
        ]
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, layers=layers)

    def _rounded(self, time: Floats) -> Floats:
        return self.unit * np.ceil(time / self.unit)


@dataclass(frozen=True)
class BoundedTrial(_Generator):
    """A score at baseline and at the horizon. Treated subjects whose baseline is far from the bound go missing."""

    name: str
    n: int = 600
    scale: str = "ceiling"
    gain: float = 0.0
    as_change: bool = True  # otherwise the baseline is a covariate

    @property
    def margin(self) -> float:
        return 1 if self.scale == "coarse" else 5

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        arm = np.arange(n) % 2
        baseline, score = self._scores(rng.normal(size=n), rng.normal(size=(2, n)), self.gain * arm)
        if self.scale == "ceiling":
            chance = expit((75 - baseline) / 10)
        else:
            from_bound = (
                (baseline - baseline.mean()) / baseline.std() * (1 if self.scale in ("floor", "skewed") else -1)
            )
            chance = expit(1.7 * (from_bound - 0.2))
        missing = rng.random(n) < np.where(arm, chance, 0.1)
        frame = pd.DataFrame({"arm": arm, "y0": baseline, "y12": np.where(missing, np.nan, score)})
        return frame, _ratio(score - baseline * self.as_change, arm, self.margin)

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        keys: dict[str, Any] = {"change_from": "y0"} if self.as_change else {"covariates": ["y0"]}
        layer = bp.Continuous("score", column="y12", better="higher", margin=self.margin, **keys)
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, layers=[layer])

    def _scores(self, health: Floats, noise: Floats, gain: Floats) -> tuple[Floats, Floats]:
        def recorded(value: Floats, top: float = 100) -> Floats:
            return np.clip(np.round(value), 0, top)

        baseline = recorded(80 + 20 * health)
        match self.scale:
            case "floor":  # one trait, measured twice
                return recorded(18 + 20 * health + 8 * noise[0]), recorded(15 + gain + 20 * health + 8 * noise[1])
            case "coarse":
                return recorded(7.5 + 2 * health + noise[0], 10), recorded(8 + gain + 2 * health + noise[1], 10)
            case "skewed":
                before, after = 10 * np.exp(0.9 * health + 0.4 * noise[0]), 8 * np.exp(0.9 * health + 0.5 * noise[1])
                return recorded(before - 5, np.inf), recorded(after + gain - 5, np.inf)
            case "squeezed":
                before, after = ndtr(0.4 + health + 0.4 * noise[0]), ndtr(0.7 + health + 0.5 * noise[1])
                return recorded(106 * before), recorded(106 * after + gain)
            case "proportional":  # the spread grows with the distance from the ceiling
                return baseline, recorded(100 + gain - (102 - baseline) * np.exp(0.6 * noise[0] - 0.2) + 3 * noise[1])
        return baseline, recorded(baseline + 5 + gain + 12 * noise[0])


@dataclass(frozen=True)
class ManyVisitsTrial(_Generator):
    """A score at evenly spaced visits, as a change from baseline. Visits are skipped at random, and the treated, far
    more than the controls, leave after a low score."""

    name: str
    n: int = 300
    visits: int = 12
    skipped: float = 0.3
    ceiling: bool = False
    gain: float = 3.0

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        arm, trait, drift = np.arange(n) % 2, rng.normal(75, 14, n), rng.normal(0, 10, n)
        baseline = last_seen = self._recorded(trait + drift)
        columns, stays, persistence = {"arm": arm, "y0": baseline}, np.ones(n, dtype=bool), 0.3 ** (1 / self.visits)
        for k in range(1, self.visits + 1):
            drift = persistence * drift + rng.normal(0, 10 * np.sqrt(1 - persistence**2), n)
            score = self._recorded(trait + drift + (4 + self.gain * arm) * k / self.visits + rng.normal(0, 4, n))
            leaving = np.where(arm, 1.2 * expit((65 - last_seen) / 8), 0.1) / self.visits
            stays &= rng.random(n) > leaving
            seen = stays & (rng.random(n) > self.skipped)
            columns[f"y{k}"], last_seen = np.where(seen, score, np.nan), np.where(seen, score, last_seen)
        return pd.DataFrame(columns), _ratio(score - baseline, arm)

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        visits = {f"y{k}": HORIZON * k / self.visits for k in range(1, self.visits + 1)}
        layer = bp.Continuous("score", visits=visits, change_from="y0", better="higher")
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, layers=[layer])

    def _recorded(self, value: Floats) -> Floats:
        return np.clip(np.round(value), 0, 100) if self.ceiling else value


@dataclass(frozen=True)
class TotalsTrial(_Generator):
    """A count that is recorded as a total, and then a stroke, which trebles the count's rate. Of the treated, 60% are
    lost, and of the controls 10%."""

    name: str
    n: int = 300
    mean_count: float = 3.0  # of a control without a stroke

    def frame(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
        arm, stroke = np.arange(n) % 2, rng.exponential(1.2 * HORIZON, n)
        rate = self.mean_count / HORIZON * rng.gamma(8, 1 / 8, n) * 0.85**arm
        followed = HORIZON * np.where(rng.random(n) < np.where(arm, 0.6, 0.1), rng.uniform(0.1, 1, n), 1)

        def expected_by(time: Floats | float) -> Floats:
            return rate * (time + 2 * np.maximum(time - stroke, 0))

        seen = rng.poisson(expected_by(followed))
        whole = seen + rng.poisson(expected_by(HORIZON) - expected_by(followed))
        columns = {"arm": arm, "total": seen, "followed": followed}
        columns |= {"time": np.minimum(stroke, followed), "stroke": stroke <= followed}
        rank = -100 * whole + np.where(stroke <= HORIZON, stroke, 2 * HORIZON)
        return pd.DataFrame(columns), _ratio(rank, arm)

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        layers = [
            bp.Count("count", column="total", exposure="followed", better="lower"),
            bp.TimeToEvent("stroke", time="time", status="stroke"),
        ]
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, layers=layers)


ASSESSED = [
    AssessedTrial("seen_at_assessments"),
    AssessedTrial("uneven_visits_with_effect", visits=(1, 3, 6, 12), hazard_ratio=0.7, shape=0),
    AssessedTrial("monthly_visits", visits=tuple(range(1, 13)), shape=1.5),
    AssessedTrial("scattered_visits", scatter=1.0, stated=True, hazard_ratio=0.7),
    AssessedTrial("missed_visits", visits=(2, 4, 6, 8, 10, 12), skipped=0.4),
    AssessedTrial("intervals", visits=(3, 6, 9, 13.5), scatter=1.4, skipped=0.3, irregular=True, hazard_ratio=0.7),
    AssessedTrial("with_deaths", deaths=True),
    AssessedTrial("with_deaths_and_missed_visits", visits=(3, 6, 9, 12), skipped=0.3, deaths=True, hazard_ratio=0.7),
    RoundedTrial("whole_quarters"),
]
BOUNDED = [
    BoundedTrial("score_with_ceiling"),
    BoundedTrial("ceiling_with_effect", gain=4),
    BoundedTrial("ceiling_without_change", as_change=False),
    BoundedTrial("floor", scale="floor"),
    BoundedTrial("coarse_scale", scale="coarse"),
    BoundedTrial("skewed_from_a_floor", scale="skewed"),
    BoundedTrial("skewed_without_change", scale="skewed", as_change=False),
    BoundedTrial("squeezed", scale="squeezed"),
    BoundedTrial("proportional_spread", scale="proportional"),
]
MANY_VISITS = [
    ManyVisitsTrial("twelve_visits"),
    ManyVisitsTrial("six_visits_with_ceiling", visits=6, ceiling=True),
]
