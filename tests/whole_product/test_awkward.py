"""Awkward trials give a sound answer, or a message that names the cause."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from trials import DEATH, QUICK, random_frame, shares, trial_of

import bayes_pwr as bp

METHODS = {
    "bayes": partial(bp.fit, **QUICK),
    "bayes, piecewise": partial(bp.fit, model=bp.Piecewise(), **QUICK),
    "weibull": partial(bp.plugin, bootstrap=25),
    "piecewise": partial(bp.plugin, model=bp.Piecewise(cuts=[0.3, 5]), bootstrap=25),
    "cox": partial(bp.plugin, model=bp.Cox(), bootstrap=25),
}
BASE = random_frame(5, n=80, coarsened=0.3)
CASES = {
    "no events in a layer": (BASE.assign(d2=BASE["d2"] * 0), {}, "no events by the horizon in either arm"),
    "no events in an arm": (
        BASE.assign(d1=BASE["d1"] * (1 - BASE["arm"])),
        {},
        "no events by the horizon in the treatment arm",
    ),
    "one event": (
        BASE.assign(d1=(BASE.index == BASE["t1"].idxmax()) * 1),
        {"horizon": 2, "covariates": ["x", "site"]},
        "Sparse data",
    ),
    "one subject in an arm": (
        BASE[(BASE["arm"] == 0) | (BASE.index == BASE.query("arm == 1 and d1 == 1 and 0.4 < t1 < 1").index[0])],
        {},
        "treatment arm has only 1 subject",
    ),
    "a constant covariate": (
        BASE.assign(k=0.1),
        {"covariates": ["k", "x"]},
        "'k' left out.*constant or collinear",
    ),
    "a constant factor": (
        BASE.assign(k="a"),
        {"covariates": ["k", "x"]},
        "'k' left out.*constant or collinear",
    ),
    "a collinear covariate": (
        BASE.assign(k=2 * BASE["x"] - BASE["arm"]),
        {"covariates": ["x", "k"]},
        "'k' left out",
    ),
    "a horizon past follow-up": (BASE, {"horizon": 30}, "past all follow-up.*extrapolation"),
}


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.long] if name == "bayes, piecewise" else []) for name in METHODS]
)
@pytest.mark.parametrize("case", CASES)
def test_a_sound_answer_with_a_warning(case, method):
    frame, options, message = CASES[case]
    with pytest.warns(bp.AnalysisWarning) as caught:
        result = METHODS[method](trial_of(frame, **options))
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    assert 0 < result.win_ratio < np.inf
    assert (shares(result) >= 0).all() and shares(result).sum() <= 1.05  # medians need not add up exactly
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("case", ["a constant covariate", "a constant factor", "a collinear covariate"])
def test_a_redundant_covariate_changes_nothing(case):
    frame, options, _ = CASES[case]
    with_it, without = (bp.plugin(trial_of(frame, **o), bootstrap=0) for o in (options, {"covariates": ["x"]}))
    assert with_it.win_ratio == pytest.approx(without.win_ratio, rel=1e-9)


def test_events_at_time_zero_and_at_the_horizon():
    # By hand. Treated: an event at 0 loses to both controls' and ties with the third; an event at the
    # horizon beats two and loses to the one censored there.
    frame = pd.DataFrame({"arm": [1, 1, 0, 0, 0], "t1": [0, 1, 0, 0.5, 1], "d1": [1, 1, 1, 1, 0]})
    for method in (bp.classical, partial(bp.plugin, bootstrap=0)):
        np.testing.assert_allclose(shares(method(trial_of(frame, [DEATH]))), [[2 / 6], [3 / 6]])


@pytest.mark.parametrize("method", METHODS)
def test_a_layer_missing_for_everybody(method):
    trial = trial_of(BASE.assign(t2=np.nan, d2=np.nan))
    with pytest.raises(bp.InputError, match="'admission' is missing for everybody"):
        METHODS[method](trial)
    assert any("missing for everybody" in warning for warning in bp.classical(trial).warnings)
    one_arm = BASE.copy()
    one_arm.loc[one_arm["arm"] == 1, ["t2", "d2"]] = np.nan
    with pytest.raises(bp.InputError, match="missing for everybody in the treatment arm"):
        METHODS[method](trial_of(one_arm))


@pytest.mark.parametrize("method", ["weibull", "piecewise", "cox"])
def test_no_losses_give_infinity(method):
    """Treatment has no events and is never censored before a control's event, in the limit of the fit."""
    frame = pd.DataFrame(
        {"arm": [1] * 4 + [0] * 4, "t1": [2, 2, 2, 0.5, 0.2, 0.6, 0.9, 2], "d1": [0, 0, 0, 0, 1, 1, 1, 0]}
    )
    result = METHODS[method](trial_of(frame, [DEATH]))
    assert result.to_dict()["win_ratio"]["estimate"] == "inf"
    np.testing.assert_allclose(shares(result), [[0.75], [0]], atol=1e-8)
    assert any("separated" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", [bp.classical, bp.plugin, bp.fit])
def test_no_decided_pair_is_refused(method):
    with pytest.raises(bp.InputError, match="0/0"):
        method(trial_of(pd.DataFrame({"arm": [1, 0] * 5, "t1": 2, "d1": 0}), [DEATH]))


def test_a_score_below_a_layer_in_which_everybody_has_the_event():
    layers = [
        bp.TimeToEvent("recovery", time="t", status="d", better="earlier"),
        bp.Continuous("y", column="y", better="higher"),
    ]
    frame = BASE.assign(t=BASE.index % 3 / 3, d=1, y=BASE["x"].mask(BASE.index % 5 == 0))
    result = bp.plugin(trial_of(frame, layers), bootstrap=0)
    assert any("fitted on everybody with a value" in warning for warning in result.warnings)
    assert shares(result).sum() == pytest.approx(1)


def test_only_the_classical_method_runs_without_a_horizon():
    trial = trial_of(BASE, horizon=None)
    assert bp.classical(trial).to_dict()["horizon"] is None
    for method in (bp.fit, bp.plugin, bp.ipcw, bp.imputation):
        with pytest.raises(bp.InputError, match="needs a `horizon`"):
            method(trial)


def test_a_refusal_names_a_method_that_can():
    score = bp.Continuous("score", column="score", better="higher")
    with pytest.raises(bp.UnsupportedError, match=r"cox model has no posterior.*plugin"):
        bp.fit(trial_of(BASE), model=bp.Cox())
    for method in (bp.ipcw, bp.imputation):
        with pytest.raises(bp.UnsupportedError, match=f"{method.__name__}.*'score'.*bayes"):
            method(trial_of(BASE, [DEATH, score]))
    with pytest.raises(bp.InputError, match="continuous layer and cannot take weibull"):
        bp.fit(trial_of(BASE, [DEATH, score]), model={"score": bp.Weibull()})
