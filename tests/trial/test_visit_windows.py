"""Visits that are found by the days on which values were measured. Values are worked by hand."""

import numpy as np
import pandas as pd
import pytest
from trials import DEATH, trial_of

import bayes_pwr as bp
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.prediction.predictor import posterior_modes
from bayes_pwr.working_models.families.registry import assign

NAN = np.nan
SUBJECTS = pd.DataFrame({"id": range(4), "arm": [1, 1, 0, 0], "t1": [70, 56, 20, 70], "d1": [0, 1, 0, 0], "joined": 0})
# Each value is its own day.
DAYS = {0: [0, 24, 29, 58, 62], 1: [31, 55], 2: [-3, 35, 53], 3: [45]}


def trial(days=DAYS, window=7, subjects=SUBJECTS, **keys):
    rows = pd.DataFrame([(id_, day, day) for id_ in days for day in days[id_]], columns=["id", "day", "score"])
    score = bp.Continuous("score", column="score", better="higher", visits={"a": 30, "b": 60}, window=window)
    return trial_of(subjects, [DEATH, score], id="id", horizon=60, visits=bp.Visits(rows, time="day"), **keys)


def in_order(found, endpoint, field):
    return getattr(found.cohort.endpoint_data[endpoint], field)[np.argsort(found.order)]


def test_the_nearest_value_in_each_window_counts_and_of_two_the_later():
    found = trial()
    np.testing.assert_array_equal(in_order(found, 1, "series"), [[29, 62], [31, 55], [35, 53], [NAN, NAN]])
    notes = " ".join(found.notes)
    assert "2 rows at baseline" in notes and "1 value outside every window" in notes and "2 values beside" in notes


def test_a_window_for_each_visit():
    series = in_order(trial(window={"a": 1, "b": 15}), 1, "series")
    np.testing.assert_array_equal(series, [[29, 62], [31, 55], [NAN, 53], [NAN, 45]])


def test_a_value_proves_life_on_its_own_day():
    found = trial()
    # The second subject was measured on day 55 and died on day 56. The third's last value is of day 53.
    assert "value_after_terminal" not in found.remarks.warning_codes
    assert in_order(found, 0, "value").tolist() == [70, 56, 53, 70]
    with pytest.raises(bp.InputError, match="after the terminal event"):
        trial(DAYS | {1: [31, 57]})


def test_a_cutoff_keeps_what_had_been_measured_by_then():
    series = in_order(trial(entry="joined", cutoff=58), 1, "series")
    np.testing.assert_array_equal(series, [[29, 58], [31, 55], [35, 53], [NAN, NAN]])


def test_only_a_subject_who_is_no_longer_followed_has_left():
    visits = pd.DataFrame(trial(DAYS | {2: [35]}).to_dict()["visits"]).query("time == 60 and arm == 'control'")
    assert visits[["recorded", "gap", "missed", "left"]].to_numpy().tolist() == [[0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"window": None}, "needs a `window`"),
        ({"window": -1}, "window must be a finite number above 0"),
        ({"window": {"a": 3}}, "one for each of its `visits`"),
        ({"window": 0.5}, "no value in the window of the visit 'a'"),
        ({"days": DAYS | {3: [30, 30]}}, "has a visit twice"),
        ({"days": DAYS | {3: [30, 60], 1: [29]}, "window": "wide"}, "window must be"),
    ],
)
def test_what_cannot_be_read_is_refused(changes, words):
    with pytest.raises(bp.InputError, match=words):
        trial(**changes)


def test_a_death_between_an_early_visit_and_its_scheduled_time_is_drawn_at_its_own_rate():
    """Deaths are exponential and unrelated to scores. So those last seen on day 45 die by day 60 with the chance
    1 - exp(-15 rate), though their value stands for day 60 and follows a gap."""
    rng, n, rate = np.random.default_rng(1), 3000, 0.01
    death, lost = rng.exponential(1 / rate, n), np.arange(n) < 600
    end = np.minimum(death, np.where(lost, 45, 60))
    subjects = pd.DataFrame({"id": range(n), "arm": np.arange(n) % 2, "t1": end, "d1": death == end})
    first = pd.DataFrame({"id": range(n), "day": 20, "score": rng.normal(size=n)})
    second = first.assign(day=np.where(lost, 45, 60), score=0.9 * first["score"] + 0.4 * rng.normal(size=n))
    rows = pd.concat([first[~lost & (death > 20)], second[death > second["day"]]])
    score = bp.Continuous("score", column="score", better="higher", visits={"a": 20, "b": 60}, window=15)
    cohort = trial_of(subjects, [DEATH, score], id="id", horizon=60, visits=bp.Visits(rows, time="day")).cohort

    predictor = outcome_model(assign(cohort, None), "all", True, 1).fit(cohort, cohort.modelled, posterior_modes)
    deaths = predictor.complete(cohort, np.zeros(40, dtype=int), rng).outcomes[0][:, cohort.status[0].coarsened]
    assert np.isfinite(deaths).mean() == pytest.approx(1 - np.exp(-15 * rate), abs=0.02)
