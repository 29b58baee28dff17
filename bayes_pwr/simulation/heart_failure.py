"""The bundled heart failure example: a simulated trial in ADaM files. Times are days."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_pwr.arrays import Bools, Floats

_SUBJECTS = 800
_DAYS = 420
_VISITS = {"Month 4": 120, "Month 8": 240, "Month 12": 360}
_WITHDRAWALS = np.array(["ADVERSE EVENT", "LACK OF EFFICACY", "WITHDRAWAL BY SUBJECT"])


class _Courses(NamedTuple):
    health: Floats  # (subjects, days), in SDs
    admitted: Bools  # the same shape
    death: Floats  # the day; infinity if none
    left: Floats
    reason: np.ndarray


def adam_files() -> dict[str, pd.DataFrame]:
    """Entry is staggered. Those who do badly or are admitted leave more often; their vital status is traced."""
    rng = np.random.default_rng(1)
    n = _SUBJECTS
    treated = rng.permutation(n) % 2 == 1
    age = rng.normal(68, 10, n).round().clip(35, 92)
    courses = _courses(treated, (age - 68) / 10, rng)
    study_end = rng.integers(300, 700, n).clip(max=_DAYS - 1)
    vital = np.minimum(courses.death, study_end)
    last = np.minimum(np.minimum(courses.death, courses.left), study_end)
    reason = np.where(courses.left < vital, courses.reason, np.where(courses.death <= study_end, "DEATH", ""))
    ids = np.array([f"HF-{number:04d}" for number in range(1, n + 1)])
    arm = np.where(treated, "Active", "Placebo")
    adsl = pd.DataFrame({"USUBJID": ids, "TRT01P": arm, "ITTFL": "Y", "AGE": age.astype(int), "DCSREAS": reason})
    owner, day = np.nonzero(courses.admitted & (np.arange(_DAYS) <= last[:, None]))
    admission = {"PARAMCD": "HFH", "PARAM": "Heart Failure Admission (days)"}
    times = [
        {"USUBJID": ids, "PARAMCD": "DEATH", "PARAM": "Death (days)", "AVAL": vital, "CNSR": vital < courses.death},
        {"USUBJID": ids[owner], **admission, "AVAL": day, "CNSR": 0},
        {"USUBJID": ids, **admission, "AVAL": last, "CNSR": 1},
    ]
    adtte = pd.concat(map(pd.DataFrame, times)).astype({"AVAL": int, "CNSR": int})
    scores = (62 + 22 * courses.health + rng.normal(0, 7, (n, _DAYS))).round().clip(0, 100).astype(int)
    visits = []
    for visit, due in {"Baseline": 0, **_VISITS}.items():
        attends = (due <= last) & (due < courses.death) & ((rng.random(n) > 0.06) | (due == 0))
        values = {"AVISIT": visit, "AVISITN": due // 30, "AVAL": scores[:, due], "BASE": scores[:, 0]}
        visits.append(pd.DataFrame({"USUBJID": ids, "PARAMCD": "SYMPTOM", **values})[attends])
    adqs = pd.concat(visits).sort_values(["USUBJID", "AVISITN"])
    return {"adsl.csv": adsl, "adtte.csv": adtte.sort_values(["USUBJID", "PARAMCD", "AVAL", "CNSR"]), "adqs.csv": adqs}


def _courses(treated: Bools, age: Floats, rng: np.random.Generator) -> _Courses:
    """Day by day. Health drifts, and falls at an admission; treatment raises it for as long as it is taken."""
    n = len(treated)
    health = np.zeros((n, _DAYS))
    admitted = np.zeros((n, _DAYS), dtype=bool)
    death = np.full(n, np.inf)
    left = np.full(n, np.inf)
    reason = np.full(n, "", dtype=_WITHDRAWALS.dtype)
    own = 0.7 * rng.normal(size=n) - 0.15 * age
    frailty = rng.gamma(2, 0.5, n)
    health[:, 0] = own + 0.5 * rng.normal(size=n)
    for day in range(1, _DAYS):
        taking = treated & (left > day)
        before = health[:, day - 1]
        admitted[:, day] = rng.random(n) < 0.0010 * frailty * np.exp(-0.5 * before) * 0.8**taking
        pull = (own + 0.35 * taking - before) / 120
        health[:, day] = before + pull + 0.065 * rng.normal(size=n) - 0.4 * admitted[:, day]
        dies = rng.random(n) < 0.0002 * np.sqrt(frailty) * np.exp(0.3 * age - 0.6 * before)
        death[dies & np.isinf(death)] = day
        last_visit = health[:, (day - 1) // 120 * 120]
        hazards = np.column_stack([np.where(treated, 16, 6), 40 * expit(-1 - 2 * last_visit), np.full(n, 8)]) * 1e-5
        leaves = (rng.random(hazards.shape) < hazards) & np.isinf(left)[:, None]
        left[leaves.any(axis=1)] = day
        reason[leaves.any(axis=1)] = _WITHDRAWALS[leaves.argmax(axis=1)][leaves.any(axis=1)]
    return _Courses(health, admitted, death, left, reason)
