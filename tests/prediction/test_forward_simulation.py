"""The forward simulation against illness-death models that are solved by quadrature or matrix exponentials."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from trials import ADMISSION, DEATH, trial_of

import bayes_pwr as bp
from bayes_pwr.prediction.forward_simulation.simulator import ForwardSimulator
from bayes_pwr.prediction.history import HistoryModels
from bayes_pwr.prediction.joint_training import part_key
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.registry import assign

pytestmark = pytest.mark.usefixtures("exact_times")

HORIZON, DRAWS = 10.0, 40_000
nan = np.nan


def predictor_at(trial, model, parameters, support):
    """With the given parameters in place of fitted ones."""

    def fitter(tasks):
        return {
            e: Fit(
                family, training, {k: np.array([v], dtype=float) for k, v in parameters[e].items()}, np.array(support)
            )
            for e, (family, training) in tasks.items()
        }

    return HistoryModels(assign(trial.cohort, model), 1).fit(trial.cohort, trial.cohort.modelled, fitter)


def outcomes_of(trial, predictor, row, departure=None):
    """Of the subject in this row of the frame."""
    cohort = trial.cohort.take(np.flatnonzero(trial.order == row))
    for e, shift in (departure or {}).items():
        cohort = cohort.shifted(e, shift)
    completed = predictor.complete(cohort, np.zeros(DRAWS, dtype=int), np.random.default_rng(1))
    return [outcome[:, 0] for outcome in completed.outcomes]


def assert_share(happened, probability):
    assert happened.mean() == pytest.approx(
        probability, abs=4 * np.sqrt(probability * (1 - probability) / DRAWS) + 1e-9
    )


# Enough events to make every term estimable.
OTHERS = [(arm, t1, d1, t2, d2) for arm in (0, 1) for t1, d1, t2, d2 in ((9, 1, 2, 1), (7, 1, 7, 0), (10, 0, 5, 1))]
# The death layer's time and status, then the admission layer's.
SUBJECTS = {
    "lost": (3, 0, 3, 0),
    "lost after an admission": (3, 0, 2, 1),
    "traced alive": (10, 0, 3, 0),
    "traced for a while": (6, 0, 3, 0),
    "traced dead": (8, 1, 3, 0),
    "admission missing, alive": (10, 0, nan, nan),
    "admission missing, dead": (5, 1, nan, nan),
    "seen after vital status ends": (2, 0, 6, 0),
    "death missing": (nan, nan, 4, 1),
    "all missing": (nan, nan, nan, nan),
}


def hazards(family, treated, after):
    """The parameters; and by hand, each layer's hazard and cumulative hazard for this arm."""
    side, effects = treated - 0.5, (-0.4, 0.6)
    betas = [effects[0], np.log(after)], [effects[1]]
    if family == "weibull":
        pairs = (0.03, 1.5), (0.2, 0.7)
        parameters = [{"beta": b, "intercept": np.log(r), "shape": k} for b, (r, k) in zip(betas, pairs, strict=True)]
        scaled = [(r * np.exp(side * effect), k) for (r, k), effect in zip(pairs, effects, strict=True)]
        return (
            parameters,
            [1.0],
            [(lambda t, r=r, k=k: r * k * t ** (k - 1), lambda t, r=r, k=k: r * t**k) for r, k in scaled],
        )
    rates = np.array([[[0.02, 0.09], [0.06, 0.01]], [[0.2, 0.05], [0.04, 0.15]]])  # layer, arm, piece
    parameters = [{"beta": b, "log_rates": np.log(r * HORIZON)} for b, r in zip(betas, rates, strict=True)]
    scaled = [r[1 - treated] * np.exp(side * effect) for r, effect in zip(rates, effects, strict=True)]
    return parameters, [4.0], [
        (lambda t, r=r: r[int(t > 4)], lambda t, r=r: r[0] * min(t, 4) + r[1] * max(t - 4, 0)) for r in scaled
    ]  # fmt: skip


def illness_death(record, curves, after, by, shift=1.0):
    """P(admitted by `by`) and P(dead by `by`), given the record: Bayes' rule over the time of admission."""
    (_, dying), (rate, admitting) = curves
    t1, d1, t2, d2 = np.nan_to_num(record)
    alive = max(t1, t2)

    def mass(admitted_by=np.inf, dead_by=None):
        def given(u):
            """The record and the event, and being alive at u, if the admission is due at u."""

            def survival(t):
                return np.exp(-dying(min(t, u)) - after * max(dying(t) - dying(min(t, u)), 0))

            if u > admitted_by < np.inf:
                return 0.0
            if d1:
                return survival(t1) * (after if u < t1 else 1) * (admitted_by == np.inf or u < t1)
            if admitted_by < np.inf:
                return survival(max(alive, u))
            return survival(alive) - (0 if dead_by is None else survival(max(dead_by, alive))) * (dead_by is not None)

        if d2:
            return given(t2)

        def density(u):
            return shift * rate(u) * np.exp(-shift * (admitting(u) - admitting(t2))) * given(u)

        area = integrate.quad(density, t2, HORIZON, points=[4, alive, by], limit=200)[0]
        return area + np.exp(-shift * (admitting(HORIZON) - admitting(t2))) * given(2 * HORIZON)

    return mass(admitted_by=by) / mass(), float(t1 <= by) if d1 else mass(dead_by=by) / mass()


@pytest.mark.parametrize("after", [0.3, 7.5])
@pytest.mark.parametrize("treated", [0, 1])
@pytest.mark.parametrize("family", ["flexible", "weibull"])
@pytest.mark.parametrize("subject", SUBJECTS)
def test_the_illness_death_model(subject, family, treated, after):
    frame = pd.DataFrame([(treated, *SUBJECTS[subject]), *OTHERS], columns=["arm", "t1", "d1", "t2", "d2"])
    trial, (parameters, support, curves) = trial_of(frame, horizon=HORIZON), hazards(family, treated, after)
    predictor = predictor_at(trial, {"flexible": bp.Flexible(), "weibull": bp.Weibull()}[family], parameters, support)
    for shift in (1.0, 2.0):
        death, admission = outcomes_of(trial, predictor, 0, {1: np.log([shift])})
        assert (np.isinf(admission) | (admission <= death)).all()
        for by in (7.0, HORIZON):
            admitted, dead = illness_death(SUBJECTS[subject], curves, after, by, shift)
            assert_share(admission <= by, admitted)
            assert_share(death <= by, dead)


def test_a_score_at_the_horizon_proves_survival():
    frame = pd.DataFrame([(1, *SUBJECTS["lost"]), *OTHERS], columns=["arm", "t1", "d1", "t2", "d2"])
    frame["score"] = [1.0, nan, nan, 2, nan, nan, 3]
    layers = [DEATH, ADMISSION, bp.Continuous("score", column="score", better="higher")]
    trial, (parameters, support, curves) = trial_of(frame, layers, horizon=HORIZON), hazards("flexible", 1, 7.5)
    # In each arm, a score that says nothing of the admission.
    scores = {part_key(2, arm): {"beta": beta, "level": 0, "scale": 1} for arm, beta in enumerate(([0], []))}
    parameters = dict(enumerate(parameters)) | scores
    death, admission, _ = outcomes_of(trial, predictor_at(trial, bp.Flexible(), parameters, support), 0)
    assert np.isinf(death).all()
    assert_share(np.isfinite(admission), illness_death(SUBJECTS["traced alive"], curves, 7.5, HORIZON)[0])


DYING, RATE, FRAILTY, AFTER, DOUBLING, MOST_SEEN = 0.03, 0.25, 0.8, 3.0, 1.6, 4
COUNTED = {
    0: {"beta": [0, np.log(AFTER), np.log(DOUBLING)], "log_rates": np.log([[DYING * HORIZON]] * 2)},
    1: {"beta": [0], "log_rates": np.log([[RATE * HORIZON]] * 2), "frailty": FRAILTY},
}


def counted_trial(t1, d1, followed, times):
    """With the first admission as a layer too, above the count."""
    subjects = [(1, t1, d1, followed, times)]
    subjects += [(arm, *rest) for arm in (0, 1) for rest in ((9, 1, 9, [1, 2, 3, 4]), (7, 1, 7, []), (8, 1, 8, [5]))]
    rows = [(k, t, "admission") for k, subject in enumerate(subjects) for t in subject[4]]
    rows += [(k, subject[3], "end") for k, subject in enumerate(subjects)]
    table = pd.DataFrame([subject[:3] for subject in subjects], columns=["arm", "t1", "d1"]).assign(id=range(7))
    layers = [
        DEATH,
        bp.Count("admissions", event="admission", better="lower"),
        bp.TimeToEvent("first", event="admission"),
    ]
    events = pd.DataFrame(rows, columns=["id", "time", "event"])
    options = {"layout": "events", "id": "id", "time": "time", "status": "event", "subjects": table}
    return trial_of(events, layers, horizon=HORIZON, **options)


@pytest.mark.parametrize("times", [[], [1], [0.5, 2, 2.5]])
@pytest.mark.parametrize(("t1", "d1"), [(3, 0), (10, 0), (8, 1)])
def test_recurrent_events_with_a_frailty_that_raise_the_hazard_of_death(t1, d1, times):
    """Given the frailty the count is a Markov chain; Gauss-Laguerre-like quadrature mixes over it."""
    trial, counts = counted_trial(t1, d1, 3, times), np.arange(60)
    death, count, first = outcomes_of(trial, predictor_at(trial, bp.Flexible(), COUNTED, []), 0)
    dying = DYING * np.where(counts, AFTER * DOUBLING ** np.log2(np.clip(counts, 1, MOST_SEEN)), 1)
    frailties = stats.gamma(1 / FRAILTY + len(times), scale=1 / (1 / FRAILTY + 3 * RATE)).ppf(
        (np.arange(400) + 0.5) / 400
    )

    def alive_with(time):
        steps = [np.diag(-dying - z * RATE) + np.diag(np.full(59, z * RATE), 1) for z in frailties]
        return np.mean([linalg.expm(step * (time - 3))[len(times)] for step in steps], axis=0)

    if t1 == 3:
        assert_share(np.isinf(death), alive_with(HORIZON).sum())
        law, count, first = alive_with(HORIZON), np.where(np.isinf(death), count, -1), None
    else:
        law = alive_with(t1) * (dying if d1 else 1)
        law /= law.sum()
        assert np.array_equal(np.isfinite(first), count > 0) and (first[count > 0] <= t1).all()
    for total in range(len(times), len(times) + 4):
        assert_share(count == total, law[total])


def test_an_event_without_a_date_is_placed_given_survival():
    """One admission in the 8 months before a death. Its density is uniform, times the chance of living so long."""
    rows = [(1, 8, 1, 1), *((arm, *rest) for arm in (0, 1) for rest in ((9, 1, 4), (7, 1, 0), (10, 0, 2)))]
    frame = pd.DataFrame(rows, columns=["arm", "t1", "d1", "count"])
    trial = trial_of(frame, [DEATH, bp.Count("admissions", column="count", better="lower")], horizon=HORIZON)
    lost = replace(trial.cohort.endpoint_data[1], exposure=np.minimum(trial.cohort.endpoint_data[1].exposure, 9.5))
    trial.cohort = replace(trial.cohort, endpoint_data=(trial.cohort.endpoint_data[0], lost))
    fits = predictor_at(trial, bp.Flexible(), COUNTED, []).fits
    simulator = ForwardSimulator(trial.cohort, fits, np.flatnonzero(trial.order == 0))
    date = simulator.run(np.zeros(DRAWS, dtype=int), np.random.default_rng(1)).times[:, 0, 1, 0]
    extra = DYING * (AFTER - 1)
    assert_share(date <= 4, np.expm1(4 * extra) / np.expm1(8 * extra))
