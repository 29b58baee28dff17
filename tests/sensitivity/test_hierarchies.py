"""Sensitivity to the hierarchy, and the sentence on what changes the verdict."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import unchecked
from trials import ADMISSION, DEATH, random_frame, random_hierarchy, trial_of

import bayes_pwr as bp
from bayes_pwr.posterior import analysis
from bayes_pwr.report import all_analyses

pytestmark = pytest.mark.xdist_group("posteriors")

SCORE = bp.Continuous("score", column="x", better="higher", margin=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_each_row_is_the_analysis_with_that_hierarchy(seed, monkeypatch):
    # With equal weights and nothing unseen, every draw is the classical win ratio.
    monkeypatch.setattr(analysis.Estimand, "weights", lambda _, cohort, n, *__: np.tile(cohort.given_weights, (n, 1)))
    frame = random_frame(seed, 60)
    layers = [k for k in random_hierarchy(seed) if k.name not in ("death", "again", "score")] + [SCORE]
    layers.insert(seed % 2, bp.TimeToEvent("death", time="t1", status="d1", terminal=True))
    names, death = [layer.name for layer in layers], layers[seed % 2]

    def changed(layer, **keys):
        return [replace(k, **keys) if k is layer else k for k in layers]

    expected = [layers, changed(death, margin=0.3), changed(SCORE, margin=0), changed(SCORE, margin=1.25)]
    # A margin past the horizon leaves death out, but lets it end the other layers.
    expected += [changed(death, margin=9) if k is death else [one for one in layers if one is not k] for k in layers]
    posterior = unchecked.fit(trial_of(frame, layers, strata="site"), draws=20, pseudo_subjects=0)
    table = bp.vary_hierarchy(posterior, margins={"death": [0.3], "score": [0, 1.25]}, orders=[names[::-1]]).table
    ratios = [bp.classical(trial_of(frame, own, strata="site")).win_ratio for own in [*expected, layers[::-1]]]
    assert table["estimate"].tolist() == pytest.approx(ratios)


def test_no_model_is_sampled_again_and_the_rows_agree_with_refits(pbc_posterior, monkeypatch):
    trial, _ = pbc_posterior.source()
    with monkeypatch.context() as patch:
        patch.setattr(analysis, "sample_posterior", None)
        found = bp.vary_hierarchy(pbc_posterior)
    table = found.table.set_index("hierarchy")
    assert list(table.index) == [
        "main analysis", "death: margin 170", "transplant: margin 170", "without death", "without transplant",
        "transplant > death",
    ]  # fmt: skip
    death = pbc_posterior.intervals.layers[0].win_ratio
    assert table.loc["without transplant", ["lower", "upper"]].tolist() == pytest.approx([death.lower, death.upper])
    refit = unchecked.fit(trial.replace(layers=trial.layers[::-1]))
    assert np.log(table["estimate"]["transplant > death"] / refit.win_ratio) == pytest.approx(0, abs=0.02)
    assert any("still ends the other layers" in note for note in found.notes)


def test_a_worst_outcome_lets_only_the_last_layer_change():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"arm": np.arange(60) % 2, "PARAMCD": rng.choice(["D", "S"], 60), "AVAL0": rng.random(60)})
    layers = [bp.TimeToEvent("death", paramcd="D"), bp.Continuous("score", paramcd="S", better="higher", margin=0.1)]
    posterior = unchecked.fit(trial_of(frame, layers, layout="hce"), draws=50)
    names = ["main analysis", "death: margin 0.083", "score: no margin", "score: margin 0.2", "without score"]
    assert list(bp.vary_hierarchy(posterior).table["hierarchy"]) == [name for name in names if "death" not in name]
    with pytest.raises(bp.UnsupportedError, match="hides the others"):
        bp.vary_hierarchy(posterior, leave_out=["death"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"margins": {"deth": [1]}}, "Did you mean 'death'"),
        ({"margins": {"death": [-1]}}, "above 0"),
        ({"margins": [30]}, "maps a layer's name"),
        ({"leave_out": ["x"]}, "cannot be 'x'"),
        ({"orders": ["transplant", "death"]}, "once each"),
        ({"margins": {}, "leave_out": [], "orders": []}, "no other hierarchy"),
    ],
)
def test_a_hierarchy_that_cannot_be_is_refused(pbc_posterior, keys, words):
    with pytest.raises(bp.InputError, match=words):
        bp.vary_hierarchy(pbc_posterior, **keys)


def test_the_sentence_names_what_changes_the_verdict_with_its_unit():
    frame = random_frame(1, 200).assign(x=lambda f: f["x"] + 3 * f["arm"])
    frame = frame.assign(t1=np.where(frame.index < 20, 0.5, 2), d1=frame.index < 20, t2=0.4, d2=0)
    posterior = unchecked.fit(trial_of(frame, [DEATH, SCORE], time_unit="years"), draws=200)
    stable = bp.vary_hierarchy(posterior, margins={"death": [0.25]}, leave_out=[], orders=[])
    assert stable.table["hierarchy"][1] == "death: margin 0.25 years"
    without_change = posterior.adding(analyses=[bp.vary_pseudo_subjects(posterior)])
    assert all_analyses.sentence(without_change).endswith("that was run, which varied: pseudo-subjects.")
    result = posterior.adding(analyses=[bp.vary_hierarchy(posterior), bp.vary_prior(posterior, {})])
    causes = "changes with the hierarchy 'without score'; with a weight of 'score' below 0.1."
    assert all_analyses.sentence(result).endswith(f"is above 0.975, {causes}")
    assert all_analyses.ranges(result)[0][::3] == ["Hierarchy", "1"]


def test_a_horizon_that_changes_the_verdict_is_named():
    frame = random_frame(2, 400, decimals=3)
    posterior = unchecked.fit(trial_of(frame, [DEATH, ADMISSION], time_unit="years"), draws=200)
    horizons = bp.vary_horizon(posterior, [0.01, 1])
    assert horizons.table["met"].tolist() == [False, True]
    assert all_analyses.sentence(posterior.adding(analyses=[horizons])).endswith("with a horizon of 0.01 years.")
