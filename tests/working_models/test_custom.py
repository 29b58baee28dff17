"""A user's own model of one layer. Parameters are stated here, so that nothing is sampled."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from trials import ADMISSION, COUNT, DEATH, QUICK, ROOT, SCORE, draws_of_first_subject, frame_of_sites, trial_of

import bayes_pwr as bp
from bayes_pwr.cohort.endpoint_data import Gap
from bayes_pwr.model_checks.custom_models import custom_remarks
from bayes_pwr.plans.model_file import load_models
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.results.effects import effects_of
from bayes_pwr.working_models.custom.base import HISTORY, Custom
from bayes_pwr.working_models.families.registry import assign
from bayes_pwr.working_models.sampling import compat
from bayes_pwr.working_models.training import select_training

pytestmark = pytest.mark.xdist_group("custom")
DRAWS = 20_000
GRADE = bp.Ordinal("grade", column="grade", better="lower")
VISITS = bp.Continuous("score", visits={"early": 0.5, "score": 1}, better="higher")
FRAME = frame_of_sites(150, 4).assign(early=lambda frame: frame.early.abs(), score=lambda frame: frame.score.abs())
nan = np.nan


def example(name):
    (model,) = load_models(ROOT / "models" / f"{name}.py")
    return model


def stated(trial, model, values, history=False):
    """A predictor whose custom models have these `values`, by the name of each fit. The others are at their modes."""

    def fitter(tasks):
        fits = {}
        for e, (model, training) in tasks.items():
            if isinstance(model, Custom):
                named = values[training.endpoint_data.name]
                fits[e] = model.graph(training).fit({name: np.array([one], float) for name, one in named.items()})
            else:
                fits[e] = model.mode(training)
        return fits

    cohort = trial.cohort
    return outcome_model(assign(cohort, model), "all", history, 1).fit(cohort, cohort.modelled, fitter)


def with_subject(**values):
    return pd.concat([pd.DataFrame([{"arm": 1, "x": 0.0, "site": 1} | values]), FRAME], ignore_index=True)


drawn = partial(draws_of_first_subject, n_draws=DRAWS)


def assert_mean(values, expected):
    assert np.mean(values) == pytest.approx(expected, abs=4 * np.std(values) / np.sqrt(len(values)) + 1e-9)


def log_likelihood_in_pymc(fit, point):
    """That of the model which would be sampled, at a point of its unconstrained variables."""
    model = fit.graph().build(compat.pymc())
    function = model.compile_fn(model.datalogp, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")
    return float(function({name: np.array(value, dtype=float) for name, value in point.items()}))


LOG_LOGISTIC = {"level": -0.5, "beta": [-0.4], "shape": 1.6}
ZERO_INFLATED = {"level": 1.0, "beta": [-0.3], "at_risk": 0.6, "variance": 0.4}


def fisk(arm):
    """SciPy's form of LOG_LOGISTIC."""
    return stats.fisk(1.6, scale=np.exp((0.5 + 0.4 * arm) / 1.6))


def zero_inflated_chance(count, mean):
    return 0.4 * (count == 0) + 0.6 * stats.nbinom.pmf(count, 2.5, 2.5 / (2.5 + mean))


def test_the_rest_of_a_zero_inflated_count_follows_from_its_totals():
    # Given m events by the horizon, each is in the first 0.4 of it with that chance. So Bayes's rule gives the total.
    for so_far in (0, 2):
        trial = trial_of(with_subject(count=so_far, exposure=0.4), [COUNT])
        (total,) = drawn(trial, stated(trial, example("zero_inflated"), {"count": ZERO_INFLATED}))
        totals = np.arange(200)
        chances = zero_inflated_chance(totals, np.exp(0.85)) * stats.binom.pmf(so_far, totals, 0.4)
        assert_mean(total, totals @ chances / chances.sum())
        assert_mean(total == so_far, chances[so_far] / chances.sum())


def test_each_subjects_log_likelihood_is_scipys():
    trial = trial_of(FRAME, [DEATH, COUNT, SCORE, GRADE])
    names = ("log_logistic", "zero_inflated", "gamma_score", "adjacent_categories")
    values = {"death": LOG_LOGISTIC, "count": ZERO_INFLATED, "score": {"level": 2.3, "beta": [0.1], "shape": 9}}
    values["grade"] = {"beta": [0.7], "log_odds": [0, 0, 0, 0]}
    fits = stated(trial, dict(zip(values, map(example, names), strict=True)), values).fits
    death, count, score, grade = (fit.training.endpoint_data for fit in fits.values())
    arms = [fit.training.x[:, 0] for fit in fits.values()]
    expected = [
        np.where(death.event, fisk(arms[0]).logpdf(death.value), fisk(arms[0]).logsf(death.value)),
        np.log(zero_inflated_chance(count.value, np.exp(1 - 0.3 * arms[1]) * count.exposure)),
        stats.gamma.logpdf(score.value, 9, scale=np.exp(2.3 + 0.1 * arms[2]) / 9),
        0.7 * arms[3] * grade.value - np.log(np.exp(0.7 * np.outer(arms[3], range(4))).sum(axis=1)),
    ]
    for fit, by_scipy in zip(fits.values(), expected, strict=True):
        assert fit.log_likelihood(np.arange(len(by_scipy)))[0] == pytest.approx(by_scipy, abs=1e-5)

    effects, logs = effects_of(fits.values(), trial.cohort)
    found = {(effect.layer, effect.measure): np.exp(log) for effect, log in zip(effects, logs[0], strict=True)}
    # The ratio of two gamma variables of one shape has an F distribution.
    is_higher = stats.f.cdf(np.exp(0.1), 18, 18)
    pairs = np.outer(*(np.exp(0.7 * arm * np.arange(4)) for arm in (0.5, -0.5)))
    assert found == pytest.approx(
        {
            ("death", "cumulative hazard ratio"): fisk(0.5).logsf(1) / fisk(-0.5).logsf(1),
            ("death", "odds ratio"): np.exp(-0.4),
            ("count", "rate ratio"): np.exp(-0.3),
            ("score", "generalised odds ratio"): is_higher / (1 - is_higher),
            ("grade", "generalised odds ratio"): np.tril(pairs, -1).sum() / np.triu(pairs, 1).sum(),
        },
        rel=2e-3,
    )


def test_under_history_an_admission_multiplies_a_custom_hazard():
    frame = with_subject(t1=0.6, d1=0, t2=0.2, d2=1).dropna(subset="t2")
    trial = trial_of(frame, [DEATH, ADMISSION])
    predictor = stated(trial, {"death": example("log_logistic")}, {"death": LOG_LOGISTIC | {HISTORY: [0.9]}}, True)
    death, _ = drawn(trial, predictor)
    for time in (0.65, 0.8, 1):
        assert_mean(death > time, (fisk(0.5).sf(time) / fisk(0.5).sf(0.6)) ** np.exp(0.9))

    # The likelihood, up to the horizon, is that of the time before any admission and of the time after it.
    law = fisk(frame.arm - 0.5)
    end = frame.t1.clip(upper=1)
    admitted = np.where(frame.d2 == 1, np.minimum(frame.t2, end), end)
    died = (frame.d1 == 1) & (frame.t1 <= 1)
    expected = law.logsf(admitted) + np.exp(0.9) * (law.logsf(end) - law.logsf(admitted))
    expected += died * (law.logpdf(end) - law.logsf(end) + 0.9 * (admitted < end))
    fit = predictor.fits[0]
    point = {"level": -0.5, "beta": [-0.4], "shape_log__": np.log(1.6), HISTORY: [0.9]}
    assert log_likelihood_in_pymc(fit, point) == pytest.approx(expected.sum())
    assert fit.log_likelihood(np.arange(len(frame))).sum() == pytest.approx(expected.sum())
    assert "in a probability at worst" in "".join(custom_remarks(fit))


def test_a_custom_time_fits_an_event_in_a_window_by_its_probability():
    trial = trial_of(FRAME, [replace(ADMISSION, last_event_free="free")])
    (fit,) = stated(trial, example("log_logistic"), {"admission": LOG_LOGISTIC}).fits.values()
    law = fisk(FRAME.arm - 0.5)
    expected = np.log(np.where(FRAME.d2 == 1, law.sf(FRAME.free) - law.sf(FRAME.t2), law.sf(FRAME.t2))).sum()
    point = {"level": -0.5, "beta": [-0.4], "shape_log__": np.log(1.6)}
    assert log_likelihood_in_pymc(fit, point) == pytest.approx(expected)
    assert not list(custom_remarks(fit))


def test_under_history_a_custom_counts_likelihood_is_that_of_its_dated_events():
    rng = np.random.default_rng(1)
    dates = np.sort(rng.exponential(size=(len(FRAME), 3)), axis=1)
    dates = np.where(dates < FRAME.exposure.to_numpy()[:, None], dates, nan)
    frame = FRAME.assign(a=dates[:, 0], b=dates[:, 1], c=dates[:, 2])
    trial = trial_of(
        frame, [DEATH, bp.Count("count", times=list("abc"), exposure="exposure", better="lower"), ADMISSION]
    )
    admitted = np.where(frame.d2 == 1, np.minimum(frame.t2, frame.exposure), frame.exposure)
    count = np.isfinite(dates).sum(axis=1)

    def by_hand(level, log_ratio):
        exposure = admitted + np.exp(log_ratio) * (frame.exposure - admitted)
        of_totals = np.log(zero_inflated_chance(count, np.exp(level - 0.3 * (frame.arm - 0.5)) * exposure))
        return (of_totals - count * np.log(exposure)).sum() + log_ratio * (dates > admitted[:, None]).sum()

    found = []
    for level, log_ratio in ((1.0, 0.7), (0.2, -0.4)):
        values = ZERO_INFLATED | {"level": level, HISTORY: [log_ratio]}
        fit = stated(trial, {"count": example("zero_inflated")}, {"count": values}, history=True).fits[1]
        point = {name: values[name] for name in ("level", "beta", HISTORY)}
        point |= {"at_risk_logodds__": special.logit(0.6), "variance_log__": np.log(0.4)}
        in_numpy = fit.log_likelihood(np.arange(len(frame))).sum()
        found.append([log_likelihood_in_pymc(fit, point), in_numpy, by_hand(level, log_ratio)])
    in_pymc, in_numpy, expected = np.subtract(*found)
    assert [in_pymc, in_numpy] == pytest.approx([expected] * 2)


def test_a_custom_count_that_was_lost_is_drawn_given_its_class_and_a_later_death():
    trial = trial_of(with_subject(t1=0.9, d1=1, count=0, exposure=0.3), [DEATH, COUNT])
    values = {"count": ZERO_INFLATED, "death": LOG_LOGISTIC | {HISTORY: [1.0, 0.0]}}
    models = {"death": example("log_logistic"), "count": example("zero_inflated")}
    _, count = drawn(trial, stated(trial, models, values, history=True))

    # Simulate the model literally, and weigh each subject by the density of a death at 0.9.
    rng = np.random.default_rng(2)
    rate = np.exp(0.85) * rng.gamma(2.5, 0.4, 10**6) * (rng.random(10**6) < 0.6) + 1e-300
    first = np.minimum(0.3 + rng.exponential(1 / rate), 0.9)
    total = (first < 0.9) * (1 + rng.poisson(rate * (0.9 - first)))
    law = fisk(0.5)
    weight = np.exp(-0.3 * rate + (first < 0.9) + law.logsf(first) + np.e * (law.logsf(0.9) - law.logsf(first)))
    assert_mean(count, np.average(total, weights=weight))
    assert_mean(count == 0, np.average(total == 0, weights=weight))


AT_VISITS = {
    "score, at 0.5": {"level": 2.3, "beta": [0.1], "shape": 20},
    "score, at 1": {"level": 2.2, "beta": [0.2, 0.15], "shape": 6},
}


def late_law(early, arm=0.5):
    return stats.gamma(6, scale=np.exp(2.2 + 0.2 * arm + 0.15 * (early - FRAME.early.mean()) / FRAME.early.std()) / 6)


def test_a_custom_score_is_drawn_given_the_earlier_visit():
    trial = trial_of(with_subject(early=FRAME.early.median()), [VISITS])
    predictor = stated(trial, example("gamma_score"), AT_VISITS)
    (score,) = drawn(trial, predictor)
    assert stats.kstest(score, late_law(FRAME.early.median()).cdf).pvalue > 0.001
    (note,) = custom_remarks(predictor.fits[0])
    assert "drawn from a table of the gamma model" in note and not hasattr(note, "code")


def test_a_custom_score_is_drawn_given_the_later_visit():
    trial = trial_of(with_subject(score=17.0), [VISITS], horizon=0.5)
    (early,) = drawn(trial, stated(trial, example("gamma_score"), AT_VISITS))
    grid = np.linspace(1, 30, 3000)
    density = stats.gamma.pdf(grid, 20, scale=np.exp(2.35) / 20) * late_law(grid).pdf(17)
    assert_mean(early, grid @ density / density.sum())
    assert_mean(early > 13, (grid > 13) @ density / density.sum())


def test_departures_act_on_a_custom_score_and_grade_as_on_the_built_in_ones():
    frame = with_subject(early=9.0).assign(grade_before=FRAME.grade.fillna(1))
    trial = trial_of(frame, [VISITS])
    predictor = stated(trial, example("gamma_score"), AT_VISITS)
    jumps = trial.replace(after_leaving=[bp.AfterLeaving("jump_to_reference")])
    # The early visit counts by its distance from the treatment arm's mean.
    assert_mean(drawn(jumps, predictor)[0], late_law(9 - np.exp(2.35) + np.exp(2.25), arm=-0.5).mean())

    chances = special.softmax(0.35 * np.arange(4) + [0.5, 0, 0, -0.5])
    at_most = special.expit(special.logit(chances.cumsum()[:-1]) - 0.8)
    on_a_path = bp.Ordinal("grade", visits={"grade": 1}, better="lower")
    for layer, name in ((GRADE, "grade"), (on_a_path, "grade, at 1")):
        trial = trial_of(frame, [layer])
        predictor = stated(
            trial, example("adjacent_categories"), {name: {"beta": [0.7], "log_odds": [0.5, 0, 0, -0.5]}}
        )
        cohort = trial.cohort.take(np.flatnonzero(trial.order == 0)).shifted(0, np.array([0.8]))
        (grade,) = predictor.complete(cohort, np.zeros(DRAWS, int), np.random.default_rng(1)).outcomes
        for level in range(3):
            assert_mean(grade <= level, at_most[level])


def test_a_sites_effect_reaches_a_custom_score_with_and_without_a_path():
    values = {"level": 2.3, "beta": [0.1], "shape": 9, "site_effects": [0.1, -0.2, 0.4, 0.0]}
    on_a_path = bp.Continuous("score", visits={"score": 1}, better="higher")
    for layer, name in ((SCORE, "score"), (on_a_path, "score, at 1")):
        trial = trial_of(with_subject(site=3), [layer], covariates=["(1|site)"])
        predictor = stated(trial, example("gamma_score"), {name: values})
        assert stats.kstest(*drawn(trial, predictor), stats.gamma(9, scale=np.exp(2.75) / 9).cdf).pvalue > 0.001
        assert list(predictor.fits[0].reported().values())[-2] == [0.4]
        assert list(predictor.fits[0].reported())[-2].endswith("site_effects[3]")


def test_terms_that_a_custom_model_ignores_are_named():
    trial = trial_of(FRAME, [COUNT], covariates=["x", "(1|site)"])
    (fit,) = stated(trial, example("zero_inflated"), {"count": ZERO_INFLATED | {"beta": [0.1, 0.2]}}).fits.values()
    (warning,) = custom_remarks(fit)
    assert warning.code == "unused_terms" and "given '(1|site)', but" in warning


def spoilt(name, method, change):
    """An example whose method's result is changed."""
    base = type(example(name))
    return type("Spoilt", (base,), {method: lambda *given: change(getattr(base, method)(*given))})()


LAYER_OF = {"log_logistic": DEATH, "zero_inflated": COUNT, "gamma_score": SCORE, "adjacent_categories": GRADE}


@pytest.mark.parametrize(
    ("name", "method", "change", "message"),
    [
        ("log_logistic", "log_survival", np.transpose, r"shape \(draws, subjects\) = \(7, 20\), but gave \(20, 7\)"),
        ("log_logistic", "log_survival", np.negative, "fall with time, but it rises by 0.05 horizons"),
        ("log_logistic", "log_survival", lambda log: log * nan, "gave NaN in 140 of 140 places"),
        ("log_logistic", "log_survival", lambda log: 1.05 * log, "is not the model that `build` states"),
        ("log_logistic", "build", lambda model: None, "must return a pymc.Model"),
        ("zero_inflated", "event_rate", lambda law: law.rate, "must return an EventRate, not a ndarray"),
        ("zero_inflated", "event_rate", lambda law: replace(law, rate=-law.rate), "a negative number in `rate`"),
        ("zero_inflated", "event_rate", lambda law: replace(law, chances=[0.5, 0.6]), "do not sum to 1"),
        ("zero_inflated", "event_rate", lambda law: replace(law, multiples=[1]), "as many `chances` as `multiples`"),
        ("zero_inflated", "event_rate", lambda law: replace(law, multiples=[1, 0]), "is not the model that"),
        ("gamma_score", "linear", lambda linear: {}["beta"], "failed with KeyError: 'beta'"),
        ("gamma_score", "distribution", lambda law: stats.gamma(1, scale=-law.mean()), "gave NaN"),
        ("gamma_score", "distribution", lambda law: stats.poisson(law.mean()), "a continuous distribution"),
        ("gamma_score", "distribution", lambda law: stats.norm(law.mean(), np.ones(7)), "whose shapes clash"),
        ("gamma_score", "distribution", lambda law: stats.norm(law.mean(), law.std()), "is not the model that"),
        ("adjacent_categories", "chances", lambda chances: chances.cumsum(axis=2), "that sum to 1"),
        ("adjacent_categories", "chances", lambda chances: chances[..., 1:], r"\(draws, subjects, levels\)"),
        ("adjacent_categories", "chances", lambda chances: chances[..., ::-1], "is not the model that"),
    ],
)
def test_a_mistake_is_named_before_anything_is_compiled(name, method, change, message):
    model = spoilt(name, method, change)
    with pytest.raises(bp.InputError, match=f"`{method}` of the custom model '{model.name}'.*{message}"):
        bp.fit(trial_of(FRAME, [LAYER_OF[name]]), model=model)


def test_a_score_outside_the_models_support_is_named():
    with pytest.raises(bp.InputError, match="log-likelihood of -inf near its initial values"):
        bp.fit(trial_of(with_subject(score=-1.0), [SCORE]), model=example("gamma_score"))


def test_a_law_that_a_path_would_misstate_is_refused():
    class Spread(type(example("gamma_score"))):
        def distribution(self, draws, linear, data):
            return stats.norm(linear, np.exp(data["x"]))

    trial = trial_of(FRAME, [bp.Continuous("score", visits={"score": 1}, better="higher")], covariates=["x"])
    values = {"score, at 1": {"level": 2.3, "beta": [0.1, 0.2], "shape": 9}}
    with pytest.raises(bp.InputError, match="may use no column of `data` but the treatment"):
        stated(trial, Spread(), values)
    with pytest.raises(bp.InputError, match=r"`linear` of .* must be linear in the columns"):
        stated(trial, spoilt("gamma_score", "linear", np.square), values)


class OfArrays(bp.CustomModel):
    """An exponential model, written as the first release had it."""

    name = "of_arrays"
    multiple = 1

    def build(self, x, time, event):
        pm = compat.pymc()
        with pm.Model() as model:
            log_rate = pm.Normal("level") + x @ pm.Normal("beta", shape=x.shape[1])
            pm.Potential("likelihood", (event * log_rate - pm.math.exp(log_rate) * time).sum())
        return model

    def log_survival(self, draws, x, time):
        return -self.multiple * np.exp(draws["level"][:, None] + draws["beta"] @ x.T) * time


def test_a_model_of_plain_arrays_takes_history_and_is_only_warned_of_a_mismatch():
    trial = trial_of(with_subject(t1=0.6, d1=0, t2=0.2, d2=1), [DEATH, ADMISSION])
    values = {"death": {"level": -0.5, "beta": [0.4], HISTORY: [0.9]}}
    death, _ = drawn(trial, stated(trial, {"death": OfArrays()}, values, history=True))
    assert_mean(death > 1, np.exp(-0.4 * np.exp(-0.3 + 0.9)))

    mismatched = type("Mismatched", (OfArrays,), {"multiple": 2})()
    graph = mismatched.graph(select_training(trial.cohort, 0, "all"))
    assert graph.build(compat.pymc()).free_RVs
    fit = graph.fit({"level": np.zeros(1), "beta": np.ones((1, 1))})
    assert [warning.code for warning in custom_remarks(fit)] == ["custom_mismatch"]
    assert list(fit.reported()) == ["level", "beta"]
    assert fit.curves(Gap(np.array([[0.5]]), *np.array([[0.0], [1], [0], [0]]))).n_draws == 1


@pytest.mark.long
@pytest.mark.both_pythons
def test_custom_models_go_from_a_plan_to_the_report_under_history(tmp_path):
    trial = trial_of(frame_of_sites(300).assign(score=lambda frame: frame.score.abs()), [DEATH, COUNT, SCORE])
    models = dict(zip(("death", "count", "score"), map(example, LAYER_OF), strict=False))
    posterior = bp.fit(trial, model=models, history=True, **QUICK)
    built_in = {"death": bp.Weibull(), "count": bp.NegativeBinomial(), "score": bp.Normal()}
    varied = bp.vary_models(posterior, {"built in": {"model": built_in}})

    # The trial's hazards are Weibull, and little is unseen, so the two must nearly agree.
    main, other, _ = np.log(varied.table["estimate"])
    assert main == pytest.approx(other, abs=0.04)
    loo = varied.tables["loo"]
    assert loo.groupby("layer")["weight"].agg(["size", "sum"]).to_numpy() == pytest.approx(np.tile([2, 1], (3, 1)))
    assert (loo["elpd_difference"] > -4 * loo["difference_se"] - 1).all()
    assert set(posterior.effects()["layer"]) == set(models)

    checked = bp.predictive_check(posterior)
    curves = checked.table
    assert curves["observed"].between(curves["lower"], curves["upper"]).groupby(curves["layer"]).mean().min() > 0.6
    for layer in models:
        idata = posterior.working_idata(layer, ["posterior_predictive", "log_prior"])
        replicated = idata.posterior_predictive["outcome"].mean("subject")
        assert abs(replicated.mean() - idata.observed_data["outcome"].mean()) < 3 * replicated.std()
    assert "cumulative hazard ratio" in bp.save(posterior, tmp_path, sensitivity=[varied, checked]).read_text("utf-8")
    assert bp.load(tmp_path).effects().equals(posterior.effects())
