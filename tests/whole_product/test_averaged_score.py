"""A score that is compared on its mean over the visits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import unchecked
from trials import DEATH, QUICK, trial_of

import bayes_pwr as bp

VISITS = ["y1", "y2", "y3"]
MEAN = bp.Continuous("y", visits={"y1": 0.3, "y2": 0.6, "y3": 1}, better="higher", compare="mean")


def complete_frame(n, decimals=1):
    """The effect fades, so that the last visit alone would show none."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "t1": rng.exponential(6, n), "d1": 1})
    own = rng.normal(5, 1, n)
    frame["y0"] = np.round(own + rng.normal(0, 0.5, n), decimals)
    for name, effect in zip(VISITS, (1, 0.5, 0), strict=True):
        score = np.round(own + effect * frame.arm + rng.normal(0, 0.7, n), decimals)
        frame[name] = score.where(frame.t1 > MEAN.visits[name])
    return frame


def with_missed_visits(frame):
    """Treated subjects with a high first score miss the second visit, and some of either arm the third."""
    rng = np.random.default_rng(6)
    gap = (frame.arm == 1) & (frame.y1 > 6) & (rng.random(len(frame)) < 0.7)
    return frame.assign(y2=frame.y2.mask(gap), y3=frame.y3.mask(rng.random(len(frame)) < 0.15))


@pytest.mark.parametrize("keys", [{}, {"margin": 0.5}, {"change_from": "y0"}, {"change_from": "y0", "responder": 0.2}])
def test_it_is_a_column_of_means_with_their_ties(keys):
    frame = with_missed_visits(complete_frame(200))
    # In whole thirtieths, so that the expected ties owe nothing to floating point.
    thirtieths = np.round(10 * frame[VISITS]).sum(axis=1, skipna=False)
    thirtieths -= 3 * np.round(10 * frame.y0) * ("change_from" in keys)
    rules = {key: 30 * value for key, value in keys.items() if key != "change_from"}
    by_hand = bp.Continuous("y", column="mean", better="higher", **rules)
    expected = bp.classical(trial_of(frame.assign(mean=thirtieths), [DEATH, by_hand]))
    found = bp.classical(trial_of(frame, [DEATH, replace(MEAN, **keys)]))
    np.testing.assert_allclose(found.layers(), expected.layers(), atol=1e-12)


@pytest.mark.parametrize("history", [False, True])
def test_missed_visits_are_drawn_given_the_recorded_ones(history):
    frame = complete_frame(3000, decimals=3)
    truth = bp.classical(trial_of(frame, [DEATH, MEAN])).win_ratio
    seen = trial_of(with_missed_visits(frame), [DEATH, MEAN])
    assert bp.classical(seen).win_ratio < 0.75 * truth
    assert unchecked.plugin(seen, bootstrap=0, history=history).win_ratio == pytest.approx(truth, rel=0.03)


def test_completions_give_their_own_means():
    frame = complete_frame(120).assign(id=np.arange(120))
    seen = with_missed_visits(frame)
    # Completions must differ, so each is the hidden value and a trifle.
    copies = [seen.fillna(frame[VISITS] + 1e-4 * (k - 9.5)) for k in range(20)]
    completed = unchecked.fit(trial_of(seen, [DEATH, MEAN], id="id"), completions=copies, **QUICK)
    whole = unchecked.fit(trial_of(frame, [DEATH, MEAN]), **QUICK)
    assert completed.win_ratio == pytest.approx(whole.win_ratio, rel=0.04)


@pytest.mark.long
def test_the_curve_has_the_mean_so_far_and_a_departure_moves_each_unseen_visit():
    frame = complete_frame(300, decimals=3)
    seen = with_missed_visits(frame)
    posterior = unchecked.fit(trial_of(seen, [DEATH, MEAN]), over_time=True, **QUICK)
    first_visit = bp.classical(trial_of(frame, [DEATH, MEAN], horizon=0.3)).intervals.net_benefit.estimate
    assert posterior.over_time()["estimate"]["all layers", 0.3] == pytest.approx(first_visit, abs=0.01)

    was_hidden = seen[VISITS].isna() & frame[VISITS].notna()
    shifted = frame.assign(**(frame[VISITS] - 2 * was_hidden.mul(frame.arm, axis=0)))
    expected = bp.classical(trial_of(shifted, [DEATH, MEAN])).win_ratio
    grid = bp.vary_coarsening(posterior, "y", treatment=[-2], control=[0], search=False).table
    assert grid["estimate"][0] == pytest.approx(expected, rel=0.06)

    assert bp.vary_models(posterior).table["estimate"].tolist()[1] == pytest.approx(posterior.win_ratio, rel=0.05)
    curves = bp.predictive_check(posterior).table
    assert (curves["observed"] - curves["predicted"]).abs().max() < 0.2


def test_what_cannot_be_averaged_is_refused():
    with pytest.raises(bp.InputError, match="compare"):
        bp.Ordinal("y", visits=MEAN.visits, better="higher", compare="mean")
    with pytest.raises(bp.InputError, match="both must be means"):
        trial_of(complete_frame(40), [replace(MEAN, margin=1), replace(MEAN, name="last", compare=None)])
    with pytest.raises(bp.UnsupportedError, match="which single visits will be missed"):
        bp.interim(trial_of(complete_frame(40), [DEATH, MEAN]), final_size=80)
