"""Trials for the plans of docs/recipes.md, from no working model: one frailty drives every outcome, the treatment's
effect wanes, and patients leave sooner after an admission. Each comes with the outcomes that nobody lost."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_pwr as bp

_PAGE = (Path(__file__).parent.parent / "docs" / "recipes.md").read_text(encoding="utf-8")
_MOST = 6  # events of one kind
Files = dict[str, pd.DataFrame]
# Higher is better; the least difference that decides; each subject's value, NaN if it does not exist.
Truth = list[tuple[float, np.ndarray]]


class Course:
    """Times are in horizons."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self.rng, self.n, self.treated = rng, n, np.arange(n) % 2 == 0
        self.frailty = rng.gamma(2, 0.5, n)
        self.death = self.waits(0.25)[:, 0]
        self.admissions = self.events(1.0)
        early, late = rng.exponential(1 / 0.15, n), self.admissions[:, 0] + rng.exponential(1 / 0.8, n)
        self.last = np.minimum.reduce([self.death, early, late, rng.uniform(0.8, 2, n)])

    def waits(self, rate: float) -> np.ndarray:
        """Treatment halves the rate, until half of the horizon."""
        clock = np.cumsum(self.rng.exponential(size=(self.n, _MOST)), axis=1) / (rate * self.frailty[:, None])
        return np.where(self.treated[:, None], np.minimum(2 * clock, clock + 0.25), clock)

    def events(self, rate: float) -> np.ndarray:
        times = self.waits(rate)
        return np.where(times < self.death[:, None], times, np.inf)

    def scores(self, *times: float) -> list[np.ndarray]:
        """At baseline and at these times: whole points from 0 to 100, NaN after death."""
        own = 60 - 8 * self.frailty + self.rng.normal(0, 14, self.n)
        found = [
            own + (7 + 5 * self.treated - 4 * self.frailty) * (t > 0) + self.rng.normal(0, 9, self.n)
            for t in (0, *times)
        ]
        return [
            np.where(self.death > t, y.round().clip(0, 100), np.nan) for t, y in zip((0, *times), found, strict=True)
        ]

    def seen(self, values: np.ndarray, time: float) -> np.ndarray:
        return np.where((self.last > time) & (self.rng.random(self.n) > 0.08), values, np.nan)

    def subjects(self, treatment: Any, control: str, **columns: Any) -> pd.DataFrame:
        return pd.DataFrame({"id": range(self.n), "arm": np.where(self.treated, treatment, control), **columns})

    def rows(self, horizon: float, **kinds: np.ndarray) -> pd.DataFrame:
        parts = []
        for kind, times in kinds.items():
            owner, place = np.nonzero((times := times.reshape(self.n, -1)) <= self.last[:, None])
            parts.append(pd.DataFrame({"id": owner, "time": horizon * times[owner, place], "event": kind}))
        return pd.concat(parts, ignore_index=True)


def _until_horizon(time: np.ndarray) -> tuple[float, np.ndarray]:
    return 0, np.minimum(time, 1)


def _fewer(times: np.ndarray) -> tuple[float, np.ndarray]:
    return 0, -(times <= 1).sum(axis=1)


def _rates(c: Course) -> tuple[Files, Truth]:
    strata = {"genotype": c.rng.choice(["wild", "variant"], c.n), "nyha": c.rng.choice(["I-II", "III"], c.n)}
    subjects = c.subjects(c.rng.choice(["20 mg", "80 mg"], c.n), "placebo", last_month=30 * c.last, **strata)
    cardiac = c.rng.random(c.n) < 0.7
    deaths = {"CV death": np.where(cardiac, c.death, np.inf), "other death": np.where(cardiac, np.inf, c.death)}
    events = c.rows(30, admission=c.admissions, **deaths).rename(columns={"time": "month"})
    rate = _fewer(c.admissions)[1] / np.minimum(c.death, 1)
    return {"subjects.csv": subjects, "events.csv": events}, [_until_horizon(c.death), (0, rate)]


def _change(c: Course) -> tuple[Files, Truth]:
    base, early, late = c.scores(1 / 3, 1)
    days = {"death_day": c.death} | {f"hf_day{k + 1}": c.admissions[:, k] for k in range(_MOST)}
    days = {name: np.where(time <= c.last, 90 * time, np.nan) for name, time in days.items()}
    scores = {"kccq_0": base, "kccq_30": c.seen(early, 1 / 3), "kccq_90": c.seen(late, 1)}
    truth = [_until_horizon(c.death), _fewer(c.admissions), _until_horizon(c.admissions[:, 0]), (5, late - base)]
    return {"subjects.csv": c.subjects("drug", "placebo", last_day=90 * c.last, **days, **scores)}, truth


def _responder(c: Course) -> tuple[Files, Truth]:
    (base, early, late), surgery = c.scores(180 / 365, 1), c.events(0.1)[:, 0]
    scores = {"kccq_0": base, "kccq_180": c.seen(early, 180 / 365), "kccq_365": c.seen(late, 1)}
    confirmed = c.rows(365, death=c.death, surgery=surgery, admission=c.admissions).assign(adjudicated="Y")
    events = pd.concat([confirmed, c.rows(365, admission=c.events(0.3)).assign(adjudicated="N")])
    subjects = c.subjects("device", "medical therapy", last_day=365 * c.last, **scores)
    truth = [_until_horizon(np.minimum(c.death, surgery)), _fewer(c.admissions), (0, 1.0 * (late - base >= 15))]
    return {"subjects.csv": subjects, "events.csv": events.rename(columns={"time": "day"})}, truth


def _biomarker(c: Course) -> tuple[Files, Truth]:
    urgent, base = c.events(0.5), np.exp(c.rng.normal(7, 0.9, c.n) + 0.3 * c.frailty)
    change = 0.15 * c.frailty - 0.4 - 0.2 * c.treated + 0.4 * c.rng.standard_t(5, c.n)
    change[c.death <= 8 / 52] = np.nan
    scores = {"bnp_0": base, "bnp_8": c.seen(base * np.exp(change), 8 / 52)}
    events = c.rows(52, **{"admission": c.admissions, "urgent visit": urgent}).assign(occurred=1)
    vital = pd.DataFrame({"id": range(c.n), "time": 52 * c.last, "event": "death", "occurred": 1 * (c.death == c.last)})
    outcomes = pd.concat([vital, events]).rename(columns={"time": "week", "event": "outcome"})
    subjects = c.subjects("drug", "comparator", last_week=52 * c.last, **scores)
    truth = [_until_horizon(c.death), _fewer(c.admissions), _fewer(urgent), (np.log(1.25), -change)]
    return {"subjects.csv": subjects, "outcomes.csv": outcomes}, truth


def _kidney(c: Course) -> tuple[Files, Truth]:
    times = {"death": c.death, "dialysis": c.events(0.15)[:, 0], "decline": c.events(0.3)[:, 0]}
    slope = -2 - c.frailty + 0.8 * c.treated + 2.5 * c.rng.standard_t(6, c.n)
    happened = [time <= 1 for time in times.values()]
    value = np.select(
        happened, [3 * time for time in times.values()], np.where(c.rng.random(c.n) < 0.15, np.nan, slope)
    )
    outcomes = c.subjects("drug", "placebo", worst=np.select(happened, list(times), "slope"), value=value)
    return {"outcomes.csv": outcomes}, [*map(_until_horizon, times.values()), (0, slope)]


_MAKERS = {"rates": _rates, "change": _change, "responder": _responder, "biomarker": _biomarker, "kidney": _kidney}
RECIPES = dict(zip(_MAKERS, re.findall(r"^```toml\n(.*?)^```", _PAGE, re.M | re.S), strict=True))


@dataclass(frozen=True)
class RecipeTrial:
    name: str
    n: int = 600

    def describe(self) -> dict[str, Any]:
        return {"trial": self.name, "n": self.n}

    def write(self, folder: Path, rng: np.random.Generator) -> tuple[Path, float]:
        """The plan's path, and the win ratio that these subjects would give if nothing were lost."""
        course = Course(self.n, rng)
        files, truth = _MAKERS[self.name](course)
        for name, table in files.items():
            table.to_csv(folder / name, index=False)
        (folder / "plan.toml").write_text(RECIPES[self.name], encoding="utf-8")
        pairs = [(margin, values[course.treated, None] - values[~course.treated]) for margin, values in truth]
        return folder / "plan.toml", _win_ratio(pairs)

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        with tempfile.TemporaryDirectory() as folder:
            path, whole = self.write(Path(folder), rng)
            return bp.read_plan(path).trial(), whole

    def population_win_ratio(self) -> float:
        """From a million independent pairs, so to about 0.2%."""
        course = Course(2_000_000, np.random.default_rng(0))
        truth = _MAKERS[self.name](course)[1]
        return _win_ratio([(margin, values[course.treated] - values[~course.treated]) for margin, values in truth])


def _win_ratio(differences: Truth) -> float:
    verdict: Any = 0
    for margin, difference in differences:
        verdict = np.where((verdict == 0) & (np.abs(difference) >= margin), np.sign(difference), verdict)
    return float((verdict > 0).sum() / (verdict < 0).sum())
