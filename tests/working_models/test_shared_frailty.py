"""A frailty that the times and a count share, against literal integrals over it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy import stats
from scipy.special import logsumexp
from trials import (
    ADMISSION,
    COUNT,
    DEATH,
    PLAN,
    QUICK,
    SCORE,
    draws_of_first_subject,
    frame_of_sites,
    plan,
    random_frame,
    trial_of,
)

import bayes_pwr as bp
from bayes_pwr.model_checks.shared_frailty import frailty_remarks
from bayes_pwr.prediction.independent import IndependentModels
from bayes_pwr.working_models.families.registry import assign
from bayes_pwr.working_models.sampling import compat
from bayes_pwr.working_models.sampling.open_model import open_model
from bayes_pwr.working_models.sampling.sampler import Sampling, sample_posterior
from bayes_pwr.working_models.shared_frailty.quadrature import FINEST_SAMPLED, GRIDS
from bayes_pwr.working_models.training import select_training

pytestmark = pytest.mark.xdist_group("shared frailty")
DRAWS = 20_000
FRAME = frame_of_sites(80, 4)
# Equally likely values of a uniform variable, for means over a gamma frailty.
UNIFORM = (np.arange(200_000) + 0.5) / 200_000


def near_the_start(graph, seed):
    """A point of the graph's variables, and the fit that has it as its one draw."""
    model = graph.build(compat.pymc())
    rng = np.random.default_rng(seed)
    point = {name: np.asarray(rng.normal(value, 0.3)) for name, value in model.initial_point().items()}
    point |= {name: np.array(0.8) for name in point if name.endswith("power")}
    variables = [*model.free_RVs, *model.deterministics]
    outputs = [model.datalogp, *model.replace_rvs_by_values(variables)]
    log_likelihood, *values = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    draws = {variable.name: np.asarray(value)[None] for variable, value in zip(variables, values, strict=True)}
    return float(log_likelihood), replace(graph.fit(draws), variables=draws)


def predictor_of(trial, model=None, seed=1):
    def fitter(tasks):
        return {e: near_the_start(model.graph(training), seed)[1] for e, (model, training) in tasks.items()}

    models = IndependentModels(assign(trial.cohort, model), "all", shared_frailty=True)
    return models.fit(trial.cohort, trial.cohort.modelled, fitter)


def with_subject(**values):
    return pd.concat([pd.DataFrame([{"arm": 1, "x": 0.0, "site": 1} | values]), FRAME], ignore_index=True)


drawn = partial(draws_of_first_subject, n_draws=DRAWS)


def assert_mean(values, expected):
    assert np.mean(values) == pytest.approx(expected, abs=4 * np.std(values) / np.sqrt(len(values)))


def by_hand(predictor, arm=0.5):
    """Of Weibull deaths and a constant rate: the frailties, the cumulative hazard at each, and the rate at 1."""
    death, count = (predictor.fits[e].reported() for e in (0, 1))
    frailty = stats.gamma.ppf(UNIFORM, 1 / count["frailty variance"], scale=count["frailty variance"])
    level = death["log cumulative hazard at the horizon"] + arm * death["log hazard ratio, treatment"]
    rate = np.exp(count["log rate, control, piece 1 (from 0)"] + (arm + 0.5) * count["log rate ratio, treatment"])
    return frailty, lambda time: frailty**0.8 * np.exp(level) * time ** death["shape"], rate


def test_each_subjects_likelihood_is_the_mean_over_their_frailty():
    trial = trial_of(FRAME, [DEATH, COUNT])
    predictor = predictor_of(trial)
    shape = predictor.fits[0].parameters["shape"]
    by_arm = {arm: by_hand(predictor, arm - 0.5) for arm in (0, 1)}
    expected = []
    for subject in FRAME.iloc[trial.order].itertuples():
        frailty, hazard, rate = by_arm[subject.arm]
        of_death = (hazard(subject.t1) * shape / subject.t1) ** subject.d1 * np.exp(-hazard(subject.t1))
        expected.append(np.log(np.mean(of_death * stats.poisson.pmf(subject.count, frailty * rate * subject.exposure))))
    for fit in predictor.fits.values():
        assert fit.log_likelihood(np.arange(len(FRAME)))[0] == pytest.approx(expected, abs=3e-3)


def literal_log_likelihood(frame, death, count):
    """The trial's at one draw's reported parameters, by a sum over 30,000 values of each subject's log frailty."""
    log_frailty, step = np.linspace(-140, 10, 30_000, retstep=True)
    frailty = np.exp(log_frailty)
    log_weight = stats.gamma.logpdf(frailty, 1 / count["frailty variance"], scale=count["frailty variance"])
    log_weight += log_frailty + np.log(step)
    total = 0
    for subject in frame.itertuples():
        log_rate = count["log rate, control, piece 1 (from 0)"] + subject.arm * count["log rate ratio, treatment"]
        level = (
            death["log cumulative hazard at the horizon"] + (subject.arm - 0.5) * death["log hazard ratio, treatment"]
        )
        log_hazard = level + death["shape"] * np.log(subject.t1) + death["power of the frailty"] * log_frailty
        of_death = subject.d1 * (log_hazard + np.log(death["shape"] / subject.t1)) - np.exp(log_hazard.clip(max=500))
        of_count = stats.poisson.logpmf(subject.count, frailty * np.exp(log_rate) * subject.exposure)
        total += logsumexp(log_weight + of_death + of_count)
    return total


def errors_of_the_likelihood(frame, fit, draws):
    errors = []
    for draw in draws:
        parts = fit.select(slice(draw, draw + 1)).fitted_together(0)
        literal = literal_log_likelihood(frame, parts[0].reported(), parts[1].reported())
        errors.append(parts[0].log_likelihood(np.arange(len(frame))).sum() - literal)
    return np.array(errors)


@pytest.mark.parametrize(("variance", "power"), [(0.8, 7.7), (3.5, 5), (2, -2.5), (6, -1.5)])
def test_a_grid_is_refined_until_a_steep_likelihood_is_right(variance, power):
    start = predictor_of(trial_of(FRAME, [DEATH, COUNT])).fits[0]
    draws = {name: np.repeat(values, 5, axis=0) for name, values in start.variables.items()}
    draws["1::power"] = power * np.linspace(0.8, 1.2, 5)
    draws["0::log_frailty"] = np.full(5, np.log(variance))
    graph = start.graph()
    is_rough = errors_of_the_likelihood(FRAME, graph.fit(draws), range(5)).std() > 0.1
    assert (graph.refined(graph.fit(draws)) is not None) == is_rough
    while finer := graph.refined(graph.fit(draws)):
        graph = finer
    assert graph.key == start.graph().key
    assert errors_of_the_likelihood(FRAME, graph.fit(draws), range(5)).std() < 0.1


@pytest.mark.long
def test_a_posterior_with_a_large_power_is_sampled_on_a_grid_that_is_fine_enough():
    rng = np.random.default_rng(1)
    frailty = rng.gamma(1, 1, 200)
    dies = rng.exponential(frailty**1.5)
    followed = np.minimum(dies, rng.uniform(0.3, 1, 200))
    frame = pd.DataFrame({"arm": np.arange(200) % 2, "t1": followed, "d1": dies == followed, "exposure": followed})
    frame["count"] = rng.poisson(5 * frailty * followed)
    graph = predictor_of(trial_of(frame, [DEATH, COUNT])).fits[0].graph()
    fit = sample_posterior(graph, Sampling(draws=200, chains=2, tune=200), 1, None)
    assert len(fit.together.grid) > 12
    assert errors_of_the_likelihood(frame, fit, range(0, 400, 50)).std() < 0.1
    assert abs(fit.sharing.powers[0].mean() + 1.5) < 3 * fit.sharing.powers[0].std()


def test_a_subject_who_left_is_drawn_given_all_their_records():
    trial = trial_of(with_subject(t1=0.4, d1=0, count=4, exposure=0.4), [DEATH, COUNT])
    predictor = predictor_of(trial)
    death, _ = drawn(trial, predictor)
    frailty, hazard, rate = by_hand(predictor)
    weight = np.exp(-hazard(0.4)) * stats.poisson.pmf(4, frailty * rate * 0.4)
    assert_mean(death > 1, np.average(np.exp(hazard(0.4) - hazard(1)), weights=weight))

    # This one's count was lost, and then they died.
    trial = trial_of(with_subject(t1=0.9, d1=1, count=1, exposure=0.2), [DEATH, COUNT])
    predictor = predictor_of(trial)
    _, count = drawn(trial, predictor)
    frailty, hazard, rate = by_hand(predictor)
    weight = hazard(0.9) * np.exp(-hazard(0.9)) * stats.poisson.pmf(1, frailty * rate * 0.2)
    assert_mean(count, 1 + np.average(0.7 * rate * frailty, weights=weight))
    assert_mean(count == 1, np.average(np.exp(-0.7 * rate * frailty), weights=weight))

    # After a jump to the reference, their own arm still says how frail their record shows them to be.
    _, count = drawn(trial.replace(after_leaving=[bp.AfterLeaving("jump_to_reference")]), predictor)
    assert_mean(count, 1 + np.average(0.7 * by_hand(predictor, -0.5)[2] * frailty, weights=weight))


def test_a_subject_who_was_never_seen_has_a_new_frailty():
    trial = trial_of(with_subject(), [DEATH, COUNT])
    predictor = predictor_of(trial)
    death, count = drawn(trial, predictor)
    frailty, hazard, rate = by_hand(predictor)
    assert_mean(death > 1, np.exp(-hazard(1)).mean())
    assert_mean(count[death > 1], np.average(rate * frailty, weights=np.exp(-hazard(1))))


def test_a_first_event_that_ranks_above_its_count_comes_at_that_rate():
    rows = [(0, 1, 0.4, 0)]
    for number, subject in enumerate(FRAME.itertuples(), start=1):
        rows += [(number, subject.arm, time, 2) for time in np.linspace(0, subject.t1, subject.count + 2)[1:-1]]
        rows.append((number, subject.arm, subject.t1, subject.d1))
    layers = [bp.TimeToEvent("death", event=1, terminal=True), bp.TimeToEvent("first", event=2)]
    layers.append(bp.Count("count", event=2, better="lower"))
    frame = pd.DataFrame(rows, columns=["id", "arm", "time", "status"])
    trial = trial_of(frame, layers, layout="events", id="id", time="time", status="status")
    predictor = predictor_of(trial)
    dies, first, count = drawn(trial, predictor)
    assert list(predictor.fits) == [0, 2] and (np.isfinite(first) == (count > 0)).all()
    frailty, hazard, rate = by_hand(predictor.with_fits({0: predictor.fits[0], 1: predictor.fits[2]}))
    weight = np.exp(-hazard(1) - 0.4 * frailty * rate)
    assert_mean(first[dies > 1] > 0.7, np.average(np.exp(-0.3 * frailty * rate), weights=weight))


SPARSE = random_frame(4, n=40, coarsened=0.5)
EXTERNAL = bp.External(frame_of_sites(30, 4, seed=2).assign(arm=0), discount=0.4)
CASES = {
    "ties, zeros and missing layers": (trial_of(SPARSE, [DEATH, ADMISSION, COUNT], covariates=["x"]), None),
    "only times": (trial_of(FRAME, [DEATH, ADMISSION]), bp.Piecewise()),
    "windows": (trial_of(FRAME, [DEATH, replace(ADMISSION, last_event_free="free"), COUNT]), bp.Flexible()),
    "sites and external controls": (trial_of(FRAME, [DEATH, COUNT], covariates=["(1|site)"], external=EXTERNAL), None),
}


@pytest.mark.parametrize("case", CASES)
def test_pymc_samples_that_likelihood(case):
    trial, model = CASES[case]
    graph = predictor_of(trial, model).fits[0].graph()
    found = []
    for seed in (1, 2):
        sampled, fit = near_the_start(graph, seed)
        weights = trial.cohort.likelihood_powers
        in_numpy = weights @ fit.sharing.dependence(fit.together.records)[0]
        finest = replace(fit.sharing, grid=GRIDS[-1])
        assert in_numpy == pytest.approx(weights @ finest.dependence(fit.together.records)[0], abs=0.05)
        for part in fit.sharing.fits.values():
            in_numpy += part.log_likelihood(np.arange(len(part.subjects)))[0] @ part.training.weights
        found.append([sampled, in_numpy])
    sampled, in_numpy = np.subtract(*found)
    assert sampled == pytest.approx(in_numpy)


def test_the_model_that_a_user_reads_has_the_same_likelihood():
    trial = trial_of(FRAME, [DEATH, replace(ADMISSION, last_event_free="free")], covariates=["x"])
    sampled, fit = near_the_start(predictor_of(trial).fits[0].graph(), 2)
    shown = open_model(fit, trial.subject_ids)
    point = {}
    for name, start in shown.initial_point().items():
        padded = fit.variables[name.replace("admission::", "0::").replace("death::", "1::")][0]
        point[name] = np.asarray(padded[tuple(map(slice, start.shape))])
    of_shown = shown.compile_fn(shown.datalogp, inputs=shown.value_vars, mode="FAST_COMPILE")
    assert of_shown(point) == pytest.approx(sampled, rel=1e-6)
    assert shown.coords["death::coefficient"] == ("treatment", "x")


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        ([DEATH, SCORE], {}, "needs a time and a count, or two times"),
        ([DEATH, COUNT], {"history": True}, "cannot be used with `history`"),
        ([DEATH, COUNT], {"fit_on": "reached"}, "Leave `fit_on` out"),
        ([DEATH, COUNT], {"model": bp.LogNormal()}, "lognormal model of layer 'death': it has no rate"),
        ([DEATH, COUNT], {"estimand": "standardised"}, "cannot use `shared_frailty`"),
    ],
)
def test_refusals(layers, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(trial_of(FRAME, layers), shared_frailty=True, **options)


def test_check_refuses_what_the_posterior_would(run):
    assert "cannot be used with `history`" in run("check", plan("shared_frailty = true\nhistory = true\n" + PLAN)).err


def test_the_notes_say_who_shares_it_and_warn_of_a_rough_integral():
    score = bp.Normal().maximise(select_training(trial_of(FRAME, [SCORE]).cohort, 0, "all"))
    fit = predictor_of(trial_of(FRAME, [DEATH, COUNT])).fits[0].select(np.zeros(2, int))
    sharing, _ = frailty_remarks(fit.fitted_together(0) | {2: score})
    assert "'count', 'death' share one frailty" in sharing and "of 'score' are predicted without it" in sharing
    steep = replace(fit.sharing, powers={0: np.array([1, -40.0]), 1: np.ones(2)}, grid=GRIDS[FINEST_SAMPLED])
    wild = replace(fit, sharing=steep, together=replace(fit.together, fineness=FINEST_SAMPLED))
    wild = replace(wild, sharing=replace(steep, variance=np.array([1, 20.0])))
    assert wild.graph().refined(wild) is None
    assert list(frailty_remarks({0: wild}))[1].code == "rough_quadrature"


@pytest.mark.long
@pytest.mark.both_pythons
def test_a_posterior_recovers_the_frailty_and_goes_through_a_look_and_the_report(tmp_path):
    rng = np.random.default_rng(1)
    n = 800
    frailty = rng.gamma(1, 1, n)
    dies = rng.exponential(1 / (0.6 * frailty**1.2))
    followed = np.minimum(dies, rng.uniform(0.3, 2, n))
    frame = pd.DataFrame({"arm": np.arange(n) % 2, "t1": followed, "d1": dies == followed})
    frame["exposure"] = np.minimum(followed, 1)
    frame["count"] = rng.poisson(2 * frailty * frame["exposure"])
    trial = trial_of(frame, [DEATH, COUNT])
    posterior = bp.fit(trial, shared_frailty=True, draws=500)
    assert posterior.estimate.diagnostics.ok

    idata = {
        layer: posterior.working_idata(layer, ["posterior_predictive", "log_prior"]) for layer in ("death", "count")
    }
    for draws, truth in (
        (idata["death"].posterior["power of the frailty"], 1.2),
        (idata["count"].posterior["frailty variance"], 1),
    ):
        assert abs(draws.mean() - truth) < 3 * draws.std()
    for layer, variable in (("death", "event"), ("count", "outcome")):
        replicated = idata[layer].posterior_predictive[variable].mean("subject")
        assert abs(replicated.mean() - idata[layer].observed_data[variable].mean()) < 2 * replicated.std()
    assert {"death::power", "count::z"} <= {variable.name for variable in posterior.pymc_model("death").free_RVs}

    varied = bp.vary_models(posterior, {"no shared frailty": {"shared_frailty": False}, "history": {"history": True}})
    assert np.isfinite(varied.table["estimate"]).all() and "predicted together" in "".join(varied.notes)
    page = bp.save(posterior, tmp_path, sensitivity=[varied, bp.predictive_check(posterior)]).read_text("utf-8")
    assert "with a shared frailty" in page and "per doubling of the frailty" in page
    assert bp.load(tmp_path).to_dict()["settings"]["shared_frailty"] is True

    look = unchecked.interim(trial, final_size=1200, shared_frailty=True, **QUICK)
    without = unchecked.interim(trial, final_size=1200, **QUICK)
    spreads = [one.estimate.predictive_probability.final_log_sd for one in (look, without)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.15)
