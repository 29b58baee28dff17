"""The bootstrap, the comparators, and the check on `fit_on`."""

import numpy as np
import pandas as pd
import pytest
import unchecked
from trials import DEATH, QUICK, pbc, random_frame, trial_of

import bayes_pwr as bp


@pytest.mark.long
@pytest.mark.both_pythons
def test_the_number_of_workers_changes_nothing():
    one, two = (bp.imputation(pbc(), bootstrap=60, seed=3, workers=workers) for workers in (1, 2))
    assert one.to_dict() == two.to_dict()
    assert one.to_dict() != bp.imputation(pbc(), bootstrap=60, seed=4).to_dict()


def test_intervals_are_percentiles_and_normal_on_the_log_scale():
    result = unchecked.plugin(pbc(), bootstrap=201)
    logs, report = np.sort(result.estimate.evidence.log_win_ratio), result.to_dict()["bootstrap"]
    assert list(report["percentile"].values()) == pytest.approx(np.exp(logs[[5, 195]]))
    half_width = 1.959964 * logs.std(ddof=1) * np.array([-1, 1])
    assert list(report["normal"].values()) == pytest.approx(result.win_ratio * np.exp(half_width))
    assert unchecked.plugin(pbc(), bootstrap=0).to_dict()["win_ratio"]["lower"] is None


def test_separated_resamples_are_counted_at_the_expected_rate():
    # PBC has 3 transplants among men; a resample has none with probability about exp(-3).
    report = unchecked.plugin(pbc(covariates=["sex"]), bootstrap=600, workers=1).to_dict()["bootstrap"]
    assert report["failed"] == report["undefined"] == 0
    assert report["separated"] / 600 == pytest.approx(np.exp(-3), abs=3 * np.sqrt(0.05 * 0.95 / 600))


def test_infinite_resamples_stay_in_the_percentiles():
    frame = pd.DataFrame({"arm": [1] * 10 + [0] * 10, "t1": [0.5] + [2] * 9 + [0.2] * 5 + [2] * 5, "d1": 1})
    record = bp.classical(trial_of(frame, [DEATH]), bootstrap=400).to_dict()
    assert record["win_ratio"]["upper"] == "inf"
    # The one treated death is absent from a resample with probability 0.9^10.
    assert record["bootstrap"]["infinite"] / 400 == pytest.approx(0.9**10, abs=0.07)


def test_failed_resamples_are_counted_and_explained():
    frame = random_frame(1, n=30)
    frame.loc[frame.index[3::2], ["t2", "d2"]] = np.nan
    result = unchecked.plugin(trial_of(frame), bootstrap=50)
    assert result.to_dict()["bootstrap"]["failed"] > 0
    assert any("could not be fitted" in warning and "missing for everybody" in warning for warning in result.warnings)


def test_resampling_keeps_arms_and_strata():
    frame = pd.DataFrame({"arm": [1, 0, 1, 1, 0, 0], "s": list("aabbbb"), "y": [1.0, 0, 0, 0, 1, 1]})
    result = bp.classical(
        trial_of(frame, [bp.Continuous("y", column="y", better="higher")], strata=["s"]), bootstrap=50
    )
    assert np.exp(result.estimate.evidence.log_win_ratio) == pytest.approx([0.5] * 50)  # weights 1/2 and 1


def test_every_comparator_is_classical_on_complete_data():
    trial = trial_of(random_frame(2))
    for method in (bp.ipcw, bp.imputation):
        assert method(trial, bootstrap=0).win_ratio == pytest.approx(bp.classical(trial).win_ratio)


def test_many_imputations_approach_the_plugin_when_only_the_lower_layer_is_missing():
    trial = bp.Scenario(missing=0.4).simulate()
    # One imputation's log ratio has an SD of about 0.05.
    expected = unchecked.plugin(trial, bootstrap=0).win_ratio
    assert bp.imputation(trial, imputations=400, bootstrap=0).win_ratio == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "method", [lambda t, **o: unchecked.plugin(t, bootstrap=0, **o), lambda t, **o: unchecked.fit(t, **QUICK, **o)]
)
@pytest.mark.long
def test_dependent_layers_bring_the_fit_on_warning(method):
    scenario = bp.Scenario(missing=0.5, lethality=20, n=3000)
    everybody, reached = (method(scenario.simulate(), fit_on=choice) for choice in ("all", "reached"))
    for result in (everybody, reached):
        assert any("fit_on" in warning for warning in result.warnings)
    errors = [abs(np.log(result.win_ratio / scenario.oracle_win_ratio())) for result in (everybody, reached)]
    assert errors[1] < errors[0]
    assert not any("fit_on" in warning for warning in method(pbc()).warnings)


def test_compare_puts_every_method_side_by_side():
    comparison = unchecked.compare(pbc(), bootstrap=25, **QUICK)
    assert list(comparison) == ["bayes", "plugin", "plugin_cox", "classical", "ipcw", "imputation"]
    assert comparison.summary().loc["plugin_cox", "estimate"] == pytest.approx(1.042958416)  # R, as in test_reference
    without_horizon = unchecked.compare(pbc(horizon=None))
    assert list(without_horizon) == ["classical"]
    assert "horizon" in without_horizon.refused["bayes"]
