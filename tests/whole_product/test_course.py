"""The time in favour, the rates while alive and the curves over time, against literal calculations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import unchecked
from hard_trials import myeloid
from trials import ADMISSION, COUNT, DEATH, PLAN, QUICK, SCORE, completed_frame, plan, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.cohort.observed import net_benefit_bounds
from bayes_pwr.results.course_intervals import simultaneous_band

BOTH = {"time_in_favour": True, "over_time": True}
DATES = list("abcd")
DATED = bp.Count("dated", times=DATES, exposure="exposure", better="lower")
RECOVERY = bp.TimeToEvent("recovery", time="t3", status="d3", better="earlier")
VISITS = bp.Continuous("score", visits={"early": 0.45, "score": 1}, better="higher", margin=0.2)


def frame_with_paths(seed, n=30, coarsened=0.0):
    """Times have one decimal, so that they tie and fall on 0 and on the horizon."""
    rng = np.random.default_rng(seed)
    frame = random_frame(seed, n, coarsened)
    dates = np.sort(np.round(rng.exponential(0.8, (n, 4)), 1), axis=1)
    frame[DATES] = np.where(dates <= frame[["exposure"]].to_numpy(), dates, np.nan)
    died = (frame.d1 == 1) & (frame.t1 <= 1)
    frame["early"] = np.where(frame.t1 > 0.45, np.round(rng.normal(3, 0.4, n), 1), np.nan)
    frame["score"] = frame["score"].mask(died | (frame.t1 < 1))
    if not coarsened:
        frame["score"] = frame["score"].mask(~died & frame["score"].isna(), 3.0)
    return frame.assign(weight=rng.uniform(0.5, 2, n))


def events_by(subject, layer, time):
    if layer is DATED:
        return (subject[DATES] <= time).sum()
    return int(subject[layer.status] == 1 and subject[layer.time] <= time)


def literal_time_in_favour(frame, layers):
    """Pair by pair, in each tenth of the horizon, within which no state changes."""
    net = np.zeros(len(layers))
    for time in np.arange(0.05, 1, 0.1):
        counts = np.array([[events_by(subject, layer, time) for layer in layers] for _, subject in frame.iterrows()])
        for i in np.flatnonzero(frame.arm == 1):
            for j in np.flatnonzero(frame.arm == 0):
                with_events = np.flatnonzero(counts[i] + counts[j])
                if len(with_events):
                    k = with_events[0]
                    sign = np.sign(counts[j, k] - counts[i, k]) * (-1 if layers[k] is RECOVERY else 1)
                    net[k] += 0.1 * sign * frame.weight.iloc[i] * frame.weight.iloc[j]
    return net / frame.groupby("arm").weight.sum().prod()


@pytest.mark.parametrize("seed", range(8))
def test_time_in_favour_on_complete_data_is_the_literal_one(seed):
    frame = frame_with_paths(seed)
    pool = [ADMISSION, DATED, RECOVERY]
    layers = [DEATH, *(pool[k] for k in np.random.default_rng(seed).permutation(3))]
    if seed % 2:
        result = unchecked.plugin(
            trial_of(frame, layers, strata="site", pooling="equal", weights="weight"), bootstrap=0, **BOTH
        )
        # A stratum with one arm forms no pair, and so has no part in the mean.
        sites = [site for _, site in frame.groupby("site") if site.arm.nunique() == 2]
        expected = np.mean([literal_time_in_favour(site, layers) for site in sites], axis=0)
    else:
        result = unchecked.plugin(trial_of(frame, layers, weights="weight"), bootstrap=0, **BOTH)
        expected = literal_time_in_favour(frame, layers)
    assert result.time_in_favour()["estimate"].tolist() == pytest.approx([*expected, expected.sum()], abs=1e-8)


def test_deaths_part_is_the_difference_in_restricted_means_and_a_rate_is_per_time_alive():
    frame = frame_with_paths(1, n=60)
    frame = frame[frame.t1 > 0]
    by_arm = frame.assign(alive=frame.t1.clip(upper=1), events=frame[DATES].count(axis=1)).groupby("arm")
    alive = by_arm.alive.mean()
    rates = by_arm.events.mean() / alive
    for count in (DATED, replace(DATED, compare="rate")):
        result = unchecked.plugin(trial_of(frame, [DEATH, count, SCORE]), bootstrap=0, time_in_favour=True)
        assert result.to_dict()["layers"][0]["time_in_favour"]["estimate"] == pytest.approx(alive[1] - alive[0])
        assert result.while_alive()["estimate"].tolist() == pytest.approx([rates[1], rates[0], rates[1] / rates[0]])
    assert "time_in_favour" not in result.to_dict()["layers"][2]
    assert "covers 'death', 'dated'. It stops at layer 'score', which is no time and no count" in "".join(result.notes)


def test_matched_sets_meet_only_their_partners():
    frame = frame_with_paths(2).assign(pair=np.arange(30) // 2, weight=1.0)
    result = unchecked.plugin(trial_of(frame, [DEATH, DATED], matched="pair"), bootstrap=0, time_in_favour=True)
    expected = np.mean([literal_time_in_favour(pair, [DEATH, DATED]) for _, pair in frame.groupby("pair")], axis=0)
    assert result.time_in_favour()["estimate"][:2].tolist() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_each_point_of_a_curve_is_the_analysis_with_that_horizon(seed):
    layers = [replace(DEATH, margin=0.2 * seed), DATED, replace(ADMISSION, margin=0.3), VISITS]
    frame = frame_with_paths(seed, n=50)
    trial = trial_of(frame, layers)
    curves = unchecked.plugin(trial, bootstrap=0, over_time=True).over_time()["estimate"].unstack("time")
    assert 0.45 in curves
    for time in curves:
        # Before its first visit a score decides nothing.
        earlier = trial.replace(horizon=time, layers=layers if time >= 0.45 else layers[:3])
        expected = bp.classical(earlier).layers().xs("net_benefit", level="quantity")["estimate"]
        assert curves[time][expected.index].tolist() == pytest.approx(expected.tolist(), abs=1e-12)
        assert curves[time]["all layers"] == pytest.approx(expected.sum(), abs=1e-12)


def test_the_myeloid_trial_has_the_areas_between_its_kaplan_meier_curves():
    # R's survival 3.5-3: the areas to 1,095 days. The standard errors are 33 and 12 days.
    trial = myeloid(horizon=1095)
    result = unchecked.plugin(trial, model=bp.Flexible(), history=True, bootstrap=0, time_in_favour=True)
    assert result.time_in_favour()["estimate"][:2].tolist() == pytest.approx([100.880654597, 2.744873191], abs=2)


CENSORED = frame_with_paths(5, n=120, coarsened=0.3)
EXTERNAL = frame_with_paths(6, n=60, coarsened=0.3).assign(arm=0)
POSTERIORS = {
    "plain": ({}, {}),
    "history and a prior": ({}, {"history": True, "prior": bp.WinRatioPrior.sceptical(1.3)}),
    "robust external controls": ({"external": bp.External(EXTERNAL, discount=0.5, robust=0.5)}, {}),
    "the worst after leaving": ({"after_leaving": [bp.AfterLeaving("worst")], "strata": "site"}, {}),
}


@pytest.mark.long
@pytest.mark.parametrize("case", POSTERIORS)
def test_a_posteriors_curves_end_in_its_own_draws_which_they_leave_unchanged(case, tmp_path):
    of_trial, of_fit = POSTERIORS[case]
    trial = trial_of(CENSORED, [DEATH, DATED, VISITS], time_unit="years", **of_trial)
    posterior = unchecked.fit(trial, **of_fit, **BOTH, **QUICK)
    evidence = posterior.estimate.evidence
    assert evidence.over_time[:, :, -1] == pytest.approx(np.stack(evidence.draws.of(), axis=1), abs=1e-12)
    assert posterior.summary().equals(unchecked.fit(trial, **of_fit, **QUICK).summary())
    # Time in favour on death is the area under the difference in survival, which the wins on death also follow.
    win, loss = evidence.draws.of()
    assert np.corrcoef(evidence.in_favour[:, 0], (win - loss)[:, 0])[0, 1] > 0.7

    page = bp.save(posterior, tmp_path).read_text("utf-8")
    assert "more years in a better state" in page and "Events while alive" in page
    loaded = bp.load(tmp_path)
    assert loaded.to_dict() == posterior.to_dict() and loaded.at_level(0.8).over_time().equals(
        posterior.at_level(0.8).over_time()
    )
    assert loaded.idata.posterior["layer_time_in_favour"].isnull().all(["chain", "draw"]).values.tolist() == [0, 0, 1]


def test_a_first_event_below_its_own_count_has_no_time_in_favour():
    """A pair gets past the count only while neither has had an event. That holds for pseudo-subjects too."""
    rows = []
    for number, subject in frame_with_paths(1).iterrows():
        rows += [(number, subject.arm, time, 2) for time in subject[DATES].dropna()]
        rows.append((number, subject.arm, 1.0, 0))
    frame = pd.DataFrame(rows, columns=["id", "arm", "time", "status"])
    layers = [bp.Count("count", event=2, better="lower"), bp.TimeToEvent("first", event=2)]
    trial = trial_of(frame, layers, layout="events", id="id", time="time", status="status")
    posterior = unchecked.fit(trial, time_in_favour=True, **QUICK)
    assert posterior.time_in_favour().loc["first", ["lower", "upper"]].tolist() == pytest.approx([0, 0], abs=1e-12)


def test_the_bootstrap_gives_the_standard_error_of_a_difference_in_means(tmp_path):
    frame = frame_with_paths(1, n=300)
    result = unchecked.plugin(trial_of(frame, [DEATH]), bootstrap=400, workers=1, **BOTH)
    alive = frame.t1.clip(upper=1).groupby(frame.arm)
    _, lower, upper = result.time_in_favour().loc["death"]
    assert upper - lower == pytest.approx(2 * 1.96 * np.sqrt((alive.sem() ** 2).sum()), rel=0.15)
    curve = result.over_time()
    assert ((curve["band_lower"] <= curve["lower"]) & (curve["upper"] <= curve["band_upper"])).all()
    bp.save(result, tmp_path)
    assert bp.load(tmp_path).at_level(0.9).time_in_favour().equals(result.at_level(0.9).time_in_favour())


def test_a_band_holds_its_share_of_whole_curves():
    # For five independent normals, Šidák's correction is exact: each has the two-sided level 1 - 0.95 ** 0.2.
    curves = np.random.default_rng(1).normal(size=(40_000, 5))
    band = simultaneous_band(np.column_stack([np.zeros(len(curves)), curves]), 0.95)
    assert band[:, 0].tolist() == [0, 0] and np.abs(band[:, 1:]) == pytest.approx(2.569, abs=0.07)


@pytest.mark.parametrize(
    ("layers", "options", "message"),
    [
        ([SCORE, DEATH], {"time_in_favour": True}, "first layer that is followed through time.*'score', which is no"),
        ([COUNT], {"over_time": True}, "layer 'count', whose totals have no dates"),
        ([DEATH], {"time_in_favour": "yes"}, "`time_in_favour` must be true or false"),
        ([DEATH], {"over_time": True, "estimand": "standardised"}, "standardised estimand cannot use `over_time`"),
    ],
)
def test_refusals(layers, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.fit(trial_of(CENSORED, layers), **options)


def test_the_command_prints_the_time_gained(run):
    path = plan("time_in_favour = true\nover_time = true\n" + PLAN)
    shown = run("analyze", path, "--method", "plugin", "--bootstrap", "0", "--show", "time").out
    assert "in a better state" in shown and "Net time in favour" in shown and "net benefit over time" in shown
    assert "does not use the plan's time_in_favour" in run("analyze", path, "--method", "classical").out


@pytest.mark.parametrize("seed", range(6))
def test_no_completion_leaves_the_bounds_of_no_assumption(seed):
    frame = random_frame(seed, n=24, coarsened=0.4)
    layers = [replace(DEATH, margin=0.2 * (seed % 2)), ADMISSION, COUNT, replace(SCORE, better="lower")]
    lower, upper = net_benefit_bounds(trial_of(frame, layers).cohort).T
    for number in range(10):
        complete = trial_of(completed_frame(frame, number), layers)
        found = bp.classical(complete).layers().xs("net_benefit", level="quantity")["estimate"].to_numpy()
        assert ((lower - 1e-12 <= found) & (found <= upper + 1e-12)).all()
        assert net_benefit_bounds(complete.cohort) == pytest.approx(np.column_stack([found, found]))


def test_the_bounds_of_one_lost_subject_by_hand():
    # The second treated subject, lost at 0.3, may die before or after the control's death at 0.5, or outlive the year.
    frame = pd.DataFrame({"arm": [1, 1, 0, 0], "t1": [2, 0.3, 0.5, 2], "d1": [0, 0, 1, 0]})
    assert net_benefit_bounds(trial_of(frame, [DEATH]).cohort).tolist() == [[(1 - 2) / 4, 2 / 4]]


def headline(*layers):
    """Of 100 an arm. Each layer is binary, with so many good outcomes under treatment and control, in any order."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"arm": np.repeat([1, 0], 100)})
    for name, counts in zip("ab", layers, strict=False):
        frame[name] = np.concatenate([rng.permutation(np.arange(100) < count) for count in counts]).astype(int)
    return bp.classical(trial_of(frame, [bp.Binary(name, column=name, better="higher") for name in frame.columns[1:]]))


def test_the_headline_names_what_drives_the_result_and_what_leans_against_it():
    result = headline((85, 88), (80, 30))
    table = result.layers()["estimate"]
    # The first layer's net benefit is the difference in its two shares.
    assert table["a", "benefit_share"] == pytest.approx(-0.03 / result.summary()["estimate"]["net_benefit"])
    assert table["b", "cumulative_net_benefit"] == pytest.approx(result.summary()["estimate"]["net_benefit"])
    assert f"Most of the net benefit comes from 'b': {table['b', 'benefit_share']:.0%} (" in result.interpretation
    assert "'a' ranks higher and leans the other way: net benefit -0.030 (" in result.interpretation
    assert "Most of the net harm comes from 'a'" in headline((40, 80), (50, 50)).interpretation
    assert "comes from" not in headline((80, 40)).interpretation


def test_a_net_benefit_that_may_be_zero_has_no_shares():
    result = headline((85, 84), (55, 50))
    assert [layer["benefit_share"]["estimate"] for layer in result.to_dict()["layers"]] == [None, None]
    assert "The net benefit may be zero" in result.interpretation and "%)" not in result.interpretation
