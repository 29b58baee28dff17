"""Layer weights, against R and against sums over pairs."""

from dataclasses import replace

import numpy as np
import pytest
import unchecked
from hard_trials import myeloid
from scipy import stats
from trials import ADMISSION, DEATH, PLAN, QUICK, SCORE, plan, random_frame, trial_of

import bayes_pwr as bp

WEIGHTS = [(1, 0.25), (3, 1), (0, 1), (1, 0)]


def with_weights(trial, weights):
    layers = [replace(layer, weight=weight) for layer, weight in zip(trial.layers, weights, strict=True)]
    return trial.replace(layers=layers)


def by_layer(result, quantity):
    return result.layers().xs(quantity, level="quantity")["estimate"].to_numpy()


def signs_of_pairs(frame):
    """(2, subjects, subjects): 1 where the first wins in that layer and -1 where they lose, on complete data."""
    death = np.where((frame.d1 == 1) & (frame.t1 <= 1), frame.t1, 9)
    admission = np.where((frame.d2 == 1) & (frame.t2 <= 1), frame.t2, 9)
    first = np.sign(death[:, None] - death)
    return np.array([first, (first == 0) * np.sign(admission[:, None] - admission)])


def test_myeloid_matches_r():
    trial = with_weights(myeloid(horizon=1095), (1, 0.25))
    # Pair by pair in R.
    assert bp.classical(trial).intervals.win_ratio.estimate == pytest.approx(1.396666832, abs=1e-8)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_classical_estimate_its_error_and_its_test_are_those_of_weighted_pairs(weights):
    frame = random_frame(4, n=80)
    result = bp.classical(with_weights(trial_of(frame), weights))
    signs = signs_of_pairs(frame)
    treated = frame.arm.to_numpy() == 1
    across = signs[:, treated][:, :, ~treated]
    win = np.tensordot(weights, across > 0, axes=1)
    loss = np.tensordot(weights, across < 0, axes=1)
    assert result.intervals.win_ratio.estimate == pytest.approx(win.mean() / loss.mean())
    assert result.intervals.net_benefit.estimate == pytest.approx((win - loss).mean())

    def standard_error(kernel):
        return np.sqrt(sum(kernel.mean(axis=axis).var() / kernel.shape[1 - axis] for axis in (0, 1)))

    assert result.intervals.win_ratio.log_sd == pytest.approx(standard_error(win / win.mean() - loss / loss.mean()))
    scaled = (win - loss) / max(weights)
    reach = stats.norm.ppf(0.975) * standard_error(scaled) / (1 - scaled.mean() ** 2)
    assert result.intervals.net_benefit.upper == pytest.approx(
        max(weights) * np.tanh(np.arctanh(scaled.mean()) + reach)
    )

    score = np.tensordot(weights, signs, axes=1).sum(axis=1)
    variance = treated.sum() * (~treated).sum() * (score**2).sum() / (80 * 79)
    assert result.tests()["statistic"]["finkelstein_schoenfeld"] == pytest.approx(score[treated].sum() / variance**0.5)


@pytest.mark.parametrize(
    "method",
    [
        lambda trial: unchecked.plugin(trial, bootstrap=20),
        lambda trial: unchecked.plugin(trial, interval="analytic"),
        lambda trial: bp.ipcw(trial, bootstrap=0),
        bp.classical,
    ],
)
def test_weights_leave_each_layer_alone_and_change_only_their_sums(method, tmp_path):
    trial = trial_of(random_frame(2, n=150, coarsened=0.3), strata="site")
    plain = method(trial)
    weighted = method(with_weights(trial, (2, 0.5)))
    win, loss = by_layer(plain, "win"), by_layer(plain, "loss")
    assert by_layer(weighted, "win") == pytest.approx(win)
    assert by_layer(weighted, "cumulative_net_benefit") == pytest.approx(np.cumsum((win - loss) * (2, 0.5)))
    assert weighted.intervals.win_ratio.estimate == pytest.approx(win @ (2, 0.5) / (loss @ (2, 0.5)))
    assert weighted.intervals.tie.estimate == pytest.approx(plain.intervals.tie.estimate)
    assert np.isnan(weighted.intervals.win_odds.estimate)
    assert weighted.benefit()["estimate"].isna().all()
    assert "as many weighted wins" in weighted.interpretation
    assert "decided by 'death' counts 2, by 'admission' counts 0.5." in weighted.interpretation

    bp.save(weighted, tmp_path / "saved")
    again = bp.load(tmp_path / "saved").at_level(0.8).summary()
    np.testing.assert_allclose(again, weighted.at_level(0.8).summary())


def test_the_posterior_its_curves_and_its_reruns_are_weighted():
    trial = trial_of(random_frame(2, n=150, coarsened=0.3))
    posterior = unchecked.fit(with_weights(trial, (1, 0.25)), over_time=True, **QUICK)
    draws = unchecked.fit(trial, **QUICK).idata.posterior
    wins, losses = (draws[name].to_numpy() @ (1, 0.25) for name in ("layer_win", "layer_loss"))
    np.testing.assert_allclose(posterior.idata.posterior["win_ratio"], wins / losses)
    assert posterior.over_time()["estimate"]["all layers", 1.0] == pytest.approx(np.median(wins - losses))

    grid = bp.vary_coarsening(posterior, "death", treatment=[1], control=[1], search=False).table
    assert grid["estimate"][0] == pytest.approx(posterior.intervals.win_ratio.estimate)


def test_the_verdict_turns_at_the_tipping_weight():
    frame = random_frame(1, n=300)
    frame["score"] += 1.5 * frame.arm * frame["score"].std()
    frame[["t1", "d1"]] = np.repeat(frame[["t1", "d1"]].to_numpy()[::2], 2, axis=0)
    frame["score"] = frame["score"].fillna(frame["score"].mean()).mask((frame.d1 == 1) & (frame.t1 <= 1))
    trial = trial_of(frame, [DEATH, SCORE])
    posterior = unchecked.fit(trial)
    assert posterior.probability() > 0.975
    (row,) = bp.vary_hierarchy(posterior).tables["layer_weights"].to_dict("records")
    assert np.isnan(row["turns_above"])
    at_the_turn = unchecked.fit(with_weights(trial, (1, row["turns_below"])))
    assert at_the_turn.probability() == pytest.approx(0.975, abs=0.003)


def test_a_layer_that_alone_counts_is_predicted_as_a_rule_on_it_is_and_has_no_tipping_weight():
    trial = trial_of(random_frame(2, n=150))
    alone = with_weights(trial, (0, 1))
    rule = bp.SuccessRule(above=0.5)
    weighted = unchecked.interim(alone, final_size=300, success=rule, **QUICK)
    on_the_layer = unchecked.interim(trial, final_size=300, success=replace(rule, layer="admission"), **QUICK)
    assert weighted.predictive_probability == pytest.approx(on_the_layer.predictive_probability)

    posterior = unchecked.fit(alone, success=bp.SuccessRule(above=0.1), **QUICK)
    turns = bp.vary_hierarchy(posterior).tables["layer_weights"]
    assert turns[["turns_below", "turns_above"]].isna().all(axis=None)


def test_the_table_of_tipping_weights_goes_when_its_result_is_replaced(tmp_path):
    posterior = unchecked.fit(trial_of(random_frame(2, n=60)), **QUICK)
    table = tmp_path / "tables" / "sensitivity_hierarchy_layer_weights.csv"
    bp.save(posterior, tmp_path, sensitivity=[bp.vary_hierarchy(posterior)])
    assert table.exists()
    bp.save(posterior, tmp_path, overwrite=True)
    assert not table.exists()


def test_bad_weights_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for weight in (-1, np.nan, np.inf, "2"):
        with pytest.raises(bp.InputError, match="Layer 'admission': weight"):
            replace(ADMISSION, weight=weight)
    with pytest.raises(bp.InputError, match="Every layer has a `weight` of 0"):
        with_weights(trial_of(random_frame(1)), (0, 0))
    weighted = bp.read_plan(plan(PLAN.replace('name = "death"', 'name = "death"\nweight = 2'))).trial()
    assert weighted.layers[0].weight == 2
    with pytest.raises(bp.UnsupportedError, match="win odds cannot use a layer's `weight`"):
        bp.fit(weighted, success=bp.SuccessRule(measure="win_odds"))
