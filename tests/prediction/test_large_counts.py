"""Counts so large that a table with a column, or a path with a step, for each event would not do."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import unchecked
from scipy.special import gammaln
from test_forward_simulation import predictor_at
from trials import DEATH, QUICK, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.cohort.event_dates import EventDates
from bayes_pwr.cohort.followed import MOST_EVENTS
from bayes_pwr.frequentist.plugin import plugin_estimator
from bayes_pwr.pairs.curves import CountCurves
from bayes_pwr.prediction.forward_simulation.simulator import ForwardSimulator
from bayes_pwr.working_models.families.frailty import rising_factorials, table_of_counts

FRAME = random_frame(3, n=200, coarsened=0.3, decimals=3)
COUNT = bp.Count("count", column="count", exposure="exposure", better="lower")
HORIZON, STROKE_RATE, FRAILTY, DRAWS = 10.0, 0.1, 0.8, 2000


def as_lists(dates):
    return [dates.time[dates.owner == subject].tolist() for subject in range(len(dates.counts))]


@pytest.mark.parametrize("seed", range(10))
def test_event_dates_do_what_a_list_for_each_subject_would(seed):
    rng = np.random.default_rng(seed)
    owner, time = rng.integers(8, size=3 * seed), rng.integers(4, size=3 * seed).astype(float)
    dates, lists = EventDates.of(owner, time, 9), [sorted(time[owner == subject]) for subject in range(9)]
    rows = rng.integers(9, size=12)
    assert as_lists(dates) == lists and as_lists(dates.take(rows)) == [lists[row] for row in rows]
    assert as_lists(dates.by(1)) == [[t for t in own if t <= 1] for own in lists]
    assert as_lists(dates.followed_by(dates)) == lists + lists
    assert dates.last.tolist() == [max(own, default=0) for own in lists]
    table = np.array([[*own, *[np.inf] * (30 - len(own))] for own in lists])
    assert np.array_equal(dates.leading(2), table[:, :2]) and as_lists(EventDates.of_table(table)) == lists
    assert np.array_equal(np.argsort(dates.ranks(), kind="stable"), np.lexsort(table.T[::-1]))


def stroke_and_seizures(stroke, total, dated, ratio, followed=HORIZON, **count_keys):
    """A simulator of one subject, whose evenly spaced seizures come `ratio` times as often after a stroke."""
    others = [(arm, time, event, HORIZON, 1) for arm in (0, 1) for time, event in ((2, 1), (10, 0), (7, 1))]
    frame = pd.DataFrame([(1, *stroke, followed, total), *others], columns=["arm", "t", "d", "followed", "total"])
    layers = [bp.TimeToEvent("stroke", time="t", status="d", assessed_at=[])]
    if dated:
        rows = [(k, end * (j + 0.5) / n, "seizure") for k, end, n in frame.iloc[:, 3:].itertuples() for j in range(n)]
        rows += [(k, end, "end") for k, end in frame["followed"].items()]
        events = pd.DataFrame(rows, columns=["id", "time", "event"])
        keys = {"layout": "events", "id": "id", "time": "time", "status": "event"}
        layers.append(bp.Count("seizures", event="seizure", better="lower", **count_keys))
        trial = trial_of(events, layers, horizon=HORIZON, subjects=frame.assign(id=frame.index), **keys)
    else:
        layers.append(bp.Count("seizures", column="total", exposure="followed", better="lower"))
        trial = trial_of(frame, layers, horizon=HORIZON)
    subject = np.flatnonzero(trial.order == 0)

    def parameters(width):
        return {
            0: {"beta": np.zeros(width), "log_rates": np.log([[STROKE_RATE * HORIZON]] * 2)},
            1: {"beta": [0, np.log(ratio)], "log_rates": np.log([[total]] * 2), "frailty": FRAILTY},
        }

    width = predictor_at(trial, bp.Flexible(), parameters(1), []).fits[0].training.x.shape[1]
    return ForwardSimulator(trial.cohort, predictor_at(trial, bp.Flexible(), parameters(width), []).fits, subject)


def paths_of(simulator, draws=DRAWS):
    return simulator.run(np.zeros(draws, dtype=int), np.random.default_rng(1), kept=simulator.seen.times.shape[2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("total", "dated", "ratio"),
    [(100, True, 1.5), (101, True, 1.5), (5000, True, 1.06), (100, False, 1.03), (101, False, 1.3), (5000, False, 1.3)],
)
def test_an_unseen_stroke_is_drawn_given_every_later_seizure(total, dated, ratio):
    """Bayes' rule, by the midpoint rule over the time of the stroke. Its layer was lost at month 3."""
    edges = np.linspace(3, HORIZON, 70_001)
    stroke_at = np.r_[(edges[1:] + edges[:-1]) / 2, HORIZON]
    survival = np.exp(-STROKE_RATE * (edges - 3))
    prior = np.r_[-np.diff(survival), survival[-1]]
    # The time at risk of seizures, with that after the stroke counting `ratio` times, in horizons.
    exposure = (stroke_at + ratio * (HORIZON - stroke_at)) / HORIZON
    later_seizures = total - np.floor(stroke_at / HORIZON * total + 0.5)
    at_events = later_seizures * np.log(ratio) if dated else total * np.log(exposure)
    log_likelihood = at_events - (total + 1 / FRAILTY) * np.log1p(FRAILTY * total * exposure)
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())

    paths = paths_of(stroke_and_seizures((3, 0), total, dated, ratio))
    assert (paths.total[:, 0, 1] == total).all()
    for by in (5, 9):
        chance = posterior[stroke_at <= by].sum() / posterior.sum()
        error = np.sqrt(chance * (1 - chance) / DRAWS)
        assert (paths.times[:, 0, 0, 0] <= by).mean() == pytest.approx(chance, abs=4 * error)


def test_the_stand_ins_for_undated_events_fall_in_proportion_to_the_rate():
    """By hand: followed to month 8, with the rate trebled from month 4, three quarters of the events come after it."""
    paths = paths_of(stroke_and_seizures((4, 1), 9999, False, 3.0, followed=8), draws=200)
    stand_ins = paths.times[:, 0, 1, MOST_EVENTS:]
    assert (stand_ins <= 8).all() and (stand_ins > 4).mean() == pytest.approx(0.75, abs=0.005)


@pytest.mark.parametrize("dated", [True, False])
def test_the_rest_of_a_large_count_is_drawn_given_all_its_events(dated):
    """By hand: 1,000 events in 4 months, against a mean of 400, update a gamma frailty for the 600 still expected."""
    paths = paths_of(stroke_and_seizures((10, 0), 1000, dated, 1.0, followed=4))
    frailty = (1 / FRAILTY + 1000) / (1 / FRAILTY + 400)
    assert paths.total[:, 0, 1].mean() == pytest.approx(1000 + 600 * frailty, abs=6)


def test_a_layers_own_horizon_cuts_a_large_dated_count():
    """By hand: 1,000 evenly spaced events in 10 months, of which 600 come by month 6."""
    paths = paths_of(stroke_and_seizures((3, 0), 1000, True, 1.0, horizon=6), draws=5)
    assert (paths.total[:, 0, 1] == 600).all()


def with_one_count_of(largest, n, dated):
    frame = random_frame(3, n=n, coarsened=0.3, decimals=3).dropna(subset="count").reset_index(drop=True)
    frame.loc[frame["exposure"].between(0.3, 0.9).idxmax(), "count"] = largest
    layers = [DEATH, bp.TimeToEvent("admission", time="t2", status="d2")]
    if not dated:
        return trial_of(frame, [*layers, COUNT])
    owner = np.repeat(frame.index, frame["count"].astype(int))
    time = np.random.default_rng(1).random(len(owner)) * frame["exposure"].to_numpy()[owner]
    events = pd.DataFrame({"id": owner, "time": time, "event": "seizure"})
    ends = pd.DataFrame({"id": frame.index, "time": frame["exposure"], "event": "end"})
    keys = {"layout": "events", "id": "id", "time": "time", "status": "event", "subjects": frame.assign(id=frame.index)}
    return trial_of(pd.concat([events, ends]), [*layers, bp.Count("count", event="seizure", better="lower")], **keys)


@pytest.mark.parametrize("dated", [True, False])
def test_a_model_with_history_is_fitted_on_every_event_of_a_large_count(dated):
    cohort = with_one_count_of(9999, 100, dated).cohort
    training = plugin_estimator(cohort, None, "all", True, 2)(cohort, np.random.default_rng(1)).fits[2].training
    episodes = training.episodes
    events = np.bincount(episodes.owner, episodes.share * episodes.events)
    assert events == pytest.approx(training.endpoint_data.value) and events.max() == pytest.approx(9999)
    assert len(episodes.exit) < 5000 + 8 * 9999 * dated


@pytest.mark.long
@pytest.mark.parametrize("dated", [True, False])
def test_memory_does_not_grow_with_the_largest_count(dated):
    def peak_bytes(largest, n):
        tracemalloc.start()
        try:
            trial = with_one_count_of(largest, n, dated)
            bp.classical(trial)
            bp.plugin(trial, history=True, bootstrap=0, robust_check=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(5, 100)  # Loading the compiled code is no part of it.
    # A column for each event would be 80 MB, several times over.
    assert peak_bytes(9999, 1000) < peak_bytes(5, 1000) + 40e6


@pytest.mark.long
def test_a_look_can_finish_a_trial_that_has_a_large_count():
    frame = FRAME.assign(count=FRAME["count"].where(FRAME.index != 5, 9999), entry=np.linspace(0, 2, len(FRAME)))
    trial = trial_of(frame, [DEATH, COUNT], entry="entry")
    look = unchecked.interim(trial, final_size=300, min_follow_up=0.5, **QUICK)
    assert 0 < look.estimate.predictive_probability.estimate < 1


def test_a_huge_count_is_simulated_and_never_integrated_over(monkeypatch):
    frame = FRAME.assign(count=FRAME["count"].where(FRAME.index != 5, 9999))
    exact = bp.plugin(trial_of(frame.assign(count=frame["count"].clip(upper=40)), [DEATH, COUNT]), bootstrap=0)
    monkeypatch.setattr(CountCurves, "atoms", lambda _: pytest.fail("a step for each value"))
    found = bp.plugin(trial_of(frame, [DEATH, COUNT]), bootstrap=0)
    assert "has 9999 in row 5" in found.warnings[0] and found.estimate.robust_check is not None
    assert any("simulated completions" in note for note in found.notes)
    # The outlier keeps its rank, and changes the model of the unseen counts alone.
    assert found.win_ratio == pytest.approx(exact.win_ratio, rel=0.1)


@pytest.mark.parametrize("largest", [3, 128, 1000, 1001, 9999])
@pytest.mark.parametrize("frailty", [1e-4, 0.5, 20.0])
def test_the_table_of_counts_gives_the_negative_binomials_gamma_functions(largest, frailty):
    count, weight = np.array([0, 2, 2, largest // 2, largest, largest], dtype=float), np.linspace(0.5, 1, 6)
    data = table_of_counts(count, weight)
    found = rising_factorials(SimpleNamespace(math=np), data, {"beyond": data["beyond"].shape}, np.float64(frailty))
    found = found if isinstance(found, float) else found.eval(mode="FAST_COMPILE")
    size = 1 / frailty
    assert found == pytest.approx(weight @ (gammaln(count + size) - gammaln(size) - count * np.log(size)), rel=1e-6)
    assert sum(map(len, data.values())) <= 1024
