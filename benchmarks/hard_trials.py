"""Trials in which simple working models are wrong, though censoring is ignorable. Times are months.

Their generators share no code with the package's models or its designs.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_pwr as bp
from bayes_pwr.arrays import Floats

HORIZON, LAST_CONTACT = 36, 44
# The month at which the effect changes; hazard ratios of death before and after it; the same for admission.
EFFECTS = {
    "proportional": (15, (0.8, 0.8), (0.7, 0.7)),
    "frailty": (15, (0.8, 0.8), (0.6, 0.6)),
    "delayed": (15, (1.0, 0.5), (1.0, 0.5)),
    "waning": (15, (0.5, 1.3), (0.5, 1.3)),
    "surgery": (2, (6.0, 0.6), (2.0, 0.8)),
    "leave_after_admission": (15, (1.0, 1.0), (1.0, 1.0)),
}
_POPULATION = 16, 500_000
_MOST_ADMISSIONS = 40


@dataclass(frozen=True)
class HardTrial:
    """Death, then first admission, with follow-up of 12 to 44 months; or see `_leaving` and `_traced`."""

    name: str
    n: int = 1000

    def describe(self) -> dict[str, Any]:
        return {"trial": self.name, "n": self.n}

    def generate(self, rng: np.random.Generator) -> tuple[bp.Trial, float]:
        seen, whole = self.trials(self.n, rng)
        return seen, bp.plugin(whole, bootstrap=0).win_ratio

    def population_win_ratio(self) -> float:
        if self.name == "leave_after_admission":
            return 1.0
        parts, size = _POPULATION
        rngs = map(np.random.default_rng, range(parts))
        return float(np.exp(np.mean([np.log(self._complete(size, rng)) for rng in rngs])))

    def trials(self, n: int, rng: np.random.Generator) -> tuple[bp.Trial, bp.Trial]:
        """What was seen, and the same subjects with nothing hidden."""
        arm, x = np.arange(n) % 2, rng.normal(size=n)
        if self.name == "traced":
            death, admissions, end = _traced(arm, x, rng)
            return _counted(arm, x, death, admissions, *end), _counted(arm, x, death, admissions, np.inf, np.inf)
        death, admission, last = self._first_events(arm, x, rng)
        return _timed(arm, x, death, admission, last), _timed(arm, x, death, admission, LAST_CONTACT)

    def _complete(self, n: int, rng: np.random.Generator) -> float:
        """Ranks alone give the ratio: by the time of death, and among survivors by the second layer."""
        arm, x = np.arange(n) % 2, rng.normal(size=n)
        if self.name == "traced":
            death, admissions, _ = _traced(arm, x, rng)
            second = 1 / (1 + (admissions <= HORIZON).sum(axis=1))
        else:
            death, admission, _ = self._first_events(arm, x, rng)
            second = np.where(admission <= HORIZON, admission, 2 * HORIZON)
        rank = np.where(death <= HORIZON, death, HORIZON + second)
        treated, control = rank[arm == 1], np.sort(rank[arm == 0])
        return float(
            np.searchsorted(control, treated).sum() / (len(control) - np.searchsorted(control, treated, "right")).sum()
        )

    def _first_events(self, arm: np.ndarray, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        n, risk, (change, on_death, on_admission) = len(arm), np.exp(0.4 * x), EFFECTS[self.name]
        if self.name == "frailty":
            risk = risk * (rng.gamma(0.5, 2, n) + 1e-9)
        admission = _event_time(rng, 0.02 * risk, on_admission, arm, change)
        if self.name == "leave_after_admission":
            return _leaving(arm, risk, admission, rng)
        return _event_time(rng, 0.01 * risk, on_death, arm, change), admission, rng.uniform(12, LAST_CONTACT, n)


def _event_time(
    rng: np.random.Generator, rate: Floats, ratios: tuple[float, float], arm: np.ndarray, change: float
) -> Floats:
    early, late, hazard = rate * ratios[0] ** arm, rate * ratios[1] ** arm, rng.exponential(size=len(arm))
    return np.where(hazard < early * change, hazard / early, change + (hazard - early * change) / late)


def _leaving(
    arm: np.ndarray, risk: Floats, admission: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Treatment does nothing. An admission multiplies the hazard of death by 7.5; half of the treated and a tenth
    of the controls leave about a month after it."""
    death = rng.exponential(1 / (0.004 * risk))
    death = np.where(admission < death, admission + rng.exponential(1 / (0.03 * risk)), death)
    leaves = rng.random(len(arm)) < np.where(arm, 0.5, 0.1)
    return (
        death,
        admission,
        np.minimum(np.where(leaves, admission + rng.exponential(1, len(arm)), np.inf), LAST_CONTACT),
    )


def _traced(arm: np.ndarray, x: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """Death and recurrent admissions share a log-normal frailty, which no working model has. Half of the treated
    and a tenth of the controls leave about a month after their first admission, and a further tenth at any time.
    Vital status is traced to the end of the study, 24 to 44 months after entry."""
    n = len(arm)
    risk = np.exp(0.4 * x + 0.8 * rng.normal(size=n))
    death = rng.exponential(1 / (0.008 * risk * 0.85**arm))
    admissions = np.cumsum(rng.exponential(1 / (0.025 * risk * 0.75**arm), (_MOST_ADMISSIONS, n)), axis=0).T
    leaves = np.where(rng.random(n) < np.where(arm, 0.5, 0.1), admissions[:, 0] + rng.exponential(1, n), np.inf)
    leaves = np.minimum(leaves, np.where(rng.random(n) < 0.1, rng.uniform(0, HORIZON, n), np.inf))
    study_ends = rng.uniform(24, LAST_CONTACT, n)
    return death, admissions, (study_ends, np.minimum(leaves, study_ends))


def _timed(arm: np.ndarray, x: Floats, death: Floats, admission: Floats, end: Floats | float) -> bp.Trial:
    last = np.minimum(death, end)
    outcomes = {"t1": last, "d1": death <= end, "t2": np.minimum(admission, last), "d2": admission <= last}
    layers = [
        bp.TimeToEvent("death", time="t1", status="d1", terminal=True),
        bp.TimeToEvent("admission", time="t2", status="d2"),
    ]
    frame = pd.DataFrame({"arm": arm, "x": x, **outcomes})
    return bp.Trial(frame, arm="arm", treatment=1, control=0, horizon=HORIZON, covariates=["x"], layers=layers)


def _counted(
    arm: np.ndarray, x: Floats, death: Floats, admissions: Floats, traced: Floats | float, left: Floats | float
) -> bp.Trial:
    ids, traced = np.arange(len(arm)), np.minimum(traced, LAST_CONTACT)
    last = np.minimum(np.minimum(death, traced), left)
    owner, number = np.nonzero(admissions <= last[:, None])
    rows = {"id": np.r_[ids, owner], "time": np.r_[last, admissions[owner, number]]}
    events = pd.DataFrame(rows | {"event": ["end"] * len(ids) + ["admission"] * len(owner)})
    subjects = pd.DataFrame({"id": ids, "arm": arm, "x": x, "t1": np.minimum(death, traced), "d1": death <= traced})
    layers = [
        bp.TimeToEvent("death", time="t1", status="d1", terminal=True),
        bp.Count("admissions", event="admission", better="lower"),
    ]
    return bp.Trial(
        events, layout="events", id="id", time="time", status="event", subjects=subjects, arm="arm", treatment=1,
        control=0, horizon=HORIZON, covariates=["x"], layers=layers,
    )  # fmt: skip


def myeloid_frame() -> pd.DataFrame:
    """R's `myeloid`, in days. Relapse is followed for as long as survival is."""
    frame = pd.read_csv(Path(__file__).parent.parent / "tests" / "data" / "myeloid.csv")
    return frame.assign(relapsed=frame["rltime"].notna(), rltime=frame["rltime"].fillna(frame["futime"]))


def masked_after_relapse(rng: np.random.Generator) -> pd.DataFrame:
    """Half of arm B and a tenth of arm A leave after a relapse, a month later on average."""
    frame = myeloid_frame()
    leaves = frame["relapsed"] & (rng.random(len(frame)) < np.where(frame["trt"] == "B", 0.5, 0.1))
    last = np.where(leaves, frame["rltime"] + rng.exponential(30, len(frame)), np.inf)
    return frame.assign(futime=np.minimum(frame["futime"], last), death=frame["death"] * (frame["futime"] <= last))


def myeloid(frame: pd.DataFrame | None = None, **changes: Any) -> bp.Trial:
    """Death, then relapse, over three years."""
    layers = [
        bp.TimeToEvent("death", time="futime", status="death", terminal=True),
        bp.TimeToEvent("relapse", time="rltime", status="relapsed"),
    ]
    arguments = {"arm": "trt", "treatment": "B", "control": "A", "horizon": 1096, "id": "id", "layers": layers}
    return bp.Trial(myeloid_frame() if frame is None else frame, **arguments | changes)
