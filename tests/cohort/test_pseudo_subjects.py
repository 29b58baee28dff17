"""Pseudo-subjects against beta and gamma laws, and against a literal sum over pairs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import release_files
from scipy import integrate, stats
from trials import DATA, DEATH, random_frame, random_hierarchy, trial_of

import bayes_pwr as bp
from bayes_pwr.cohort.extremes import pseudo_outcomes

RESPONSE = bp.Binary("response", column="response", better="higher")
SCORE = bp.Continuous("score", column="score", better="higher")
DRAWS = 4000
inf = np.inf


def responders(treated, controls, **columns):
    """Each arm is (responders, subjects)."""
    response = [int(k < some) for some, n in (treated, controls) for k in range(n)]
    return pd.DataFrame({"arm": [1] * treated[1] + [0] * controls[1], "response": response, **columns})


def deaths(treated, controls, n=30):
    """So many die in each arm of n, and the survivors have a score."""
    died = np.r_[np.arange(n) < treated, np.arange(n) < controls]
    score = np.where(died, np.nan, np.random.default_rng(1).normal(size=2 * n))
    columns = {"t1": np.where(died, np.linspace(0.2, 0.8, 2 * n), 1.0), "d1": died, "score": score}
    return pd.DataFrame({"arm": np.repeat([1, 0], n), **columns})


def beta_above(first, second):
    """P(one beta variable exceeds another), by quadrature."""
    return integrate.quad(lambda u: stats.beta(*second).cdf(stats.beta(*first).ppf(u)), 0, 1)[0]


def assert_chance(found, expected):
    assert found == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / DRAWS) + 1 / DRAWS)


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("concentration", [0.5, 1])
@pytest.mark.parametrize("arms", [((12, 12), (10, 12)), ((30, 30), (8, 10)), ((3, 5), (0, 5)), ((7, 15), (8, 15))])
def test_one_binary_layer_has_the_beta_posterior(arms, concentration):
    posterior = bp.fit(trial_of(responders(*arms), [RESPONSE]), pseudo_subjects=concentration)
    laws = [(some + concentration, n - some + concentration) for some, n in arms]
    assert_chance(posterior.probability(), beta_above(*laws))
    net_benefit = posterior.idata["posterior"]["net_benefit"].values
    variance = sum(stats.beta(*law).var() for law in laws)
    mean = stats.beta(*laws[0]).mean() - stats.beta(*laws[1]).mean()
    assert net_benefit.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / DRAWS))
    assert net_benefit.var() == pytest.approx(variance, rel=0.12)


def test_one_death_against_none_is_no_certainty():
    """The arms' shares of deaths are about Gamma(1/2) and Gamma(3/2) over n, so P = P(Beta(1/2, 3/2) < 1/2)."""
    trial = trial_of(deaths(0, 1, n=200), [DEATH, SCORE])
    posterior = bp.fit(trial)
    assert_chance(posterior.estimate.layers[0].probability_favours_treatment, 1 / 2 + 1 / np.pi)
    (warning,) = (one for one in posterior.warnings if one.code == "pseudo_subjects_matter")
    assert warning.startswith("Layer 'death'") and "100% of its losses" in warning
    assert bp.fit(trial, pseudo_subjects=0).estimate.layers[0].probability_favours_treatment == 1


def test_no_deaths_give_an_interval_about_zero():
    trial = trial_of(deaths(0, 0), [DEATH, SCORE])
    net_benefit = bp.fit(trial).intervals.layers[0].net_benefit
    # The difference of two Beta(1/2, 30 + 3/2) shares.
    upper = np.quantile(np.subtract(*stats.beta(0.5, 31.5).rvs((2, 10**6), random_state=1)), 0.975)
    assert (net_benefit.lower, net_benefit.upper) == pytest.approx((-upper, upper), rel=0.15)
    assert "no_width" in codes(bp.fit(trial, pseudo_subjects=0))


def test_a_trial_that_decides_no_pair_is_still_refused():
    with pytest.raises(bp.InputError, match="No pair of subjects is decided"):
        bp.fit(trial_of(responders((5, 5), (5, 5)), [RESPONSE]))


def test_many_events_bring_no_warning():
    assert not bp.fit(trial_of(deaths(8, 12, n=60), [DEATH, SCORE]), draws=500).warnings


def test_none_gives_the_released_draws():
    """Pinned by running this trial on cd62aa6."""
    pinned = json.loads((DATA / "draws_of_cd62aa6.json").read_text(encoding="utf-8"))
    frame = deaths(2, 5).assign(site=np.arange(60) % 2, pair=np.arange(60) % 30, x=np.arange(60) % 7)
    for name, keys in {"plain": {}, "strata": {"strata": ["site"]}, "matched": {"matched": "pair"}}.items():
        posterior = bp.fit(trial_of(frame, [DEATH, SCORE], **keys), pseudo_subjects=0, draws=20, chains=2)
        np.testing.assert_allclose(posterior.estimate.evidence.log_win_ratio, pinned[name], rtol=1e-9)


def test_the_pseudo_subjects_outcomes():
    frame = pd.DataFrame(
        {"arm": [1, 0] * 3, "t1": 1.0, "d1": 0, "count": [0, 0, 0, 0, 1, 4], "grade": 3, "score": [5, 6, 7, 8, 9, 10]}
    )
    layers = [
        DEATH,
        bp.Count("count", column="count", better="lower"),
        bp.Ordinal("grade", column="grade", levels=[1, 2, 3], better="higher"),
        SCORE,
    ]
    expected = [[inf, 0, 3, 7], [0, 0, 3, 7], [inf, 4, 3, 7], [inf, 0, 1, 7], [inf, 0, 3, 5], [inf, 0, 3, 10]]
    assert pseudo_outcomes(trial_of(frame, layers).cohort).T.tolist() == expected


@pytest.mark.parametrize(
    "layer",
    [
        bp.Count("rare", column="count", better="lower"),
        bp.Count("rare", column="count", better="lower", margin=2),
        bp.Count("rare", column="count", better="lower", compare="rate", exposure="t1"),
        bp.Continuous("rare", column="other", better="higher", responder=50),
        bp.Continuous("rare", column="other", better="lower", responder=50),
    ],
)
def test_an_outcome_that_nobody_had_is_still_possible(layer):
    frame = deaths(0, 0).assign(count=0, other=np.arange(60) % 7)
    net_benefit = bp.fit(trial_of(frame, [layer, SCORE]), draws=250).intervals.layers[0].net_benefit
    assert net_benefit.lower < -0.02 and net_benefit.upper > 0.02


def test_a_count_and_its_first_event_agree_in_every_pseudo_subject():
    frame = pd.DataFrame({"arm": [1, 0] * 2, "count": [0, 0, 0, 2], "t2": [1, 1, 1, 0.4], "d2": [0, 0, 0, 1]})
    layers = [
        bp.Count("count", column="count", better="lower"),
        bp.TimeToEvent("first", time="t2", status="d2", first_of="count"),
    ]
    assert pseudo_outcomes(trial_of(frame, layers).cohort).T.tolist() == [[0, inf], [2, 0.4], [2, 0]]


@pytest.mark.parametrize("seed", range(12))
def test_the_mean_of_the_draws_is_a_sum_over_pairs(seed):
    """The arms' weights are independent, so the mean tally is that at the mean weights."""
    layers, frame = random_hierarchy(seed), random_frame(seed, n=24)
    frame.loc[(frame["d1"] == 0) | (frame["t1"] > 1), ["score", "grade", "response"]] = frame[
        ["score", "grade", "response"]
    ].ffill()
    strata = ["site"] if seed % 2 else []
    trial = trial_of(frame, layers, strata=strata)
    cohort = trial.cohort
    assert not cohort.modelled
    draws = bp.fit(trial, draws=DRAWS // 4).idata["posterior"]

    outcomes = np.hstack([np.array([status.known for status in cohort.status]), extra := pseudo_outcomes(cohort)])
    expected = np.zeros((2, len(cohort.layers)))
    for stratum in np.flatnonzero(cohort.pooling):
        weights = []
        for arm in (cohort.treated, ~cohort.treated):
            own = np.r_[arm & (cohort.stratum == stratum), np.full(extra.shape[1], 0.5 * cohort.pooling[stratum])]
            weights.append(own / own.sum())
        tied = np.outer(*weights)
        for k, rule in enumerate(cohort.layers):
            value = outcomes[rule.endpoint]
            above = rule.floor(value)[:, None] > rule.bar(value)
            sides = (above, above.T) if rule.higher_wins else (above.T, above)
            expected[:, k] += [cohort.pooling[stratum] * (tied * side).sum() for side in sides]
            tied = tied * ~(above | above.T)
    for side, mean in zip(("win", "loss"), expected, strict=True):
        values = draws[f"layer_{side}"].values.reshape(DRAWS, -1)
        np.testing.assert_array_less(np.abs(values.mean(axis=0) - mean), 4 * values.std(axis=0) / np.sqrt(DRAWS) + 1e-4)


@pytest.mark.parametrize("strata", [1, 4, 20])
def test_their_total_does_not_grow_with_the_strata(strata):
    """In each of S strata, a control fails with mean (0.5 / S) / (200 / S + 1 / S)."""
    frame = responders((200 - strata, 200), (200, 200), site=np.arange(400) % strata)
    draws = bp.fit(trial_of(frame, [RESPONSE], strata=["site"])).idata["posterior"]["win"].values
    expected = 0.5 / 201 * (200.5 - strata) / 201
    assert draws.mean() == pytest.approx(expected, abs=4 * draws.std() / np.sqrt(DRAWS))


def test_matched_pairs_have_jeffreys_prior_on_the_discordant_ones():
    """Three wins and no loss give Beta(3.5, 0.5), but for the small widening of few sets."""
    frame = responders((200, 200), (197, 200), pair=np.arange(400) % 200)
    posterior = bp.fit(trial_of(frame, [RESPONSE], matched="pair"))
    assert_chance(posterior.probability(), stats.beta(3.5, 0.5).sf(0.5))


@pytest.mark.parametrize(
    "keys", [{"cluster": "unit"}, {"weights": "weight"}, {"adjust": ["x"]}, {"subgroups": ["half"]}]
)
def test_every_design_doubts_one_failure_against_none(keys):
    number = np.arange(400)
    columns = {"unit": number // 2, "weight": 2.0, "x": np.where(number == 399, 0, number % 3 - 1), "half": number % 2}
    posterior = bp.fit(trial_of(responders((200, 200), (199, 200), **columns), [RESPONSE], **keys))
    assert_chance(posterior.probability(), beta_above((200.5, 0.5), (199.5, 1.5)))
    if "subgroups" in keys:
        assert_chance(posterior.subgroups()["probability"].iloc[0], 0.5)
        assert_chance(posterior.subgroups()["probability"].iloc[1], beta_above((100.5, 0.5), (99.5, 1.5)))
        assert (
            sum(one.startswith("Subgroup") for one in posterior.warnings if one.code == "pseudo_subjects_matter") == 2
        )


def test_external_controls_add_to_jeffreys_prior_at_their_discount():
    external = bp.External(responders((0, 0), (16, 20)), discount=0.25)
    posterior = bp.fit(trial_of(responders((12, 12), (11, 12)), [RESPONSE], external=external))
    assert_chance(posterior.probability(), beta_above((12.5, 0.5), (11 + 4 + 0.5, 1 + 1 + 0.5)))


def test_a_prior_on_the_win_ratio_weighs_the_beta_posterior():
    prior = bp.WinRatioPrior.normal(1, 1)
    posterior = bp.fit(trial_of(responders((12, 12), (10, 12)), [RESPONSE]), prior=prior)
    # For one binary layer the win ratio is the odds ratio.
    log_odds = [
        stats.logistic.ppf(stats.beta(*law).rvs(10**6, random_state=k))
        for k, law in enumerate(((12.5, 0.5), (10.5, 2.5)))
    ]
    logs = np.subtract(*log_odds)
    assert posterior.probability() == pytest.approx(np.average(logs > 0, weights=stats.norm.pdf(logs)), abs=0.04)


@pytest.mark.long
@pytest.mark.both_pythons
def test_a_look_expects_failures_in_an_arm_that_has_had_none():
    """Against the beta-binomial sum over every ending. Without pseudo-subjects the chance would be near 1."""
    trial = trial_of(responders((20, 20), (17, 20)), [RESPONSE])
    look = bp.interim(trial, final_size=200)
    failures, grid = np.arange(81), (np.arange(400) + 0.5) / 400
    treated = stats.beta.ppf(grid, failures[:, None] + 0.5, 100.5 - failures[:, None])
    final = np.array([stats.beta.sf(treated, 3.5 + k, 97.5 - k).mean(axis=1) for k in failures])
    chances = np.outer(stats.betabinom.pmf(failures, 80, 3.5, 17.5), stats.betabinom.pmf(failures, 80, 0.5, 20.5))
    exact = chances[final > 0.975].sum()
    # The normal approximation falls short here, by 0.06, and the look says that it may.
    assert exact - 0.1 < look.predictions()["estimate"].iloc[-1] < exact
    assert "rough_prediction" in codes(look)


def test_every_rerun_has_them():
    posterior = bp.fit(trial_of(deaths(0, 1), [DEATH, SCORE]), draws=500)
    alone = bp.vary_hierarchy(posterior, leave_out=["score"], margins={}, orders=[]).table.iloc[-1]
    assert 0.7 < alone["probability"] < 0.9
    varied = bp.vary_pseudo_subjects(posterior)
    assert varied.table["concentration"].tolist() == [0, 0.5, 1]
    assert varied.table["estimate"][1] == pytest.approx(posterior.win_ratio)
    on_death = varied.tables["layers"].query("layer == 'death'")["probability_favours_treatment"]
    assert on_death.tolist() == pytest.approx([1, 0.82, 0.75], abs=0.04)


def test_a_plan_states_them_and_the_command_prints_them(run, tmp_path):
    responders((12, 12), (10, 12)).to_csv(tmp_path / "trial.csv", index=False)
    plan = """
        data.path = "trial.csv"
        arms = { column = "arm", treatment = 1, control = 0 }
        layers = [{ name = "response", type = "binary", column = "response", better = "higher" }]
        sensitivity.pseudo_subjects = [0, 2]
    """
    (tmp_path / "plan.toml").write_text(plan + "prior.pseudo_subjects = 1")
    content = run("sensitivity", "plan.toml", "--json", "--out", "result").json
    assert content["settings"]["pseudo_subjects"] == content["pseudo_subjects"]["concentration"] == 1
    assert [row["concentration"] for row in content["sensitivity"]["pseudo_subjects"]["tables"]["concentrations"]] == [
        0,
        1,
        2,
    ]
    assert bp.load(tmp_path / "result").to_dict() == content
    shown = run("show", "result", "--full").out
    assert "Pseudo-subjects: 2 in each arm, each counting for 1 of a subject" in shown
    assert "pseudo-subjects that count for 0 of a subject each" in run("show", "result").out
    (tmp_path / "plan.toml").write_text(plan + "prior.pseudo_subjects = -1")
    assert "`pseudo_subjects` must be from 0 to 10" in run("check", "plan.toml").err


@pytest.mark.long
@pytest.mark.both_pythons
def test_a_design_has_them_unless_it_says_otherwise():
    """One arm alone has a failure in about half of these trials."""
    layer = {"name": "response", "type": "binary", "better": "higher", "probability": 0.97}
    options = {"sizes": [40], "replicates": 60, "draws": 100, "workers": 1}
    design = bp.Design(horizon=1, layers=[layer])
    assert bp.operating_characteristics(design, **options)["probability"][0] < 0.05
    assert bp.operating_characteristics(design, pseudo_subjects=0, **options)["probability"][0] > 0.1


def test_a_checkpoint_never_mixes_trials_with_and_without_them(tmp_path):
    folder = shutil.copytree(DATA / "saved_by" / "cd62aa6" / "design", tmp_path / "design")
    with pytest.warns(bp.AnalysisWarning, match="goes on without"):
        release_files.design(folder)
    options = {"sizes": [40], "replicates": 2, "draws": 20, "workers": 1, "checkpoint": tmp_path / "new"}
    bp.operating_characteristics(release_files.DESIGN, **options)
    with pytest.raises(bp.InputError, match="pseudo-subjects"):
        bp.operating_characteristics(release_files.DESIGN, pseudo_subjects=1, **options)


@pytest.mark.parametrize("options", [{}, {"bootstrap": 200}])
def test_a_frequentist_interval_with_no_width_is_none(options):
    result = bp.classical(trial_of(deaths(0, 0), [DEATH, SCORE]), **options)
    assert result.to_dict()["layers"][0]["net_benefit"] == {"estimate": 0, "lower": None, "upper": None}
    assert "no_width" in codes(result)
    assert "confidence interval" in result.interpretation


@pytest.mark.parametrize("method", ["classical", "plugin"])
def test_an_interval_from_a_handful_of_events_is_not_printed(method, run, tmp_path):
    trial = trial_of(responders((11, 12), (7, 12)), [RESPONSE])
    result = bp.classical(trial) if method == "classical" else bp.plugin(trial, bootstrap=200)
    assert result.to_dict()["few_events"] == {"overall": True, "layers": ["response"], "strata": [], "subgroups": []}
    assert "handful_of_events" in codes(result) and "interval" not in result.interpretation
    assert result.interpretation.endswith("too few events to say how sure that is.")
    limit = f"{result.intervals.net_benefit.upper:.3f}"
    page = bp.save(result, tmp_path / "result").read_text(encoding="utf-8")
    for shown in (run("show", "result").out, run("show", "result", "--full").out, page):
        assert f"to {limit}" not in shown and "Wald p" not in shown
    assert bp.load(tmp_path / "result").to_dict() == result.to_dict()


def test_only_the_rare_layer_loses_its_interval(run, tmp_path):
    result = bp.classical(trial_of(deaths(1, 3), [DEATH, SCORE]))
    bp.save(result, tmp_path / "result")
    rows = {line.split()[0]: line for line in run("show", "result").out.splitlines() if line.strip()}
    assert " to " not in rows["death"] and " to " in rows["score"]
    assert "confidence interval" in result.interpretation
