"""Scores that are modelled visit by visit, against normal theory, quadrature and trials of other generators."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from score_trials import NAMES, VISITS, ScoreTrial
from trials import ADMISSION, DEATH, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.prediction.point import simulated
from bayes_pwr.prediction.predictor import maximum_likelihood, posterior_modes
from bayes_pwr.working_models.families.registry import assign
from bayes_pwr.working_models.sampling import compat

DRAWS, nan = 20_000, np.nan
SCORE = bp.Continuous("score", visits=VISITS, better="higher")
# Unstructured, so that no earlier visit is redundant.
COVARIANCE = np.array([[1.0, 0.6, 0.7], [0.6, 1.5, 0.8], [0.7, 0.8, 2.0]])


def normal_frame(n=400, seed=1):
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    scores = np.outer(arm, [0.8, 1.2, 1.0]) + np.arange(3) + rng.multivariate_normal(np.zeros(3), COVARIANCE, n)
    return pd.DataFrame(scores, columns=list(VISITS)).assign(arm=arm)


def with_subjects(frame, *rows):
    """The new subjects come first."""
    return pd.concat([pd.DataFrame(list(rows)), frame], ignore_index=True)


def predictor_of(trial, model=None, history=False, fitter=maximum_likelihood):
    cohort = trial.cohort
    return outcome_model(assign(cohort, model), "all", history, 1).fit(cohort, cohort.modelled, fitter)


def drawn(trial, predictor, row=0, draws=DRAWS):
    cohort = trial.cohort.take(np.flatnonzero(trial.order == row))
    return [one[:, 0] for one in predictor.complete(cohort, np.zeros(draws, int), np.random.default_rng(1)).outcomes]


def assert_mean(values, expected):
    assert np.mean(values) == pytest.approx(expected, abs=4 * np.std(values) / np.sqrt(len(values)) + 1e-9)


def moments(frame):
    """The multivariate normal's maximum likelihood on complete data: each arm's means, and one covariance."""
    means = frame.groupby("arm")[list(VISITS)].mean()
    return means.to_numpy(), np.cov((frame[list(VISITS)] - means.loc[frame["arm"]].to_numpy()).T, ddof=0)


def conditional(mean, covariance, values, target):
    seen = np.flatnonzero(~np.isnan(values))
    slope = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, target])
    return mean[target] + slope @ (values - mean)[seen], covariance[target, target] - slope @ covariance[seen, target]


def assert_normal(values, mean, variance):
    assert stats.kstest(values, stats.norm(mean, np.sqrt(variance)).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("values", "horizon"),
    [((2, 3, nan), 12), ((2, nan, nan), 12), ((nan, 4, nan), 12), ((nan, nan, nan), 12),
     ((2, nan, 1), 8), ((nan, nan, 5), 8), ((nan, 0, 3), 4)],
)  # fmt: skip
def test_an_unseen_visit_is_drawn_given_both_sides(values, horizon):
    # With 20,000 others, one more subject moves no estimate.
    frame = normal_frame(20_000)
    trial = trial_of(with_subjects(frame, dict(zip(VISITS, values, strict=True), arm=1)), [SCORE], horizon=horizon)
    means, covariance = moments(frame)
    expected = conditional(means[1], covariance, np.array(values, dtype=float), horizon // 4 - 1)
    assert_normal(drawn(trial, predictor_of(trial))[0], *expected)


@pytest.mark.long
def test_gaps_are_fitted_as_by_the_multivariate_normal_likelihood():
    frame, rng = normal_frame(3000), np.random.default_rng(2)
    frame.loc[rng.random(3000) < 0.3, "y4"] = nan
    frame.loc[rng.random(3000) < special.expit(-frame["y4"].fillna(1)), "y8"] = nan
    frame.loc[rng.random(3000) < 0.2, "y12"] = nan
    frame.loc[0, list(VISITS)] = 2, -1, nan
    patterns = [(np.array(seen), part) for seen, part in frame.groupby([frame[v].notna() for v in VISITS]) if any(seen)]

    def unpacked(point):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = point[6:]
        return point[:6].reshape(2, 3), root @ root.T

    def deviance(point):
        means, covariance = unpacked(point)
        residuals = [(seen, (part[list(VISITS)].to_numpy() - means[part["arm"]])[:, seen]) for seen, part in patterns]
        return -sum(stats.multivariate_normal(cov=covariance[np.ix_(s, s)]).logpdf(r).sum() for s, r in residuals)

    start = np.r_[moments(normal_frame())[0].ravel(), np.linalg.cholesky(COVARIANCE)[np.tril_indices(3)]]
    means, covariance = unpacked(optimize.minimize(deviance, start, options={"gtol": 0.01}).x)
    trial = trial_of(frame, [SCORE], horizon=12)
    found, (mean, variance) = (
        drawn(trial, predictor_of(trial))[0],
        conditional(means[0], covariance, np.r_[2, -1, nan], 2),
    )
    # This subject's prediction has a standard error near 0.1. Filling gaps with a typical value is 0.3 off.
    assert (found.mean(), found.var()) == pytest.approx((mean, variance), abs=0.05)


def by_normal_theory(assume, means, covariance, values):
    """The multivariate normal with the assumed joint mean of a treated subject, given what was seen."""
    left = np.arange(3) > np.flatnonzero(~np.isnan(values)).max(initial=-1)
    joint = {"jump_to_reference": np.where(left, *means), "copy_reference": means[0], "ignorable": means[1]}[assume]
    return conditional(joint, covariance, values, 2)


@pytest.mark.parametrize("assume", ["jump_to_reference", "copy_reference", "ignorable"])
@pytest.mark.parametrize("values", [(2, 3, nan), (2, nan, nan), (nan, 4, nan), (nan, nan, nan)])
@pytest.mark.parametrize("model", [None, bp.Flexible()])
def test_reference_based_scores_have_their_closed_form(assume, values, model):
    frame, values = normal_frame(20_000 if model is None else 6000), np.array(values, dtype=float)
    subject = dict(zip(VISITS, values, strict=True), arm=1, reason="left")
    trial = trial_of(
        with_subjects(frame, subject), [SCORE], horizon=12, reason="reason", after_leaving=[bp.AfterLeaving(assume)]
    )
    found, expected = drawn(trial, predictor_of(trial, model))[0], by_normal_theory(assume, *moments(frame), values)
    if model is None:
        assert_normal(found, *expected)
    else:
        # Each arm has its own estimates here, and two arms' pooled ranks are not quite normal scores. The three
        # assumptions' means lie 0.25 to 1 apart, unless nothing was seen.
        assert found.mean() == pytest.approx(expected[0], abs=0.08)


def test_a_jump_in_a_grade_keeps_only_the_distance_from_the_own_arm():
    frame = normal_frame(4000)
    frame[["y4", "y8"]] = (frame[["y4", "y8"]] > [0.4, 1.6]).astype(float)
    layer, subject = bp.Binary("b", visits={"y4": 4, "y8": 8}, better="higher"), {"arm": 1, "y4": 1}
    trial = trial_of(
        with_subjects(frame, subject), [layer], horizon=8, after_leaving=bp.AfterLeaving("jump_to_reference")
    )
    # Two binary visits saturate each arm's logistic regression.
    first, second = (
        frame.groupby("arm")["y4"].mean(),
        special.logit(frame[frame["arm"] == 0].groupby("y4")["y8"].mean()),
    )
    expected = special.expit(second[0] + (second[1] - second[0]) * (1 - first[1] + first[0]))
    assert_mean(drawn(trial, predictor_of(trial, bp.Flexible()))[0], expected)


def bounded_trial(n, **keys):
    seen, whole = ScoreTrial("ceiling").frames(n, np.random.default_rng(1))
    base = np.clip(np.round(whole["x"] * -15 + 70), 0, 100) / 10
    seen, whole = (frame.assign(base=base, **{v: frame[v] / 10 for v in VISITS}) for frame in (seen, whole))
    layers = [bp.TimeToEvent("death", time="time", status="died", terminal=True), replace(SCORE, **keys)]
    return trial_of(seen, layers, horizon=12, covariates=["x"]), whole


def test_flexible_scores_are_possible_and_tie_at_the_ceiling_as_the_hidden_ones_do():
    trial, whole = bounded_trial(8000, change_from="base")
    cohort, whole = trial.cohort, whole.iloc[trial.order]
    rows, predictor = cohort.status[1].coarsened, predictor_of(trial, bp.Flexible())
    changes = predictor.complete(cohort, np.zeros(20, int), np.random.default_rng(1)).outcomes[1]
    # A drawn change ties exactly with an equal recorded one, whatever the subtraction's round-off.
    assert len(np.unique(changes[~np.isnan(changes)])) == len(np.unique(changes[~np.isnan(changes)].round(1)))
    scores, hidden = (changes[:, rows] + whole["base"].to_numpy()[rows]).round(9), whole["y12"].to_numpy()[rows]
    assert set(scores.ravel()) <= set(whole["y12"])
    assert_mean(hidden == 10, (scores == 10).mean())
    shifted = predictor.complete(cohort.shifted(1, np.full(8000, 3.0)), np.zeros(2, int), np.random.default_rng(1))
    assert (shifted.outcomes[1] + whole["base"].to_numpy())[:, rows].max() == pytest.approx(10)


def test_a_flexible_grade_has_each_arms_own_shares():
    shares, rng = np.array([[0.1, 0.6, 0.2, 0.1], [0.4, 0.05, 0.15, 0.4]]), np.random.default_rng(1)
    frame = pd.concat(pd.DataFrame({"arm": arm, "g": rng.choice(4, 200, p=shares[arm])}) for arm in (0, 1))
    trial = trial_of(with_subjects(frame, {"arm": 0}, {"arm": 1}), [bp.Ordinal("g", column="g", better="higher")])
    predictor = predictor_of(trial, bp.Flexible())
    for arm in (0, 1):
        found = drawn(trial, predictor, arm)[0]
        for level in range(4):
            assert_mean(found == level, (frame["g"][frame["arm"] == arm] == level).mean())


def interval_log_likelihood(training, level, beta, scale):
    """Each value's interval from the pooled ranks, with SciPy alone."""
    pooled, value = np.repeat(training.ranks.values, training.ranks.counts), training.endpoint_data.value[:, None]
    low, high = stats.norm.ppf([(pooled < value).mean(axis=1), (pooled <= value).mean(axis=1)])
    law = stats.norm(level + training.x @ beta, scale)
    return training.weights @ np.log(law.cdf(high) - law.cdf(low))


def test_a_flexible_score_has_the_interval_likelihood():
    fit = predictor_of(bounded_trial(600)[0], bp.Flexible()).fits[1].parts[-1]
    training, found = fit.training, np.r_[fit.parameters["level"], fit.parameters["beta"][0], fit.parameters["scale"]]
    assert (training.weights < 1).any()

    def deviance(point):
        return -interval_log_likelihood(training, point[0], point[1:-1], point[-1])

    width = training.x.shape[1]
    start, bounds = [0] * (1 + width) + [0.8], [(-0.9, 0.9)] * (1 + width) + [(0.4, 1)]
    best = optimize.minimize(deviance, start, jac="3-point", bounds=bounds, tol=1e-14)
    np.testing.assert_allclose(found, best.x, atol=1e-4)
    assert fit.log_likelihood(np.arange(len(training.x)))[0] @ training.weights == pytest.approx(-deviance(found))
    likelihood = (model := fit.model.graph(training).build(compat.pymc())).potentials[0]
    at = model.compile_fn(model.replace_rvs_by_values([likelihood])[0], inputs=model.value_vars, mode="FAST_COMPILE")
    points = [found, found + 0.05, found - np.r_[0.1, 0, 0.1, np.zeros(width - 2), 0.05]]
    graph = [
        at({"level": p[0], "beta": np.r_[p[1:-1], np.ones(8 - width)], "log_scale": np.log(p[-1])}) for p in points
    ]
    # The graph takes a density for a narrow interval's probability.
    np.testing.assert_allclose(np.diff(graph), -np.diff([deviance(point) for point in points]), rtol=0.03)


def joint_trial(subject):
    """Death, an admission, and a score at 4 and 8, with hand-set parameters; every score's values are normal."""
    rng, n = np.random.default_rng(1), 4000
    scores = dict(
        zip(["y4", "y8"], (rng.permutation(stats.norm.ppf((np.arange(n) + 0.5) / n)) for _ in "48"), strict=True)
    )
    death, admission = rng.uniform(8.5, 20, n), rng.uniform(0, 30, n)
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "t1": death, "d1": 1, **scores})
    frame = frame.assign(t2=np.minimum(admission, death), d2=1 * (admission < death))
    layers = [DEATH, ADMISSION, bp.Continuous("score", visits={"y4": 4, "y8": 8}, better="higher")]
    trial = trial_of(with_subjects(frame, {"arm": 1} | subject), layers, horizon=10)
    chosen = {
        "death": {"beta": [0, AFTER, PER_SD], "intercept": np.log(DEATH_RATE), "shape": 1},
        "admission": {"beta": [0, 0], "intercept": np.log(ADMISSION_RATE), "shape": 1},
        "score, at 4": {"beta": [0, FALL], "intercept": 0, "scale": 1},
        "score, at 8": {"beta": [0, CARRIED, FALL], "intercept": 0, "scale": 1},
    }

    def fitter(tasks):
        fits = posterior_modes(tasks)
        named = {key: {k: np.array([v], dtype=float) for k, v in chosen[fit.name].items()} for key, fit in fits.items()}
        return {key: replace(fit, parameters=named[key], support=np.ones(1)) for key, fit in fits.items()}

    return trial, predictor_of(trial, history=True, fitter=fitter)


DEATH_RATE, ADMISSION_RATE, AFTER, PER_SD, FALL, CARRIED = 0.08, 0.15, 0.7, -0.6, -0.8, 0.5
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@pytest.mark.parametrize("dies", [False, True])
def test_an_unseen_score_is_drawn_given_later_survival_or_death(dies):
    trial, predictor = joint_trial({"t1": 9.5 if dies else 10, "d1": dies, "t2": 10 - dies / 2, "d2": 0, "y4": 1})
    hazard = DEATH_RATE * np.exp(PER_SD * (CARRIED + NODES))
    weights = WEIGHTS * (hazard * np.exp(-1.5 * hazard) if dies else np.exp(-2 * hazard))
    assert_mean(drawn(trial, predictor)[2], weights @ (CARRIED + NODES) / weights.sum())


def test_an_unseen_death_follows_the_latest_score_seen_or_drawn():
    trial, predictor = joint_trial({"t1": 5, "d1": 0, "t2": 2, "d2": 1, "y4": -1.5})
    death, _, score = drawn(trial, predictor)
    rate = DEATH_RATE * np.exp(AFTER)
    to_the_visit, later = np.exp(-3 * rate * np.exp(PER_SD * -1.5)), CARRIED * -1.5 + FALL + NODES
    assert_mean(death > 8, to_the_visit)
    assert_mean(np.isinf(death), to_the_visit * WEIGHTS @ np.exp(-2 * rate * np.exp(PER_SD * later)))
    assert (np.isnan(score) == (death <= 8)).all()


def test_an_unseen_admission_is_drawn_given_a_later_score():
    trial, predictor = joint_trial({"t1": 10, "d1": 0, "t2": 5, "d2": 0, "y4": 0, "y8": -2})

    def likelihood(admitted):
        spans = np.diff(np.clip([[5, 8], [8, 10]], admitted, None))[:, 0] * (np.exp(AFTER) - 1) + [3, 2]
        return np.exp(-DEATH_RATE * spans @ np.exp([0, PER_SD * -2])) * stats.norm.pdf(-2, FALL * (admitted <= 8))

    def mass(low, high):
        return integrate.quad(lambda t: stats.expon.pdf(t, 5, 1 / ADMISSION_RATE) * likelihood(t), low, high)[0]

    whole = mass(5, 8) + mass(8, 10) + np.exp(-5 * ADMISSION_RATE) * likelihood(11)
    assert_mean(drawn(trial, predictor)[1] <= 8, mass(5, 8) / whole)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.long
def test_flexible_scores_with_history_recover_the_hidden_trial(name):
    trial, hidden = ScoreTrial(name, 20_000).generate(np.random.default_rng(1))
    predictor = predictor_of(trial, bp.Flexible(), True, posterior_modes)
    found = np.exp(simulated(predictor, trial.cohort, 8, np.random.default_rng(1)).tally.log_win_ratio)
    # The unseen scores alone move the ratio by an SD of 0.8%.
    assert found == pytest.approx(hidden, rel=0.025)
    if name == "ceiling":
        assert predictor.fits[0].coefficients()["log hazard ratio, per SD of the latest score"] < -0.2


def test_a_score_that_nobody_has_after_an_admission_cannot_learn_from_it():
    frame = random_frame(1, n=200, decimals=3)
    for hidden, warned in ((frame["d2"] == 1, True), (frame.index < 20, False)):
        layers = [ADMISSION, bp.Continuous("score", column="score", better="higher")]
        trial = trial_of(frame.assign(score=frame["score"].mask(hidden)), layers)
        result = bp.plugin(trial, model=bp.Flexible(), history=True, bootstrap=0)
        assert any("'score': the data do not show how it changes after" in w for w in result.warnings) == warned


@pytest.mark.long
def test_the_default_model_of_a_skewed_score_is_warned_of():
    trial, hidden = ScoreTrial("skewed_score", 4000, visits=False).generate(np.random.default_rng(1))
    result = bp.plugin(trial, bootstrap=0)
    check = result.to_dict()["robust_check"]
    assert check["causes"] == ["flexible"] and abs(check["win_ratio"] - hidden) < abs(result.win_ratio - hidden)


@pytest.mark.parametrize("history", [False, True])
def test_row_order_and_workers_change_nothing(history):
    generator = ScoreTrial("ceiling")
    frame, options = generator.frames(200, np.random.default_rng(1))[0], {"model": bp.Flexible(), "history": history}
    first = bp.plugin(generator.trial(frame), bootstrap=3, workers=1, **options)
    assert first.to_dict() == bp.plugin(generator.trial(frame[::-1]), bootstrap=3, **options).to_dict()


def test_what_visits_cannot_do_is_refused_by_name():
    trial = trial_of(with_subjects(normal_frame(), {"arm": 1}), [SCORE], horizon=12)
    prior = bp.Prior(median=1, upper=2)
    with pytest.raises(bp.InputError, match="visit by visit"):
        bp.fit(trial, model=bp.Normal(mean_difference=prior))
    with pytest.raises(bp.InputError, match="suits no layer"):
        bp.fit(trial, model=bp.Flexible(covariate_effects={"x": prior}))
    with pytest.raises(bp.UnsupportedError, match=r"standardised.*has visits"):
        bp.fit(trial, estimand="standardised")
    frame = normal_frame().assign(y8=lambda f: f["y8"].where(f["arm"] == 0), y12=lambda f: f["y12"].where(f.index > 5))
    with pytest.raises(bp.InputError, match="no value at 8 in the treatment arm"):
        bp.fit(trial_of(frame, [SCORE], horizon=12))
