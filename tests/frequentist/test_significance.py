"""The classical method's tests, interval levels, and the benefit in clinical terms."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
import unchecked
from scipy import stats
from trials import HORIZON, ROOT, hf_action, pbc, random_frame, random_hierarchy, trial_of

import bayes_pwr as bp
from bayes_pwr.results.intervals import Quantity, benefit_of
from bayes_pwr.results.wording import number_needed
from bayes_pwr.saved import to_netcdf

pytestmark = pytest.mark.xdist_group("posteriors")

SCORE = bp.Continuous("score", column="score", better="higher")


def p_of(result, test="finkelstein_schoenfeld"):
    return result.to_dict()["tests"][test]["p"]


def test_the_stratified_test_on_hf_action():
    layers = [bp.TimeToEvent("death", event=1, terminal=True), bp.Count("admissions", event=2, better="lower")]
    result = bp.classical(hf_action(horizon=None, layers=layers, strata=["age60"]))
    assert p_of(result) == pytest.approx(0.023625008, abs=1e-8)  # pair by pair in R


# R: wilcox.test(column ~ trt, exact = FALSE, correct = FALSE).
@pytest.mark.parametrize(("column", "p"), [("albumin", 0.950451762388), ("stage", 0.38796030713)])
def test_on_one_score_it_is_wilcoxons(column, p):
    trial = pbc(layers=[bp.Continuous("y", column=column, better="higher")], covariates=[])
    assert p_of(bp.classical(trial)) == pytest.approx(p)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_the_literal_one_on_any_hierarchy(seed):
    frame, layers, statistic, variance = random_frame(seed, 36, 0.4), random_hierarchy(seed), 0, 0
    for _, rows in frame.groupby("site"):
        wins, losses = oracle.pair_scores(pd.concat([rows.assign(arm=1), rows.assign(arm=0)]), layers, HORIZON)
        u, n, treated = (wins - losses).sum(axis=(1, 2)), len(rows), rows["arm"].sum()
        statistic, variance = statistic + u @ rows["arm"], variance + treated * (n - treated) * (u @ u) / n / (n - 1)
    found = bp.classical(trial_of(frame, layers, strata=["site"])).tests()["statistic"]
    assert found["finkelstein_schoenfeld"] == pytest.approx(statistic / np.sqrt(variance))


@pytest.mark.parametrize("keys", [{}, {"pooling": "equal"}, {"pooling": "pairs"}, {"cluster": "unit"}])
def test_the_permutation_test_approaches_full_enumeration(keys):
    rng, sizes = np.random.default_rng(1), [1, 2, 1, 3, 1, 2, 2, 1, 1, 3, 1, 2, 1] if "cluster" in keys else [1] * 13
    unit, arms = np.repeat(np.arange(13), sizes), np.array([1, 1, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 0])
    score, site = rng.normal(size=len(unit)).round(1) + 0.7 * arms[unit], unit >= 6

    def net_benefit(treated):
        parts = [np.sign(score[treated & (site == s), None] - score[~treated & (site == s)]) for s in (False, True)]
        by = {"equal": lambda p: 1, "pairs": np.size}.get(keys.get("pooling"), lambda p: p.size / sum(p.shape))
        return np.average([part.mean() for part in parts], weights=[by(part) for part in parts])

    choices = itertools.product(itertools.combinations(range(6), 3), itertools.combinations(range(6, 13), 3))
    every = np.array([net_benefit(np.isin(unit, sum(chosen, ()))) for chosen in choices])
    exact = np.mean(np.abs(every) >= abs(net_benefit(arms[unit] == 1)) - 1e-12)
    frame = pd.DataFrame({"arm": arms[unit], "score": score, "site": site, "unit": unit})
    found, again, other = (
        bp.classical(trial_of(rows, [SCORE], strata="site", **keys), permutations=40_000, seed=seed).estimate.tests
        for rows, seed in ((frame, 1), (frame[::-1], 1), (frame, 2))
    )
    assert found.permutation.p == pytest.approx(exact, abs=4 * found.permutation.mc_error)
    assert found == again != other


def test_subjects_who_are_not_exchangeable_have_the_wald_test_alone():
    trial = pbc(weights="albumin")
    assert list(bp.classical(trial).tests().index) == ["wald"]
    with pytest.raises(bp.UnsupportedError, match="not exchangeable"):
        bp.classical(trial, permutations=99)


@pytest.mark.parametrize("keys", [{}, {"adjust": ["age"]}, {"cluster": "id"}])
def test_the_wald_p_is_where_the_interval_reaches_1(keys):
    result = bp.classical(pbc(**keys))
    assert result.at_level(1 - p_of(result, "wald")).intervals.win_ratio.lower == pytest.approx(1, abs=1e-7)


METHODS = {
    "classical": bp.classical,
    "resampled": lambda trial, **level: bp.classical(trial, bootstrap=30, **level),
    "analytic": lambda trial, **level: unchecked.plugin(trial, interval="analytic", **level),
    "ipcw": lambda trial, **level: bp.ipcw(trial, bootstrap=30, **level),
    "imputation": lambda trial, **level: bp.imputation(trial, bootstrap=10, **level),
    "bayes": lambda trial, **level: unchecked.fit(trial, draws=100, **level),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_result_at_another_level_is_the_analysis_at_that_level(method, tmp_path):
    frame = random_frame(1, 200, 0.3).assign(ward=lambda f: f.index % 50, half=lambda f: f["x"] > 0)
    trial = trial_of(frame, strata="site", subgroups="half", cluster="ward" if method == "classical" else None)
    (tmp_path / "draws.nc").write_bytes(to_netcdf(METHODS[method](trial)))
    moved, direct = bp.load(tmp_path).at_level(0.8), METHODS[method](trial, level=0.8)
    for table in ("summary", "layers", "strata", "subgroups", "benefit"):
        pd.testing.assert_frame_equal(getattr(moved, table)(), getattr(direct, table)())
    assert moved.to_dict()["level"] == 0.8 and "80% c" in moved.interpretation
    assert moved.intervals.win_ratio.upper < bp.load(tmp_path).intervals.win_ratio.upper


def test_limits_are_the_normal_and_the_draws_quantiles(pbc_posterior):
    result = bp.classical(pbc(), level=0.9)
    limits = np.exp(stats.norm(np.log(result.win_ratio), result.estimate.log_sd).interval(0.9))
    assert result.summary().loc["win_ratio", ["lower", "upper"]].tolist() == pytest.approx(limits, rel=1e-6)
    draws, found = pbc_posterior.idata["posterior"]["net_benefit"], pbc_posterior.at_level(0.5).intervals.net_benefit
    assert (found.lower, found.upper) == pytest.approx(np.quantile(draws, (0.25, 0.75)))
    extreme = pbc_posterior.at_level(0.999)
    assert "thin_tails" in extreme.remarks.warning_codes
    assert extreme.at_level(0.95).to_dict() == pbc_posterior.to_dict()


def test_a_classical_result_of_version_0_1_takes_any_level():
    loaded = bp.load(next((ROOT / "tests" / "data" / "saved_by").iterdir()) / "classical.nc")
    trial = bp.read_plan(ROOT / "tests" / "data" / "small.toml").trial()
    today = bp.classical(trial.replace(strata=["sex"]), level=0.99)
    for table in ("summary", "layers", "strata"):
        pd.testing.assert_frame_equal(getattr(loaded.at_level(0.99), table)(), getattr(today, table)(), rtol=1e-5)


@pytest.mark.parametrize("level", [95, 0, 1, "0.9", True, np.nan])
def test_a_level_is_a_share(level):
    for call in (lambda: unchecked.fit(pbc(), level=level), lambda: bp.classical(pbc()).at_level(level)):
        with pytest.raises(bp.InputError, match=r"such as 0\.9"):
            call()


def test_the_probability_of_a_better_outcome_is_mann_and_whitneys():
    frame = random_frame(1, 60).assign(score=lambda f: f["x"].round(0) + f["arm"])
    u = stats.mannwhitneyu(*(frame["score"][frame["arm"] == arm] for arm in (1, 0))).statistic
    found = bp.classical(trial_of(frame, [SCORE])).to_dict()
    assert found["probability_better"]["estimate"] == pytest.approx(u / 900)
    assert found["number_needed_to_treat"]["estimate"] == pytest.approx(1 / (2 * u / 900 - 1))


@pytest.mark.parametrize(
    ("net_benefit", "words"),
    [
        # By hand: one over the estimate and over each limit.
        ((0.10, 0.05, 0.15), "10.0 (6.7 to 20)"),
        ((0.10, -0.05, 0.25), "10.0 (benefit 4.0 to infinity to harm 20)"),
        ((-0.10, -0.25, -0.05), "10.0 for harm (4.0 to 20)"),
        ((0, -0.1, 0.1), "infinity (benefit 10.0 to infinity to harm 10.0)"),
        ((0.5, np.nan, np.nan), "2.0"),
    ],
)
def test_the_number_needed_to_treat(net_benefit, words):
    assert number_needed(benefit_of(Quantity.of(net_benefit)).number_needed_to_treat) == words
