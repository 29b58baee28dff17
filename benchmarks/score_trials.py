"""Trials with a score at months 4, 8 and 12. Their generators share no code with the package's models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import bayes_pwr as bp
from bayes_pwr.arrays import Floats

HORIZON = 12
VISITS = {"y4": 4, "y8": 8, "y12": 12}
NAMES = ("leave_when_worse", "skewed_score", "ceiling")
DEATH = bp.TimeToEvent("death", time="time", status="died", terminal=True)
_POPULATION = 16, 500_000


@dataclass(frozen=True)
class ScoreTrial:
    """Death, which is always known, and then the score at month 12."""

    name: str
    n: int = 600
    visits: bool = True  # otherwise the analysis sees month 12 alone

    def describe(self) -> dict[str, Any]:
        return {"trial": self.name, "n": self.n}

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        seen, whole = self.frames(self.n, rng)
        return self.trial(seen), _complete_ratio(whole)

    def population_win_ratio(self) -> float:
        if self.name != "ceiling":
            return 1.0
        parts, size = _POPULATION
        ratios = [_complete_ratio(self.frames(size, np.random.default_rng(part))[1]) for part in range(parts)]
        return float(np.exp(np.log(ratios).mean()))

    def trial(self, frame: pd.DataFrame) -> bp.Trial:
        source: dict[str, Any] = (
            {"visits": VISITS, "compare": "last_common_visit"} if self.visits else {"column": "y12"}
        )
        layers = [DEATH, bp.Continuous("score", better="higher", **source)]
        return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, covariates=["x"], layers=layers)

    def frames(self, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        """What was seen, and the same subjects with nothing hidden."""
        arm, x = np.arange(n) % 2, rng.normal(size=n)
        if self.name == "ceiling":
            death, scores, present = _ceiling(arm, x, rng)
        else:
            death = rng.exponential(1 / (0.008 * np.exp(0.3 * x)))
            scores, present = (_skewed if self.name == "skewed_score" else _leaving)(arm, x, rng)
        scores[death[:, None] <= list(VISITS.values())] = np.nan
        subjects = pd.DataFrame({"arm": arm, "x": x, "time": np.minimum(death, HORIZON), "died": death <= HORIZON})
        seen, whole = (dict(zip(VISITS, y.T, strict=True)) for y in (np.where(present, scores, np.nan), scores))
        return subjects.assign(**seen), subjects.assign(**whole)


def _leaving(arm: np.ndarray, x: Floats, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
    """Treatment does nothing. The treated, far more than the controls, leave after a low score."""
    scores, present = np.zeros((len(arm), 3)), np.ones((len(arm), 3), dtype=bool)
    for k in range(3):
        last = scores[:, k - 1] if k else 0.0
        if k:
            stays = rng.random(len(arm)) < expit(np.where(arm, 1.8 + 0.12 * last, 2.8 + 0.03 * last))
            present[:, k] = present[:, k - 1] & stays
        scores[:, k] = 0.8 * last - 2 * x + rng.normal(0, 10, len(arm))
    return scores, present


def _skewed(arm: np.ndarray, x: Floats, rng: np.random.Generator) -> tuple[Floats, np.ndarray]:
    """Treatment does nothing. A log-normal score is missed at any visit by 35% of the treated and 10% of controls."""
    scores = -20 * np.exp(0.4 * x[:, None] + rng.normal(size=(len(arm), 3)))
    return scores, rng.random(scores.shape) > np.where(arm, 0.35, 0.1)[:, None]


def _ceiling(arm: np.ndarray, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, np.ndarray]:
    """Whole scores from 0 to 100, a fifth of them 100. Unseen health drives both the scores and death. A tenth of the
    visits are skipped; subjects leave after a low score, the treated more often."""
    n = len(arm)
    health = 0.8 * rng.normal(size=n) - 0.4 * x
    death = rng.exponential(1 / (0.008 * np.exp(-0.5 * health)))
    latent = health[:, None] + np.outer(arm, [0.1, 0.2, 0.25]) + 0.35 * rng.standard_t(5, (n, 3))
    scores = np.clip(np.round(106 * ndtr(0.55 + latent)), 0, 100)
    present, stays, last = rng.random((n, 3)) > 0.1, np.ones(n, dtype=bool), np.full(n, 70.0)
    for k in (1, 2):
        last = np.where(present[:, k - 1], scores[:, k - 1], last)
        stays &= rng.random(n) < expit(np.where(arm, -0.3 + 0.035 * last, 1.5 + 0.02 * last))
        present[:, k] &= stays
    return death, scores, present


def _complete_ratio(whole: pd.DataFrame) -> float:
    """Ranks alone give it: by the time of death, and among survivors by the score."""
    rank = np.where(whole["died"], whole["time"], HORIZON + whole["y12"].rank())
    treated, control = rank[whole["arm"] == 1], np.sort(rank[whole["arm"] == 0])
    losses = len(control) - np.searchsorted(control, treated, "right")
    return float(np.searchsorted(control, treated).sum() / losses.sum())


@dataclass(frozen=True)
class ReferenceTrial:
    """Normal scores alone, where those who leave really do what `assume` says. A third leave, at random."""

    assume: str
    n: int = 600

    MEANS = np.array([[0.0, 0.0, 0.0], [0.2, 0.35, 0.45]])  # control's and treatment's
    COVARIANCE = 0.7 ** np.abs(np.subtract.outer(range(3), range(3)))
    LAST_VISIT = (1 / 6, 1 / 6, 2 / 3)  # the shares whose last is the first, second and third

    def describe(self) -> dict[str, Any]:
        return {"assume": self.assume, "n": self.n}

    def final_means(self) -> Floats:
        """A treated subject's mean at the third visit, by their last visit.
        In an autoregression, copy reference keeps the effect at the last visit, times the correlation with it."""
        kept = self.COVARIANCE[2, :2] * self.MEANS[1, :2] if self.assume == "copy_reference" else np.zeros(2)
        return np.r_[kept, self.MEANS[1, 2]]

    def population_win_ratio(self) -> float:
        wins = self.LAST_VISIT @ ndtr(self.final_means() / np.sqrt(2))
        return float(wins / (1 - wins))

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        arm, last = np.arange(self.n) % 2, rng.choice(3, self.n, p=self.LAST_VISIT)
        noise = rng.multivariate_normal(np.zeros(3), self.COVARIANCE, self.n)
        scores = np.where(np.arange(3) <= last[:, None], self.MEANS[arm] + noise, np.nan)
        frame = pd.DataFrame(scores, columns=list(VISITS)).assign(arm=arm, reason=np.where(last < 2, "withdrew", ""))
        trial = bp.Trial(
            frame, arm="arm", treatment=1, control=0, layers=[bp.Continuous("score", visits=VISITS, better="higher")],
            horizon=HORIZON, reason="reason", after_leaving=[bp.AfterLeaving(self.assume)],
        )  # fmt: skip
        whole = frame.assign(died=False, time=HORIZON, y12=noise[:, 2] + arm * self.final_means()[last])
        return trial, _complete_ratio(whole)
