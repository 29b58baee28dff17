"""Designs with accrual, looks and external controls, and the search, against normal theory."""

import numpy as np
import pytest
from scipy import stats

import bayes_pwr as bp
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.search import least_threshold

Z = stats.norm.ppf(0.975)
SCORE = {"name": "y", "type": "continuous", "better": "higher", "sd": 1, "mean_difference": 0.45}
# A score is due at once, so every look has complete data.
AT_ONCE = {"horizon": 1e-3, "layers": [SCORE]}
# Wilcoxon's efficiency under normal errors is 3 / pi.
PER_ROOT_SUBJECT = 0.45 / 2 * np.sqrt(3 / np.pi)


def assert_near(row, name, expected, error="", slack=0.0):
    assert row[name] == pytest.approx(expected, abs=3.5 * row[error or f"{name}_mc_error"] + slack)


def test_entries_are_a_poisson_process_with_balanced_arms():
    design = bp.Design(horizon=12, n=6000, accrual=50, allocation=2 / 3, min_follow_up=3, layers=[SCORE])
    trial = design.simulate()
    subjects = trial.arguments["subjects"].sort_values("entry")
    assert stats.kstest(np.diff(subjects["entry"]), stats.expon(scale=1 / 50).cdf).pvalue > 0.001
    assert np.abs(np.cumsum(subjects["arm"] == "treatment") - np.arange(1, 6001) * 2 / 3).max() < 2
    late = (subjects["entry"] > subjects["entry"].max() + 3 - 12).sum()
    assert trial.coarsening()["missing"].sum() == late


@pytest.mark.long
def test_stopping_for_futility_and_its_bias():
    design = bp.Design(accrual=0.1, **AT_ONCE)
    table = bp.operating_characteristics(design, sizes=[120], looks=[0.5], futility=0.2, replicates=300, draws=150)
    # The same rule on a Brownian motion.
    rng = np.random.default_rng(1)
    for (_, row), drift in zip(table.iloc[:2].iterrows(), (0, PER_ROOT_SUBJECT * np.sqrt(60)), strict=True):
        first, second = rng.normal(drift, 1, (2, 200_000))
        stops = stats.norm.cdf((first - Z * np.sqrt(0.5)) / np.sqrt(0.5)) < 0.2
        assert_near(row, "futility_1", stops.mean())
        assert_near(row, "probability", (~stops & (first + second > Z * np.sqrt(2))).mean(), "mc_error")
        assert_near(row, "expected_size", 120 - 60 * stops.mean())
        assert_near(row, "expected_duration", 1200 - 590 * stops.mean())
        # Under no effect the SD of the log win ratio is 4 / root(3 n).
        errors = (np.where(stops, first, (first + second) / 2) - drift) * 4 / np.sqrt(3 * 60)
        assert_near(row, "percent_bias", 100 * np.expm1(errors.mean()), slack=1)
        assert_near(row, "percent_bias_after_futility", 100 * np.expm1(errors[stops].mean()), slack=1)


@pytest.mark.long
def test_type_i_error_under_drift():
    design = bp.Design(external={"n": 200, "discount": 0.5}, **AT_ONCE)
    table = bp.operating_characteristics(design, sizes=[100], drift=[0.8], replicates=150, draws=150)
    # Control's mean is 2/3 external. The posterior's variance is 1/50 + 1/150, and the estimate's 1/50 + 100/150².
    shift, sd, spread = 2 / 3 * 0.8 * 2 * PER_ROOT_SUBJECT, np.sqrt(1 / 50 + 1 / 150), np.sqrt(1 / 50 + 100 / 150**2)
    rows = table[table["measure"] == "type_i_error"]
    assert_near(rows.iloc[1], "probability", stats.norm.cdf((shift - Z * sd) / spread), "mc_error")
    assert rows["probability"].iloc[0] < 0.05
    wins = stats.norm.cdf(0.8 * 0.45 / np.sqrt(2))
    assert list(rows["drift_win_ratio"]) == pytest.approx([1, wins / (1 - wins)], rel=0.01)


def test_the_least_threshold():
    probabilities = np.linspace(0, 1, 1001)[1:, None] - 0.00045
    assert least_threshold(np.array([0.5]), probabilities, 0.025) == 0.9746
    # At the lower threshold of this grid the looks let twice as many through.
    both = np.column_stack([np.sqrt(probabilities), np.where(np.arange(1000)[:, None] % 2, probabilities, 0)])
    assert least_threshold(np.array([0.9, 0.94]), both, 0.025) == 0.9496


@pytest.mark.long
def test_the_search_finds_pococks_threshold_and_the_size(tmp_path):
    """With complete data, stopping for expected success is stopping when the rule is met, at one threshold."""
    design, keys = bp.Design(accrual=0.1, **AT_ONCE), {"looks": [0.5], "expected_success": 0.5, "draws": 150}
    keys |= {"sizes": [60], "type_i_error": 0.1, "power": 0.6, "replicates": 200, "checkpoint": tmp_path}
    table = bp.search_design(design, **keys)
    first, second = np.random.default_rng(1).normal(size=(2, 200_000))
    bound, n = np.quantile(np.maximum(first, (first + second) / np.sqrt(2)), 0.9), table["n"][0]
    # Three errors of a quantile, and then of a power, from 200 trials.
    assert stats.norm.ppf(table["threshold"][0]) == pytest.approx(bound, abs=0.36)
    drift, used = PER_ROOT_SUBJECT * np.sqrt(n / 2), stats.norm.ppf(table["threshold"][0])
    power = (np.maximum(first + drift, (first + second + 2 * drift) / np.sqrt(2)) > used).mean()
    assert power == pytest.approx(0.6, abs=0.11)
    assert_near(table.iloc[1], "probability", power, "mc_error")
    assert list(table["target"]) == [0.1, 0.6] and bp.search_design(design, **keys).equals(table)


@pytest.mark.long
@pytest.mark.both_pythons
def test_the_command_resumes_and_ignores_the_workers(run):
    run("example", "sequential", ".")
    arguments = "simulate", "sequential.toml", "--sizes", "120", "--replicates", "2", "--draws", "50"
    first = run(*arguments, "--json", "--out", "study", "--workers", "1").json
    assert run(*arguments, "--json", "--checkpoint", "study/checkpoint", "--workers", "2").json == first
    assert {"futility_2", "expected_success_1", "expected_size", "expected_duration", "percent_bias"} <= set(
        first["rows"][0]
    )
    assert all(row["percent_bias_after_futility"] is None for row in first["rows"])
    stopping = run(*arguments, "--checkpoint", "study/checkpoint").out.split("Chance of stopping at each look")[1]
    assert "±" in stopping.split("Coverage")[0]


@pytest.mark.parametrize(
    ("flags", "trials"),
    [([], 1000), (["--power", 0.8], 2000), (["--power", 0.8, "--replicates", 1000], 1000), (["--replicates", 7], 7)],
)
def test_a_search_takes_more_trials_unless_told(flags, trials, run, monkeypatch):
    def refuse(runner, *_):
        raise bp.InputError(f"Asked for {runner.replicates} trials.")

    monkeypatch.setattr(Runner, "run", refuse)
    run("example", "sequential", ".")
    assert f"Asked for {trials} trials." in run("simulate", "sequential.toml", *flags).err


@pytest.mark.parametrize(
    ("keys", "options", "says"),
    [
        ({}, {"looks": [0.5], "futility": 0.1}, "need the design's `accrual`"),
        ({"accrual": 1}, {"looks": [0.5]}, "a bound to stop at"),
        ({}, {"futility": 0.1}, "a bound to stop at"),
        ({"accrual": 1}, {"looks": [80, 100], "futility": 0.1}, "below the final size"),
        ({}, {"drift": [0.5]}, "`external`"),
        ({"min_follow_up": 1}, {}, "needs `accrual`"),
        ({"external": {"n": 10, "discount": 2}}, {}, "discount"),
    ],
)
def test_refusals(keys, options, says):
    with pytest.raises(bp.InputError, match=says):
        bp.operating_characteristics(bp.Design(**AT_ONCE, **keys), sizes=[100], **options)
