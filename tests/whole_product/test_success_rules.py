"""Rules on any measure and layer, with further conditions: in analyses, tipping points, looks and designs."""

import html

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy import stats
from scipy.special import ndtr, ndtri
from trials import PLAN, QUICK, plan, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.simulation.null_effects import null_effects

NO_HARM = {"layer": "death", "measure": "net_benefit", "above": -0.05, "probability": 0.8}
RULE = bp.SuccessRule(measure="win_odds", above=0.8, probability=0.9, also=[NO_HARM])


def coarsened():
    return trial_of(random_frame(2, n=200, coarsened=0.3))


def two_layers(shift, n=300):
    """Complete data: a rare bad event, and then a score that is shifted by so many SDs."""
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "bad": (np.arange(n) // 2 % 5 == 0).astype(int)})
    frame["y"] = np.repeat(rng.normal(size=n // 2), 2) + shift * frame.arm
    layers = [bp.Binary("bad", column="bad", better="lower"), bp.Continuous("y", column="y", better="higher")]
    return trial_of(frame, layers)


def test_each_probability_is_a_share_of_the_draws(tmp_path):
    posterior = unchecked.fit(coarsened(), success=RULE, **QUICK)
    draws = posterior.idata.posterior
    odds = draws["win_odds"].to_numpy() > 0.8
    of_death = draws["layer_net_benefit"].sel(layer="death").to_numpy()
    verdict = posterior.success
    assert verdict["probability"] == pytest.approx(odds.mean())
    assert verdict["also"][0]["probability"] == pytest.approx((of_death > -0.05).mean())
    assert verdict["joint_probability"] == pytest.approx((odds & (of_death > -0.05)).mean())
    assert verdict["met"] == (odds.mean() > 0.9 and (of_death > -0.05).mean() > 0.8)

    bp.save(posterior, tmp_path / "saved")
    loaded = bp.load(tmp_path / "saved")
    assert loaded.success == verdict
    assert loaded.probability(0.8, measure="win_odds", also=[NO_HARM]) == pytest.approx(verdict["joint_probability"])
    assert loaded.probability(measure="net_benefit") == pytest.approx(loaded.probability())
    ratio = draws["layer_win_ratio"].sel(layer="admission").to_numpy()
    assert loaded.probability(1.1, layer="admission") == pytest.approx((ratio > 1.1).mean())
    assert loaded.probability(1.2, measure="win_odds", layer="death") == pytest.approx((of_death > 0.2 / 2.2).mean())


def test_a_further_condition_alone_can_fail_the_rule():
    rule = bp.SuccessRule(also=[{"layer": "bad", "probability": 0.9}])
    posterior = unchecked.fit(two_layers(0.8), success=rule, **QUICK)
    assert posterior.success["probability"] > 0.975
    assert not posterior.success["met"]
    hierarchies = bp.vary_hierarchy(posterior, margins={}, leave_out=["bad", "y"], orders=[])
    assert hierarchies.table["hierarchy"].tolist() == ["main analysis", "without y"]
    assert hierarchies.table["probability_also_1"].tolist() == pytest.approx([0.5, 0.5], abs=0.05)
    assert "'without bad' lacks a layer of the success rule" in "".join(hierarchies.notes)


def test_a_tipping_point_is_where_the_weakest_condition_reaches_its_probability(tmp_path):
    trial = coarsened()
    of_death = unchecked.fit(trial, **QUICK).idata.posterior["layer_net_benefit"].sel(layer="death")
    margin = round(float(of_death.quantile(0.1)), 3)
    rule = bp.SuccessRule(above=0.2, also=[NO_HARM | {"above": margin}])
    posterior = unchecked.fit(trial, success=rule, **QUICK)
    found = bp.vary_coarsening(posterior, "death", treatment=[1, 2], control=[1])
    (point,) = found.tables["tipping"]["treatment"]
    (row,) = bp.vary_coarsening(posterior, "death", treatment=[point], control=[1]).table.to_dict("records")
    assert row["probability"] > 0.975
    assert row["probability_also_1"] == pytest.approx(0.8, abs=0.015)

    priors = bp.vary_prior(posterior, historical=bp.WinRatioPrior.normal(1.2, 0.2))
    bp.save(posterior, tmp_path / "saved", sensitivity=[found, priors])
    assert bp.load(tmp_path / "saved").analyses[0].rule == rule
    report = html.unescape((tmp_path / "saved" / "report.html").read_text(encoding="utf-8"))
    assert f"P(net benefit in 'death' > {margin:g}) > 0.8 is met" in report


def test_a_look_at_two_conditions_agrees_with_normal_theory():
    trial = two_layers(0.2)
    rule = bp.SuccessRule(measure="net_benefit", also=[{**NO_HARM, "layer": "bad", "above": -0.04}])
    draws = unchecked.fit(trial).idata.posterior
    net = np.array([draws["net_benefit"].to_numpy().ravel(), draws["layer_net_benefit"].to_numpy()[..., 0].ravel()])
    # With three times the subjects, the final posterior has a third of the present covariance. Its mean has the rest.
    covariance = np.cov(net)
    least = [0, -0.04] + stats.norm.ppf([0.975, 0.8]) * np.sqrt(np.diag(covariance) / 3)
    expected = stats.multivariate_normal(cov=covariance * 2 / 3).cdf(net.mean(axis=1) - least)
    look = unchecked.interim(trial, final_size=900, success=rule)
    assert look.predictive_probability == pytest.approx(expected, abs=0.03)
    assert look.to_dict()["interim"]["rule"] == "P(net benefit > 0) > 0.975 and P(net benefit in 'bad' > -0.04) > 0.8"


@pytest.mark.parametrize("prior", [None, bp.WinRatioPrior.normal(1.6, 0.2)])
def test_rules_that_mean_the_same_are_predicted_alike(prior):
    """A net benefit is above 0 when the win ratio is above 1, and so is the condition when it is stated twice."""
    same = [bp.SuccessRule(), bp.SuccessRule(measure="net_benefit"), bp.SuccessRule(also=[{"measure": "win_odds"}])]
    looks = [unchecked.interim(two_layers(0.2), final_size=700, success=rule, prior=prior) for rule in same]
    chances = [look.predictive_probability for look in looks]
    assert chances == pytest.approx([chances[0]] * 3, abs=0.02)


@pytest.mark.long
def test_a_design_succeeds_only_where_every_condition_does():
    design = bp.Design(
        horizon=1,
        n=100,
        layers=[{"name": "y", "type": "continuous", "better": "higher", "sd": 1, "mean_difference": 0.8}],
    )
    options = {"sizes": [100], "replicates": 30, "draws": 200, "progress": False}
    alone = bp.operating_characteristics(design, success=bp.SuccessRule(), **options)
    hard = bp.SuccessRule(also=[{"measure": "net_benefit", "above": 0.9}])
    assert alone["probability"][1] > 0.8
    assert (bp.operating_characteristics(design, success=hard, **options)["probability"] == 0).all()


SCORE_OF_A_DESIGN = {"name": "y", "type": "continuous", "better": "higher", "sd": 2}
DEATH_OF_A_DESIGN = {"name": "death", "type": "time", "terminal": True, "hazard": 0.3}


@pytest.mark.parametrize(
    ("layers", "rule", "expected"),
    [
        # Two normal scores that differ by d SDs have the chance of a win Φ(d / √2).
        ([SCORE_OF_A_DESIGN], {"above": 0.8}, 2 * np.sqrt(2) * ndtri(0.8 / 1.8)),
        (
            [SCORE_OF_A_DESIGN | {"better": "lower"}],
            {"measure": "net_benefit", "above": -0.1},
            2 * np.sqrt(2) * ndtri(0.55),
        ),
        # Under proportional hazards, the first layer's win ratio is one over its hazard ratio.
        ([DEATH_OF_A_DESIGN, SCORE_OF_A_DESIGN], {"layer": "death", "above": 0.75}, -np.log(0.75)),
        ([DEATH_OF_A_DESIGN], {"above": 1.2}, 0),
    ],
)
def test_a_designs_null_lies_at_a_non_inferiority_margin(layers, rule, expected):
    effects = null_effects(bp.Design(horizon=1, layers=layers), bp.SuccessRule(**rule))
    assert effects[0] == pytest.approx(expected, abs=0.015)


@pytest.mark.long
def test_a_designs_type_i_error_is_at_the_margin_and_its_power_without_an_effect():
    design = bp.Design(horizon=1, layers=[SCORE_OF_A_DESIGN])
    options = {"sizes": [200], "replicates": 200, "draws": 200}
    table = bp.operating_characteristics(design, success=bp.SuccessRule(above=0.6), **options).set_index("measure")
    # The log win ratio of n subjects without ties has a variance of 16 / (3 n).
    power = ndtr(-np.log(0.6) / np.sqrt(16 / 600) - 1.96)
    assert table.loc["power", "probability"] == pytest.approx(power, abs=0.07)
    assert table.loc["type_i_error", "probability"] < 0.06
    assert table["true_win_ratio"].tolist()[:2] == pytest.approx([0.6, 1], abs=0.01)

    rare = bp.Design(horizon=1, layers=[DEATH_OF_A_DESIGN | {"hazard": 1e-4}])
    with pytest.raises(bp.InputError, match="Narrow the margin"):
        bp.operating_characteristics(rare, success=bp.SuccessRule(measure="net_benefit", above=-0.5), **options)


def test_a_plan_states_the_same_rule_and_an_old_rule_keeps_its_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = '[success]\nmeasure = "net_benefit"\nalso = [{ layer = "death", above = 0.8, probability = 0.9 }]\n'
    expected = bp.SuccessRule(
        above=0, measure="net_benefit", also=[{"layer": "death", "above": 0.8, "probability": 0.9}]
    )
    assert bp.read_plan(plan(PLAN + table)).analyze().estimate.success.rule == expected
    assert repr(bp.SuccessRule()) == "SuccessRule(above=1.0, probability=0.975)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measure": "odds"}, "`measure`"),
        ({"measure": "net_benefit", "above": 1.0}, "a net benefit such as"),
        ({"also": NO_HARM}, "must be a list"),
        ({"also": [{"layers": "death"}]}, "A key of `also`"),
        ({"also": [RULE]}, "one condition"),
        ({"layer": "deaht"}, "`layer` of a success rule"),
        ({"also": [{"layer": "stroke"}]}, "`layer` of a success rule"),
    ],
)
def test_a_bad_rule_is_refused_before_anything_is_fitted(arguments, message):
    with pytest.raises(bp.InputError, match=message):
        unchecked.fit(coarsened(), success=bp.SuccessRule(**arguments))
