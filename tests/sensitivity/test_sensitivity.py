"""The sensitivity analyses."""

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy import optimize, stats
from trials import DEATH, QUICK, ROOT, pbc, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.plans.model_file import load_models
from bayes_pwr.sensitivity import coarsening
from bayes_pwr.sensitivity.loo import pointwise, stacking_weights
from bayes_pwr.working_models.sampling import sampler

pytestmark = pytest.mark.xdist_group("posteriors")

INTERVAL = ["estimate", "lower", "upper"]


def main_row(posterior):
    return pytest.approx(posterior.summary().loc["win_ratio"].tolist(), rel=1e-6)


@pytest.mark.parametrize("name", ["pbc_posterior", "mixed_posterior"])
def test_no_departure_reproduces_the_main_analysis(name, request):
    posterior = request.getfixturevalue(name)
    for model in posterior.to_dict()["working_models"]:
        none = [1] if model["model"] in ("weibull", "negative_binomial") else [0]
        table = bp.vary_coarsening(
            posterior, model["layer"], treatment=[none[0], none[0] + 2], control=none, search=False
        ).table
        assert table.loc[0, INTERVAL].tolist() == main_row(posterior)
        helps = model["layer"] in ("score", "response")
        assert (table["estimate"][1] > table["estimate"][0]) == helps


@pytest.mark.parametrize("prior", [None, bp.WinRatioPrior.sceptical(1.5)], ids=["flat", "sceptical"])
def test_a_cell_of_the_grid_is_the_posterior_under_its_two_departures(prior, monkeypatch):
    monkeypatch.setattr(coarsening, "_BLOCK", 2)
    posterior = unchecked.fit(pbc(strata=["sex"], covariates=["age"]), prior=prior, **QUICK)
    _, analysis = posterior.source()
    table = bp.vary_coarsening(posterior, "death", treatment=[0.5, 2, 3], control=[2, 3], search=False).table
    assert len(table) == 6
    for row in table.itertuples():
        shift = np.log(np.where(analysis.cohort.treated, row.treatment, row.control))
        alone = analysis.assuming(analysis.cohort.shifted(0, shift)).weigh()
        assert row.estimate == pytest.approx(np.exp(np.median(alone.log_ratio[alone.resample()])), rel=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("history", [False, True])
def test_arms_that_are_redrawn_apart_give_the_posterior_of_the_whole_trial_redrawn(history):
    """Most of both lower layers is unseen, so shared random numbers would show in the SD. The tolerances are four
    errors of the difference of two means, and of two SDs, from 4,000 independent draws."""
    count = bp.Count("count", column="count", exposure="exposure", better="lower")
    frame = random_frame(3, n=200, coarsened=0.9, decimals=3)
    posterior = unchecked.fit(
        trial_of(frame, [DEATH, count, bp.Continuous("score", column="score", better="higher")]), history=history
    )
    _, analysis = posterior.source()
    grid = bp.vary_coarsening(posterior, "count", treatment=[1, 1.01, 3], control=[1, 1.02], search=False).table
    assert grid.loc[0, INTERVAL].tolist() == main_row(posterior)
    for row in grid.itertuples():
        shift = np.log(np.where(analysis.cohort.treated, row.treatment, row.control))
        logs = analysis.assuming(analysis.cohort.shifted(1, shift)).weigh().log_ratio
        assert np.log(row.estimate) == pytest.approx(np.median(logs), abs=4 * logs.std() * np.sqrt(2 / 4000))
        assert row.log_sd == pytest.approx(logs.std(), rel=4 * np.sqrt(1 / 4000))
    alone = bp.vary_coarsening(posterior, "count", treatment=[3], control=[1.02], search=False).table
    assert alone.loc[0, INTERVAL].tolist() == pytest.approx(grid.loc[5, INTERVAL].tolist(), rel=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("history", [False, True])
def test_a_departure_in_a_score_keeps_every_other_draw(history):
    frame = random_frame(3, n=120, coarsened=0.6, decimals=3)
    layers = [DEATH, bp.Continuous("score", column="score", better="higher")]
    layers.append(bp.Count("count", column="count", exposure="exposure", better="lower"))
    posterior = unchecked.fit(trial_of(frame, layers), history=history, **QUICK)
    _, analysis = posterior.source()
    grid = bp.vary_coarsening(posterior, "score", treatment=[-0.3], control=[0.2], search=False).table
    alone = analysis.assuming(analysis.cohort.shifted(1, np.where(analysis.cohort.treated, -0.3, 0.2))).weigh()
    assert grid["estimate"][0] == pytest.approx(np.exp(np.median(alone.log_ratio)), rel=1e-9)


@pytest.mark.long
def test_a_variant_samples_only_the_models_that_it_changes(pbc_posterior, monkeypatch):
    sampled, sample = [], sampler._sample
    monkeypatch.setattr(sampler, "_sample", lambda graph, *more: sampled.append(graph) or sample(graph, *more))
    model = {"transplant": bp.Weibull(shape=bp.Prior(median=1, upper=1.1))}
    table = bp.vary_models(pbc_posterior, {"other": {"model": model}}).table.set_index("variant")
    assert [graph.training.endpoint_data.name for graph in sampled] == ["transplant"]
    assert table.loc["other", INTERVAL].tolist() == main_row(unchecked.fit(pbc(), model=model))


def departed(kind, n=6000):
    """Treated subjects whose outcome is unseen fare worse than the model expects; and the same trial in full."""
    rng, arm = np.random.default_rng(1), np.arange(n) % 2
    unseen = rng.random(n) < 0.4
    if kind == "score":
        y = 0.3 * arm + rng.normal(size=n) - 0.8 * arm * unseen
        layers, full = [bp.Continuous("y", column="y", better="higher")], pd.DataFrame({"arm": arm, "y": y})
        return trial_of(full.assign(y=full["y"].mask(unseen)), layers), trial_of(full, layers)
    leaves = np.where(unseen, rng.random(n) / 2 if kind == "censored" else 0, np.inf)
    time = rng.exponential(np.exp(0.3 * arm))
    later = (time > leaves) & (arm == 1)
    time[later] = leaves[later] + (time - leaves)[later] / 3
    seen = pd.DataFrame({"arm": arm, "t1": np.minimum(time, leaves), "d1": (time <= leaves) * 1.0})
    seen.loc[leaves == 0, ["t1", "d1"]] = np.nan
    return trial_of(seen, [DEATH]), trial_of(pd.DataFrame({"arm": arm, "t1": time, "d1": 1}), [DEATH])


@pytest.mark.parametrize(("kind", "none", "true"), [("censored", 1, 3), ("missing", 1, 3), ("score", 0, -0.8)])
@pytest.mark.long
@pytest.mark.both_pythons
def test_the_true_departure_removes_the_bias(kind, none, true):
    seen, full = departed(kind)
    posterior = unchecked.fit(seen, draws=100)
    applies_to = "missing" if kind == "score" else kind
    table = bp.vary_coarsening(
        posterior, treatment=[none, true], control=[none], applies_to=applies_to, search=False
    ).table
    errors = np.log(table.set_index("treatment")["estimate"] / bp.classical(full).win_ratio)
    unseen_sd = np.sqrt(posterior.variance()["variance"][:2].sum())
    assert errors[none] > 8 * unseen_sd
    assert abs(errors[true]) < 3 * unseen_sd


def test_the_tipping_departure_sits_on_the_rule():
    posterior = unchecked.fit(pbc(), success=bp.SuccessRule(probability=0.5), **QUICK)
    tipping = bp.vary_coarsening(posterior, "death", control=[1]).tables["tipping"]["treatment"][0]
    there = bp.vary_coarsening(posterior, "death", treatment=[tipping], control=[1]).table
    assert there["probability"][0] == pytest.approx(0.5, abs=0.02)
    with pytest.raises(bp.InputError, match="Nothing is missing"):
        bp.vary_coarsening(posterior, applies_to="missing")


def test_the_tipping_weight_matches_the_conjugate_one(pbc_posterior):
    analysis = bp.vary_prior(pbc_posterior, historical=bp.WinRatioPrior.normal(1.3, 0.08))
    draws = pbc_posterior.estimate.evidence.log_win_ratio
    centre, error, mean, sd = draws.mean(), draws.std(), np.log([1.3, 1]), np.array([0.08, 2])
    variance = 1 / (sd**-2 + error**-2)
    above = stats.norm.sf(0, variance * (mean / sd**2 + centre / error**2), np.sqrt(variance))

    def probability(weight):
        weights = np.array([weight, 1 - weight]) * stats.norm.pdf(centre, mean, np.hypot(sd, error))
        return weights @ above / weights.sum()

    expected = optimize.brentq(lambda weight: probability(weight) - 0.975, 0, 1)
    assert analysis.tables["tipping"]["weight"][0] == pytest.approx(expected, abs=0.02)
    assert analysis.table.loc[0, INTERVAL].tolist() == main_row(pbc_posterior)
    assert analysis.tables["weights"]["probability"].is_monotonic_increasing


def test_a_refused_prior_leaves_an_empty_row(pbc_posterior):
    analysis = bp.vary_prior(pbc_posterior, {"far": bp.WinRatioPrior.normal(9, 0.05)})
    assert np.isnan(analysis.table["estimate"][1])
    assert "conflicts too strongly" in analysis.warnings[0]


def test_each_horizon_is_the_analysis_at_that_horizon(mixed_posterior):
    table = bp.vary_horizon(unchecked.fit(pbc(), **QUICK), [10, 1000, 2000]).table
    assert table.loc[1, INTERVAL].tolist() == main_row(unchecked.fit(pbc(horizon=1000), **QUICK))
    assert np.isnan(table["estimate"][0])  # before the first event
    with pytest.raises(bp.UnsupportedError, match="'count' was recorded at one horizon"):
        bp.vary_horizon(mixed_posterior)


def simulated(family, n=800):
    rng, arm = np.random.default_rng(2), np.arange(n) % 2
    hazard = rng.exponential(np.exp(0.3 * arm))
    time = {
        "weibull": 0.7 * hazard ** (1 / 2.5),
        "piecewise": np.interp(hazard, [0, 0.5, 0.55, 50], [0, 0.2, 0.7, 20]),
        "log_logistic": 0.3 * np.exp((0.3 * arm + rng.logistic(size=n)) / 2.5),
    }[family]
    leaves = rng.uniform(0.3, 4, n)
    return trial_of(pd.DataFrame({"arm": arm, "t1": np.minimum(time, leaves), "d1": time <= leaves}), [DEATH])


@pytest.mark.parametrize("family", ["weibull", "piecewise"])
@pytest.mark.long
def test_loo_prefers_the_generating_family_and_its_curves_fit(family):
    models = {"weibull": bp.Weibull(), "piecewise": bp.Piecewise(cuts=[0.2, 0.7])}
    right, (wrong,) = models.pop(family), models.values()
    misfit, fitting = (unchecked.fit(simulated(family), model=model, **QUICK) for model in (wrong, right))
    analysis = bp.vary_models(misfit, {"right": {"model": right}})
    loo = analysis.tables["loo"].set_index("variant")
    assert loo.loc["main analysis", "elpd_difference"] < -3 * loo.loc["main analysis", "difference_se"]
    assert loo.loc["right", "weight"] > 0.8
    assert analysis.table.loc[1, INTERVAL].tolist() == main_row(fitting)
    assert analysis.table["estimate"][2] == pytest.approx(fitting.win_ratio, rel=0.02)
    inside = [
        curves["observed"].between(curves["lower"], curves["upper"]).mean()
        for curves in (bp.predictive_check(posterior).table for posterior in (misfit, fitting))
    ]
    assert inside[0] < 0.75 < 0.9 < inside[1]


@pytest.mark.long
def test_the_log_logistic_example():
    (model,) = load_models(ROOT / "models" / "log_logistic.py")
    trial = simulated("log_logistic")
    posterior = unchecked.fit(trial, model=model, **QUICK)
    fit = posterior.source()[1].fits[0]
    assert np.median(fit.parameters["shape"]) == pytest.approx(2.5, abs=3 * fit.parameters["shape"].std())

    shape, level = (
        fit.parameters["shape"][0],
        fit.parameters["level"][0] + fit.training.x @ fit.parameters["beta"][0],
    )
    law, time = stats.fisk(shape, scale=np.exp(-level / shape)), fit.training.endpoint_data.value
    expected = np.where(fit.training.endpoint_data.event, law.logpdf(time), law.logsf(time))
    np.testing.assert_allclose(model.log_likelihood(fit, np.arange(800))[0], expected, atol=1e-6)

    # A drawn time's conditional distribution function, with its hazard doubled, is uniform.
    gap = posterior.source()[1].predictor.gap(trial.cohort.shifted(0, np.log(2)), 0, trial.horizon * 1e4)
    drawn = fit.select(np.zeros(50, dtype=int)).curves(gap).draw(np.random.default_rng(1))
    law = stats.fisk(shape, scale=np.exp(-level[trial.cohort.status[0].coarsened] / shape))
    assert stats.kstest(((law.sf(drawn) / law.sf(gap.start)) ** 2).ravel(), "uniform").pvalue > 0.001

    loo = bp.vary_models(posterior, {"weibull": {"model": bp.Weibull()}}).tables["loo"]
    assert loo["elpd"][0] > loo["elpd"][1] + 3 * loo["difference_se"][1]


def test_loo_matches_exact_leave_one_out_for_a_normal_model():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"arm": np.arange(101) % 2, "y": np.r_[rng.normal(size=100), np.nan]})
    fit = unchecked.fit(trial_of(frame, [bp.Continuous("y", column="y", better="higher")])).source()[1].fits[0]
    # Under a flat prior, a left-out value's predictive law is a t.
    x, y, exact = fit.training.x_with_intercept, fit.training.endpoint_data.value, 0.0
    for i in range(100):
        keep = np.arange(100) != i
        beta, squares = np.linalg.lstsq(x[keep], y[keep], rcond=None)[:2]
        scale = np.sqrt(squares[0] / 97 * (1 + x[i] @ np.linalg.solve(x[keep].T @ x[keep], x[i])))
        exact += stats.t.logpdf(y[i], 97, x[i] @ beta, scale)
    assert pointwise(fit, np.arange(100))[0].sum() == pytest.approx(exact, abs=0.3)  # in-sample is 3 higher


def test_stacking_recovers_a_mixture():
    scores = np.log([[1] * 30 + [1e-12] * 70, [1e-12] * 30 + [1] * 70, [0.1] * 100])
    np.testing.assert_allclose(stacking_weights(scores), [0.3, 0.7, 0], atol=1e-5)


def test_other_covariates_keep_each_subjects_own_values():
    frame = random_frame(1, n=80)
    trial = trial_of(frame.assign(z=-frame["x"]), covariates=["x"])
    other = trial.cohort_with(["z"])
    np.testing.assert_allclose(
        *(sign * c.endpoint_data[0].covariates.values[:, 1] for sign, c in ((1, trial.cohort), (-1, other)))
    )


@pytest.mark.long
def test_default_variants_of_a_mixed_hierarchy(mixed_posterior):
    analysis = bp.vary_models(mixed_posterior)
    families = ["piecewise", "flexible", "student_t", "flexible, history"]
    variants = ["main analysis", *families, "no covariates", "fit_on = reached", "stacked"]
    assert analysis.table["variant"].tolist() == variants
    np.testing.assert_allclose(analysis.tables["loo"].groupby("layer")["weight"].sum(), [1] * 5)
    curves = bp.predictive_check(mixed_posterior).table
    assert curves["observed"].between(curves["lower"] - 1e-9, curves["upper"] + 1e-9).mean() > 0.9
