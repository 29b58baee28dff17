"""Generators, studies, checkpoints, the Dask cluster, and operating characteristics."""

import os
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_pwr as bp
from bayes_pwr.simulation import runner
from bayes_pwr.simulation.study import STUDY_SAMPLING, _Analyst, _measures

GRID = [bp.Scenario(missing=0.3), bp.Scenario(dropout=0.3)]
STUDY = {"methods": ["classical", "ipcw"], "replicates": 300}


@pytest.fixture(scope="module")
def table():
    return bp.run_study(GRID, workers=1, **STUDY)


def test_the_papers_generator_follows_its_formulas():
    scenario = bp.Scenario(n=40_000, missing=0.3, dropout=0.4)
    frame = scenario.simulate().arguments["frame"]
    assert frame["hospital"][frame["death_time"] >= 1].isna().mean() == pytest.approx(0.3, abs=0.01)
    assert frame["hospital"][frame["death_time"] < 1].notna().all()
    columns, death, hospital = scenario._latent(40_000, np.random.default_rng(1))
    arm, x1, x2, risk = columns.values()
    first = np.exp(-np.where(risk, 0.04, 0.02) * np.exp(0.5 * x1 - 0.3 * x2 + 0.4 * risk) * death)
    eta = 0.5 * x1 - 0.3 * x2 + 0.5 * risk + arm * (-0.1 - 1.2 * risk)
    second = np.exp(-np.where(risk, 1.6, 0.1) * np.exp(eta) * hospital**0.6)
    np.testing.assert_allclose(np.cov(stats.norm.ppf([first, second])), [[1, 0.5], [0.5, 1]], atol=0.03)


def test_without_coarsening_the_oracle_is_the_classical_ratio():
    assert bp.Scenario().oracle_win_ratio(3) == pytest.approx(bp.classical(bp.Scenario().simulate(3)).win_ratio)


def test_measures_by_hand():
    values = np.full((3, 6), np.nan)
    values[:2, :3] = np.log([[1.1, 0.9, 1.8], [2.6, 1.3, 5.2]])
    measures = _measures(values, oracle=np.array([1.0, 2.0, 1.0]), truth=1.2)
    expected = {"failed": 1, "percent_bias": 20, "percent_bias_mc_error": 10, "mse": 0.185, "coverage": 0.5}
    expected |= {"rejection": 0.5, "log_width": np.log(8) / 2}
    assert {name: measures[name] for name in expected} == pytest.approx(expected)


@pytest.mark.long
def test_biases_match_an_independent_run():
    # A separate implementation of the paper's design, 2,000 replicates, rounded to whole percents.
    expected = {"classical": -18, "ipcw": -7, "imputation": 10, "plugin": 1}
    study = bp.run_study([bp.Scenario(missing=0.5, dropout=0.5)], methods=list(expected), replicates=300, workers=1)
    assert (abs(study["percent_bias"] - list(expected.values())) < 0.5 + 3 * study["percent_bias_mc_error"]).all()


def test_a_study_runs_the_shipped_posterior():
    trial = bp.Scenario(missing=0.2, dropout=0.2).simulate()
    posterior = bp.fit(trial, seed=5, **vars(STUDY_SAMPLING))
    values = _Analyst("bayes", 0, STUDY_SAMPLING)(trial, 5, 0.5)
    np.testing.assert_allclose(np.exp(values[:3]), posterior.summary().loc["win_ratio"], rtol=1e-5)


def test_workers_and_the_rest_of_the_grid_change_nothing(table):
    pd.testing.assert_frame_equal(
        bp.run_study(GRID[1:], workers=2, **STUDY), table[2:].reset_index(drop=True), check_exact=True
    )


@pytest.mark.long
def test_an_interrupted_study_resumes_to_the_identical_table(table, tmp_path, monkeypatch):
    calls, run_batch = [], runner._run_batch

    def interrupted_once(seed, task):
        calls.append(task)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run_batch(seed, task)

    monkeypatch.setattr(runner, "_run_batch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        bp.run_study(GRID, workers=1, checkpoint=tmp_path, **STUDY)
    next(tmp_path.glob("*-250-300.npy")).write_bytes(b"cut short")
    pd.testing.assert_frame_equal(bp.run_study(GRID, workers=1, checkpoint=tmp_path, **STUDY), table, check_exact=True)
    assert len(calls) == 3 + 3  # one of the four batches was kept
    with pytest.raises(bp.InputError, match="another seed"):
        bp.run_study(GRID, seed=2, checkpoint=tmp_path, **STUDY)


@pytest.mark.long
def test_a_dask_cluster_survives_a_killed_worker(table, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster:
        killed = []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                time.sleep(0.05)
                for worker in list(cluster.scheduler.workers.values()):
                    if worker.processing and not killed:
                        time.sleep(0.3)
                        killed.append(cluster.workers[worker.name].pid)
                        os.kill(killed[0], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        result = bp.run_study(GRID, scheduler=cluster.scheduler_address, checkpoint=tmp_path, **STUDY)
        killer.join()
    assert killed
    pd.testing.assert_frame_equal(result, table, check_exact=True)


def one_layer(**layer):
    return bp.Design(horizon=2, layers=[{"name": "y", **layer}])


def test_a_designs_population_ratio_matches_closed_forms():
    cases = [
        (one_layer(type="time", hazard=0.3, hazard_ratio=0.8, shape=2), 1 / 0.8),
        (one_layer(type="binary", probability=0.3, odds_ratio=1.5, better="higher"), 1.5),
        (
            one_layer(type="continuous", sd=2, mean_difference=1, margin=1, better="lower"),
            stats.norm.sf(2 / 8**0.5) / 0.5,
        ),
        (
            one_layer(type="count", rate=1, rate_ratio=0.5, frailty=0, better="lower"),
            stats.skellam(2, 1).sf(0) / stats.skellam(2, 1).cdf(-1),
        ),
    ]
    for design, expected in cases:
        assert design.population_win_ratio() == pytest.approx(expected, rel=0.012)
    with pytest.raises(bp.InputError, match="Did you mean 'hazard'"):
        one_layer(type="time", hazzard=1)
    with pytest.raises(bp.InputError, match="takes no 'odds_ratio'"):
        one_layer(type="time", hazard=1, odds_ratio=2)


@pytest.mark.long
def test_operating_characteristics_match_normal_theory():
    design = one_layer(type="continuous", sd=1, mean_difference=bp.Prior(median=0.6, lower=-0.4), better="higher")
    table = bp.operating_characteristics(design, sizes=[120], replicates=200, draws=250, workers=1).set_index("measure")
    # The Wilcoxon test's efficiency against the z-test is 3/π.
    error = np.sqrt(4 / 120 * np.pi / 3)
    expected = {
        "type_i_error": 0.025,
        "power": stats.norm.cdf(0.6 / error - 1.96),
        "assurance": stats.norm.cdf((0.6 - 1.96 * error) / np.hypot(error, 1 / 1.96)),
    }
    for measure, p in expected.items():
        assert table.loc[measure, "probability"] == pytest.approx(p, abs=3 * np.sqrt(p * (1 - p) / 200))
