"""The posterior: known values, its width, its parts, and its checks."""

import numpy as np
import oracle
import pytest
import unchecked
from scipy import signal
from trials import ADMISSION, DEATH, HORIZON, QUICK, hf_action, pbc, pbc_frame, random_frame, shares, trial_of

import bayes_pwr as bp
from bayes_pwr.posterior import mixing
from bayes_pwr.working_models.sampling import compat

pytestmark = pytest.mark.xdist_group("posteriors")


def assert_posterior(posterior, median, lower, upper, log_sd):
    """Within the rounding of the expected values, and three Monte Carlo errors of a difference of two runs."""
    record = posterior.to_dict()
    assert record["diagnostics"]["ok"] and record["diagnostics"]["divergences"] == 0
    error = 3 * np.sqrt(2) * log_sd / np.sqrt(4000)
    for key, value, factor in (("estimate", median, 1.25), ("lower", lower, 2.67), ("upper", upper, 2.67)):
        assert record["win_ratio"][key] == pytest.approx(value, abs=0.005 + value * factor * error)
    assert record["win_ratio"]["log_sd"] == pytest.approx(log_sd, abs=0.005 + error / np.sqrt(2))


# The expected posteriors come from a separate implementation of the same construction.
def test_pbc(pbc_posterior):
    assert_posterior(pbc_posterior, 1.04, 0.71, 1.53, 0.20)


def test_hf_action(hf_posterior):
    assert_posterior(hf_posterior, 1.31, 1.01, 1.69, 0.13)
    assert hf_posterior.probability(above=1) == pytest.approx(0.98, abs=0.005 + 3 * np.sqrt(0.02 * 0.98 / 4000))


@pytest.mark.long
@pytest.mark.both_pythons
def test_piecewise_posterior_agrees_with_its_plugin():
    posterior = unchecked.fit(pbc(), model=bp.Piecewise(cuts=[1000, 1500]))
    assert_posterior(posterior, 1.043, 0.71, 1.53, 0.20)


@pytest.mark.long
def test_hf_action_with_recurrent_events():
    death, first = hf_action().layers
    trial = hf_action(layers=[death, bp.Count("hospitalisations", event=2, better="lower"), first])
    posterior, plugin = unchecked.fit(trial), unchecked.plugin(trial, bootstrap=0)
    assert posterior.to_dict()["diagnostics"]["ok"]
    assert [model["layer"] for model in posterior.to_dict()["working_models"]] == [
        "death",
        "hospitalisations",
    ]
    np.testing.assert_allclose(shares(posterior), shares(plugin), atol=0.005)


def test_on_complete_data_the_width_is_the_u_statistic_one():
    frame = random_frame(1, n=300)
    posterior = unchecked.fit(trial_of(frame))
    record = posterior.to_dict()
    log_sd = oracle.u_statistic_log_sd(oracle.pair_scores(frame, [DEATH, ADMISSION], HORIZON))
    assert record["win_ratio"]["log_sd"] == pytest.approx(log_sd, rel=0.04)  # Monte Carlo error 1.1%
    assert np.log(record["win_ratio"]["upper"] / record["win_ratio"]["lower"]) == pytest.approx(3.92 * log_sd, rel=0.06)
    assert record["working_models"] == []
    assert posterior.variance()["share"].tolist() == [0, 0, 1]
    assert record["working_model_uncertainty"]["lower"] == record["working_model_uncertainty"]["upper"]
    assert (posterior.contributions()[["win_modelled", "loss_modelled"]] == 0).all(axis=None)


@pytest.mark.parametrize("name", ["pbc_posterior", "mixed_posterior"])
def test_layers_add_up_in_every_draw(name, request):
    posterior = request.getfixturevalue(name)
    draws = posterior.idata["posterior"]
    for total in ("win", "loss", "net_benefit"):
        np.testing.assert_allclose(draws[f"layer_{total}"].sum("layer"), draws[total], atol=1e-12)
    np.testing.assert_allclose(draws["win"] + draws["loss"] + draws["tie"], 1)
    np.testing.assert_allclose(draws["layer_decided_share"].sum("layer"), 1)
    np.testing.assert_allclose(draws["layer_cumulative_win_ratio"].isel(layer=-1), draws["win_ratio"])
    last = {name: draws[f"layer_{name}"].isel(layer=-1) for name in ("reach", "win", "loss")}
    np.testing.assert_allclose(last["reach"] - last["win"] - last["loss"], draws["tie"], atol=1e-12)
    assert posterior.probability(1.2) == pytest.approx(float((draws["win_ratio"] > 1.2).mean()), abs=1e-3)
    assert posterior.variance()["share"].sum() == pytest.approx(1)
    assert posterior.to_dict()["diagnostics"]["ok"]


def test_the_variance_parts_add_up_to_the_whole(pbc_posterior):
    total = pbc_posterior.to_dict()["win_ratio"]["log_sd"] ** 2
    assert pbc_posterior.variance()["variance"].sum() == pytest.approx(total, rel=0.15)  # 1,000 draws: 4.5% error


def test_observed_wins_in_the_first_layer_are_the_classical_ones(pbc_posterior):
    death = pbc_posterior.contributions().loc["death"]
    assert (death["win_observed"], death["loss_observed"]) == pytest.approx((0.236971889, 0.220080552))  # R
    assert death["win_observed"] + death["win_modelled"] == pytest.approx(0.27109207, abs=0.002)  # R's plug-in


def test_the_container_is_arviz_own(pbc_posterior):
    summary = compat.arviz().summary(pbc_posterior.idata, var_names=["win_ratio"])
    assert float(summary["mean"].iloc[0]) == pytest.approx(1.06, abs=0.02)
    shape = pbc_posterior.idata["working_models"]["value"].sel(parameter="death: shape")
    assert shape.shape == (4, 1000)


def test_seed_workers_row_order_and_units():
    frame = pbc_frame()
    base = unchecked.fit(pbc(), workers=1, **QUICK)
    assert unchecked.fit(pbc(frame.sample(frac=1, random_state=1)), workers=2, **QUICK).to_dict() == base.to_dict()
    in_years = pbc(frame.assign(time=frame["time"] / 365.25, bili=frame["bili"] * 17.1), horizon=2000 / 365.25)
    np.testing.assert_allclose(unchecked.fit(in_years, **QUICK).summary(), base.summary(), rtol=1e-6)
    assert unchecked.fit(pbc(), seed=2, **QUICK).win_ratio != base.win_ratio


def test_swapping_arms_inverts_the_posterior(pbc_posterior):
    swapped = unchecked.fit(pbc(treatment=2, control=1))
    assert np.log(swapped.win_ratio * pbc_posterior.win_ratio) == pytest.approx(
        0, abs=0.017
    )  # three Monte Carlo errors


def test_a_bad_fit_is_loud():
    with pytest.warns(bp.AnalysisWarning, match="BAD FIT"):
        posterior = unchecked.fit(pbc(), draws=20, tune=20)
    assert posterior.interpretation.startswith("UNRELIABLE")
    assert not posterior.to_dict()["diagnostics"]["ok"]


def test_convergence_checks_see_a_stuck_chain():
    draws = np.random.default_rng(1).normal(size=(4, 500))
    assert mixing.r_hat(draws) < 1.01
    assert mixing.r_hat(draws + np.array([[0], [0], [0], [1]])) > 1.05


@pytest.mark.parametrize("seed", range(60))
def test_r_hat_and_effective_sizes_are_arvizs(seed):
    """Autoregressions from antithetic to stuck, short or odd in length, with ties, and with chains apart."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_t(3, (rng.integers(2, 6), rng.choice([20, 21, 23, 250, 1001])))
    draws = signal.lfilter([1], [1, -rng.choice([-0.9, -0.3, 0, 0.5, 0.95, 1])], noise)
    draws = np.round(draws + rng.choice([0, 3]) * np.arange(len(draws))[:, None], rng.choice([-1, 0, 9]))
    arviz, tails = compat.arviz(), {"method": "tail", "prob": (0.05, 0.95)}
    with np.errstate(all="ignore"):
        expected = [float(arviz.rhat(draws)), float(arviz.ess(draws)), float(arviz.ess(draws, **tails))]
    found = [mixing.r_hat(draws), mixing.bulk_size(draws), mixing.tail_size(draws)]
    assert found == pytest.approx(expected, rel=1e-9, nan_ok=True)


@pytest.mark.both_pythons
def test_a_mixed_posterior_agrees_with_its_plugin_and_bootstrap(mixed_posterior):
    trial = mixed_posterior.source()[0]
    plugin = unchecked.plugin(trial, bootstrap=200, workers=1).to_dict()["win_ratio"]
    flat = mixed_posterior.to_dict()["prior"]["flat_win_ratio"]
    assert np.log(flat["estimate"] / plugin["estimate"]) == pytest.approx(0, abs=0.2 * plugin["log_sd"])
    assert flat["log_sd"] == pytest.approx(plugin["log_sd"], rel=0.18)  # the bootstrap's own error is 5%
    assert len(mixed_posterior.strata()) == 3 * 6


def test_the_standardised_estimand_has_a_closed_form_without_covariates():
    """Under proportional hazards with one layer, the win ratio is 1 / hazard ratio in every draw."""
    posterior = unchecked.fit(trial_of(random_frame(1, n=100, decimals=6), [DEATH]), estimand="standardised", **QUICK)
    effect = posterior.idata["working_models"]["value"].sel(parameter="death: log hazard ratio, treatment")
    np.testing.assert_allclose(posterior.idata["posterior"]["win_ratio"], np.exp(-effect), rtol=1e-7)
    assert posterior.contributions()["win_observed"].tolist() == [0]
