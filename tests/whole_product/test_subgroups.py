"""Subgroups: on their own, shrunk, and tested for interaction."""

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy import stats
from trials import DEATH, pbc, pbc_frame, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.results.shrinkage import Shrinkage


@pytest.mark.parametrize("keys", [{}, {"strata": ["hepato"], "pooling": "pairs"}, {"weights": "albumin"}])
def test_a_subgroup_is_the_trial_of_its_subjects(keys):
    result = bp.classical(pbc(subgroups=["sex", "stage"], **keys))
    assert result.to_dict()["win_ratio"] == bp.classical(pbc(**keys)).to_dict()["win_ratio"]
    for (column, value), row in result.subgroups().iterrows():
        if (column, value) == ("stage", "1"):
            # Nobody in it has an event, which a trial of its own refuses.
            assert np.isnan(row["estimate"]) and any("stage = 1: It has too few" in w for w in result.warnings)
            continue
        alone = bp.classical(pbc(where={column: value}, covariates=[], **keys))
        assert row[["treatment", "control"]].to_dict() == alone.to_dict()["n"]
        expected = alone.summary().loc["win_ratio"]
        assert row[expected.index].tolist() == pytest.approx(expected.tolist(), rel=1e-6, nan_ok=True)


def test_two_subgroups_interaction_is_the_z_test_of_their_difference():
    result = bp.classical(pbc(subgroups="sex")).to_dict()
    (first, first_sd), (second, second_sd) = ((one["log_estimate"], one["log_sd"]) for one in result["subgroups"])
    p = 2 * stats.norm.sf(abs(first - second) / np.hypot(first_sd, second_sd))
    assert result["interactions"][0]["p"] == pytest.approx(p)


@pytest.mark.parametrize(
    ("estimates", "errors", "scale"),
    [([0.1, 0.9], [0.15, 0.4], 0.25), ([-1, 0.2, 0.3, 2], [0.3, 0.1, 0.1, 0.5], 0.1), ([0.3] * 3, [0.02] * 3, 1)],
)
def test_shrinkage_agrees_with_a_grid_over_the_mean_and_the_spread(estimates, errors, scale):
    y, s = np.array(estimates)[:, None, None], np.array(errors)[:, None, None]
    mean, spread = 0.3 + np.sinh(np.linspace(-7, 7, 1401))[:, None] / 100, np.exp(np.linspace(-11, 2, 600))
    weight = stats.norm(mean, np.hypot(s, spread)).pdf(y).prod(axis=0) * stats.halfnorm(0, scale).pdf(spread)
    weight *= np.gradient(mean, axis=0) * spread
    precision = 1 / s**2 + 1 / spread**2
    given = stats.norm((y / s**2 + mean / spread**2) / precision, precision**-0.5)
    model, tails = Shrinkage.of(np.array(estimates), np.array(errors), scale), [0.025, 0.5, 0.975]
    for k in range(len(estimates)):
        reached = [(given.cdf(point)[k] * weight).sum() / weight.sum() for point in model.quantiles(k, tails)]
        assert reached == pytest.approx(tails, abs=3e-3)
    reached = [weight[:, spread < point].sum() / weight.sum() for point in model.quantiles_of_spread(tails)]
    assert reached == pytest.approx(tails, abs=0.01)


@pytest.mark.long
def test_a_subgroups_unseen_outcomes_follow_its_own_effect():
    rng, n = np.random.default_rng(1), 1600
    arm, group = np.arange(n) % 2, np.arange(n) // 2 % 2
    death, left = rng.exponential(np.exp(arm * np.where(group, 1, -1))), rng.exponential(0.5, n)
    frame = pd.DataFrame({"arm": arm, "group": group, "t1": np.minimum(death, left), "d1": death < left})
    result = unchecked.fit(trial_of(frame, [DEATH], subgroups="group"), draws=300)
    assert result.win_ratio == unchecked.fit(trial_of(frame, [DEATH]), draws=300).win_ratio
    # Under proportional hazards the win ratio is one over the hazard ratio.
    for subgroup, truth in zip(result.estimate.subgroups, (-1, 1), strict=True):
        assert subgroup.log_estimate == pytest.approx(truth, abs=3 * subgroup.log_sd) and subgroup.log_sd < 0.2
    table = result.subgroups()
    assert (table["interaction_p"] < 1e-6).all() and table["probability"].tolist() == [0, 1]
    assert (np.abs(np.log(table["shrunk_estimate"])) < np.abs(np.log(table["estimate"]))).all()


@pytest.mark.parametrize(
    "method",
    [
        bp.classical,
        lambda t: unchecked.plugin(t, bootstrap=20),
        lambda t: unchecked.fit(t, draws=100, pseudo_subjects=0),
    ],
)
def test_awkward_subgroups_are_shown_and_warned_of(method, tmp_path):
    frame = random_frame(1, 120).assign(group=["a", "a", "b", "b", "a", "b"] * 20)
    frame.loc[[1, 3], "group"], frame.loc[[6, 8], "group"] = "treated only", None
    frame.loc[10:13, ["group", "t1", "d1", "t2", "d2"]] = [["all win", 0.1, 1, 0.1, 0], ["all win", 2, 0, 2, 0]] * 2
    result = method(trial_of(frame, subgroups="group"))
    table = result.subgroups().loc["group"]
    assert table["shrunk_estimate"].notna().to_dict() == {"a": True, "all win": False, "b": True, "treated only": False}
    assert table["estimate"]["all win"] == np.inf and result.intervals.interactions[0].df == 1
    assert {"subgroup_refused", "small_subgroup"} <= set(result.remarks.warning_codes)
    assert "Column 'group' is empty for 2 subjects, who are in none of its subgroups." in result.notes
    assert bp.plot(result, "subgroups").axes


@pytest.mark.long
def test_a_prior_on_the_covariate_that_defines_a_subgroup_does_not_stop_it():
    model = bp.Weibull(covariate_effects={"sex[T.m]": bp.Prior(median=1.5, upper=3)})
    assert unchecked.fit(pbc(subgroups="sex"), model=model, draws=100).subgroups()["estimate"].notna().all()


def test_a_subgroup_that_enrolled_too_late_to_reach_the_horizon_is_warned_of():
    frame = pbc_frame().assign(late=lambda f: f["time"] < 1500)
    (warning,) = [w for w in bp.classical(pbc(frame, subgroups="late")).warnings if "'death'" in w]
    assert warning.code == "extrapolation" and warning.startswith("Subgroup late = True")


def test_values_keep_their_order():
    frame = pbc_frame().assign(
        band=lambda f: pd.cut(f["age"], [0, 50, 99], labels=["young", "old"]), tens=lambda f: f["stage"] * 5
    )
    index = bp.classical(pbc(frame, subgroups=["band", "tens"])).subgroups().index
    assert list(index.get_level_values("value")) == ["young", "old", "5", "10", "15", "20"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"subgroups": "age"}, "values of 'age' is beyond the limit"),
        ({"subgroups": "trt"}, "is the arm"),
        ({"subgroups": "status"}, "is an outcome"),
        ({"subgroups": "sex", "where": {"sex": "f"}, "covariates": []}, "has 1 value"),
        ({"subgroups": "sex", "matched": "stage"}, "changes within a matched set"),
        ({"subgroups": "sex", "subgroup_heterogeneity": 0}, "above 0"),
    ],
)
def test_a_column_that_is_no_subgrouping_is_refused(keys, words):
    with pytest.raises(bp.InputError, match=words):
        pbc(**keys)
