"""Gaps between many visits against normal theory and exact rejection; and the checks of what is not exact."""

import numpy as np
import pytest
import unchecked
from hard_trials import HardTrial
from recording_trials import BoundedTrial, ManyVisitsTrial, TotalsTrial
from scipy import optimize, stats

import bayes_pwr as bp
from bayes_pwr.model_checks.approximations import Drift, Resampling
from bayes_pwr.prediction import joint_training
from bayes_pwr.prediction.forward_simulation import simulator
from bayes_pwr.prediction.forward_simulation.paths import Effort
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.prediction.predictor import maximum_likelihood, posterior_modes
from bayes_pwr.working_models.families.registry import assign

DRAWS = 4000


def with_gaps(generator, missed):
    """The first subject alone misses these visits, and is returned as a cohort of one."""
    frame = generator.frame(generator.n, np.random.default_rng(1))[0].dropna().reset_index(drop=True)
    frame.loc[0, [f"y{k}" for k in missed]] = np.nan
    trial = generator.trial(frame)
    return frame, trial, trial.cohort.take(np.flatnonzero(trial.order == 0))


@pytest.mark.parametrize("missed", [(2, 3, 5, 8, 9, 12), (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12)])
def test_normal_gaps_are_drawn_exactly(missed):
    frame, trial, subject = with_gaps(ManyVisitsTrial("", n=20_000, skipped=0), missed)
    predictor = outcome_model([bp.Normal()], "all", False, 1).fit(trial.cohort, [0], maximum_likelihood)
    paths = predictor.simulators(subject)[0].run(np.zeros(DRAWS, dtype=int), np.random.default_rng(1))
    assert np.isnan(paths.unevenness).all()

    # With so many others, the fit is the multivariate normal of the complete subjects, with the arm as a term.
    mean, covariance = frame[1:].mean().to_numpy(), frame[1:].cov().to_numpy()
    values, seen = frame.iloc[0].to_numpy(), frame.iloc[0].notna().to_numpy()
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)])
    centre = mean[~seen] + (values - mean)[seen] @ slopes
    spread = covariance[np.ix_(~seen, ~seen)] - covariance[np.ix_(~seen, seen)] @ slopes
    drawn = paths.scores[:, 0, np.array(missed) - 1]
    distances = np.einsum("di,ij,dj->d", drawn - centre, np.linalg.inv(spread), drawn - centre)
    assert stats.kstest(distances, stats.chi2(len(missed)).cdf).pvalue > 0.001
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - centre), 4 * np.sqrt(np.diag(spread) / DRAWS))


@pytest.mark.parametrize("ceiling", [False, True])
def test_guided_flexible_gaps_agree_with_exact_rejection(ceiling, monkeypatch):
    missed = (1, 3, 6)
    _, trial, subject = with_gaps(ManyVisitsTrial("", n=1000, visits=6, skipped=0, ceiling=ceiling), missed)
    predictor = outcome_model(assign(trial.cohort, bp.Flexible()), "all", False, 1).fit(
        trial.cohort, [0], posterior_modes
    )
    (one,), draws = predictor.simulators(subject), np.zeros(DRAWS, dtype=int)
    guided = one.run(draws, np.random.default_rng(1))
    monkeypatch.setattr(simulator, "_VISITS_THAT_NEED_A_GUIDE", 99)
    exact = one.run(draws, np.random.default_rng(2), effort=Effort(most_tries=10**6))
    assert np.isnan(exact.unevenness).all() and (guided.unevenness <= 0.05).all()
    for k in missed:
        assert stats.ks_2samp(guided.scores[:, 0, k - 1], exact.scores[:, 0, k - 1]).pvalue > 0.001


def test_resampling_is_reported():
    trial = ManyVisitsTrial("", n=120, visits=5, ceiling=True).generate(np.random.default_rng(1))[0]
    flexible = unchecked.plugin(trial, model=bp.Flexible(), bootstrap=0)
    assert 0 < flexible.to_dict()["approximations"]["resampled_share"] < 1
    assert any("picked by importance weights" in note for note in flexible.notes)
    assert "resampled_share" not in unchecked.plugin(trial, bootstrap=0).to_dict()["approximations"]
    (warning,) = Resampling(share=0.5, unevenness=0.2).remarks()
    assert warning.code == "rough_resampling"


def test_the_plug_ins_seed_reaches_stochastic_em():
    trial = HardTrial("traced", 200).generate(np.random.default_rng(1))[0]
    first, again, other = (
        unchecked.plugin(trial, history=True, bootstrap=0, seed=seed).effects() for seed in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)


@pytest.mark.long
@pytest.mark.both_pythons
def test_em_that_stops_too_soon_is_a_warning(monkeypatch):
    """Few have both of the last two visits, and the treated mostly leave after a recorded second one."""
    generator = ManyVisitsTrial("", n=6000, visits=3, skipped=0)
    frame = generator.frame(generator.n, rng := np.random.default_rng(1))[0]
    frame["y2"] = frame["y2"].mask(rng.random(generator.n) < 0.85 * frame["y3"].notna())
    frame["y3"] = frame["y3"].mask((frame["arm"] == 1) & (frame["y2"] < 75))
    trial = generator.trial(frame)
    settled = unchecked.plugin(trial, bootstrap=0)
    assert any("It has settled" in note for note in settled.notes) and not settled.warnings
    monkeypatch.setattr(joint_training, "_rounds_needed", lambda _: 0)
    assert [warning.code for warning in unchecked.plugin(trial, bootstrap=0).warnings] == ["em_unsettled"]


def at_the_mode_with_history(trial):
    cohort = trial.cohort
    return outcome_model(assign(cohort, None), "all", True, 1).fit(cohort, cohort.modelled, posterior_modes)


@pytest.mark.long
def test_em_learns_from_totals_how_a_stroke_changes_their_rate():
    """Against SciPy's maximum of the totals' own likelihood, which is the whole of it as the count causes no stroke."""
    generator = TotalsTrial("", n=1500)
    frame = generator.frame(generator.n, np.random.default_rng(1))[0]

    def deviance(point):
        rate, effect, after, size = np.exp(point)
        mean = rate * effect ** frame["arm"] * (frame["time"] + after * (frame["followed"] - frame["time"]))
        return -stats.nbinom.logpmf(frame["total"], size, size / (size + mean)).sum()

    after_a_stroke = np.exp(optimize.minimize(deviance, np.zeros(4)).x[2])
    fit = at_the_mode_with_history(generator.trial(frame)).fits[0]
    of_totals = fit.model.mode_of_totals(fit.training)
    assert np.exp(of_totals.parameters["beta"][0, 1]) == pytest.approx(after_a_stroke, rel=0.005)
    # EM also lets the count act on the stroke, so the two differ by chance. Seven rounds left it a fifth too low.
    assert np.exp(fit.parameters["beta"][0, 1]) == pytest.approx(after_a_stroke, rel=0.1)


@pytest.mark.long
def test_totals_too_large_for_em_to_leave_its_start_are_a_warning():
    trial = TotalsTrial("", n=100, mean_count=500).generate(np.random.default_rng(1))[0]
    predictor = at_the_mode_with_history(trial)
    (warning,) = Drift.of(predictor, trial.cohort, assign(trial.cohort, None), np.nan, 1).remarks()
    assert warning.code == "em_unsettled" and "The totals in 'count'" in warning


def test_a_flexible_score_bends_only_near_a_bound():
    def terms(trial):
        return unchecked.plugin(trial, model=bp.Flexible(), bootstrap=0).estimate.working_models[0].covariates

    generator = BoundedTrial("")
    frame = generator.frame(300, rng := np.random.default_rng(1))[0]
    assert terms(generator.trial(frame)) == ("baseline, per SD", "baseline, bend")
    assert terms(BoundedTrial("", as_change=False).trial(frame)) == ("y0, per SD", "y0, bend")
    unbounded = frame + np.column_stack([np.zeros(300), rng.random((300, 2))])
    assert terms(generator.trial(unbounded)) == ("baseline, per SD",)
