"""Each arm's description."""

import json

import numpy as np
import pandas as pd
import pytest
from test_practice import lists_of_codes
from trials import ADMISSION, DEATH, pbc, random_frame, random_hierarchy, trial_of

import bayes_pwr as bp


def test_incidence_numbers_at_risk_and_rates_are_rs():
    # R: survfit(Surv(time, factor(status)) ~ trt, pbc), with transplant and death ending each other.
    layers = [bp.TimeToEvent(str(k), time="time", status="status", event=k, terminal=True) for k in (2, 1)]
    described = pbc(layers=layers).by_arm
    assert [curve.values[-1] for curve in described.curves] == pytest.approx([0.3010, 0.2912, 0.0459, 0.0422])
    assert described.curves[0].at_risk_times == (0, 500, 1000, 1500, 2000)
    assert [curve.at_risk for curve in described.curves[:2]] == [(158, 147, 129, 99, 74), (154, 140, 120, 92, 70)]
    # 45 and 43 deaths in 246,880 and 233,442 days.
    assert [(row.events, row.rate) for row in described.rates[:2]] == [(45, 0.000182), (43, 0.000184)]


def test_the_mean_count_is_ghosh_and_lins():
    # R: survfit's Nelson-Aalen steps of recurrence on placebo, times its Kaplan-Meier curve of death just before.
    assert lists_of_codes().by_arm.curves[-1].values[-1] == pytest.approx(1.8485)


def test_scores_and_grades_are_rs():
    layers = [
        bp.Ordinal("stage", column="stage", better="lower"),
        bp.Continuous("a", column="albumin", better="higher"),
    ]
    described = pbc(layers=layers, covariates=[]).by_arm
    assert [(row.mean, row.sd) for row in described.scores[2:]] == [(3.52, 0.443), (3.52, 0.396)]
    stages = [(band.label, band.treatment, band.control) for band in described.distributions[0].bands]
    assert stages == [("1", 12, 4), ("2", 35, 32), ("3", 56, 64), ("4", 55, 54)]
    assert [outcome.label for outcome in described.composite] == ["4", "3", "2", "1"]


def test_the_composite_by_hand():
    rows = [(0.5, 1, 0.2, 1, 0), (2, 0, 0.2, 1, 1), (0.6, 0, 0.2, 1, None), (2, 0, 2, 0, 0), (2, 0, 2, 0, 1)]
    rows += [(1.5, 1, 1.2, 1, 1), (0.6, 0, 0.6, 0, None)]
    frame = pd.DataFrame(rows * 2, columns=["t1", "d1", "t2", "d2", "y"]).assign(arm=[1] * 7 + [0] * 7)
    response, recovery = (
        bp.Binary("y", column="y", better="higher"),
        bp.TimeToEvent("r", time="t2", status="d2", better="earlier"),
    )
    for layers, expected in (
        ([DEATH, ADMISSION, response], [("death", 1), ("admission", 2), ("y", 1), ("y", 2), (None, 1)]),
        ([DEATH, recovery], [("death", 1), (None, 3), ("r", 2), (None, 1)]),
    ):
        assert [(one.layer, one.treatment) for one in trial_of(frame, layers).by_arm.composite] == expected


@pytest.mark.parametrize("seed", range(20))
def test_everybody_is_counted_once_and_nobodys_value_is_given(seed):
    frame = random_frame(seed, [6, 30, 200][seed % 3], 0.3, decimals=9)
    trial = trial_of(frame, random_hierarchy(seed), horizon=1.0 if seed % 2 else None)
    described = trial.by_arm
    for arm, n in trial.n.items():
        assert sum(getattr(outcome, arm) for outcome in described.composite) == n
    for one, scores in zip(
        [d for d in described.distributions if d.measure != "total"], described.scores[::2], strict=False
    ):
        assert one.layer != scores.layer or sum(band.treatment for band in one.bands) == scores.values
    text = json.dumps(described.to_dict())
    own = frame[["t1", "t2", "t3", "score"]].stack().dropna()
    assert not [value for value in own[own % 1 > 0] if f"{value:.9f}"[:7] in text]
    for curve in described.curves:
        column = {"death": 1, "admission": 2, "recovery": 3}[curve.layer]
        rows = frame[(frame["arm"] == (curve.arm == "treatment")) & (frame[f"d{column}"] == 1)]
        between = np.histogram(rows[f"t{column}"], [0, *curve.times])[0]
        assert len(between) == 1 or between.min() >= 5
