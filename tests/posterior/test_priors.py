"""Prior information and the success rule."""

import numpy as np
import pytest
import unchecked
from scipy import stats
from trials import DEATH, QUICK, pbc, random_frame, trial_of

import bayes_pwr as bp
from bayes_pwr.posterior.win_ratio_prior import information

pytestmark = pytest.mark.xdist_group("posteriors")


def conjugate(components, centre, error):
    """The normal update of a mixture: the posterior's mean, SD and component weights."""
    mean, sd, weight = np.array(components).T
    weight = weight * stats.norm.pdf(centre, mean, np.hypot(sd, error))
    weight /= weight.sum()
    variance = 1 / (sd**-2 + error**-2)
    mean = variance * (mean / sd**2 + centre / error**2)
    return weight @ mean, np.sqrt(weight @ (variance + mean**2) - (weight @ mean) ** 2), weight


@pytest.mark.parametrize("name", ["pbc_posterior", pytest.param("hf_posterior", marks=pytest.mark.long)])
@pytest.mark.parametrize("distance", [0, 3])
@pytest.mark.parametrize("robust", [False, True])
def test_reweighting_agrees_with_the_conjugate_update(name, distance, robust, request):
    flat = request.getfixturevalue(name)
    draws = flat.estimate.evidence.log_win_ratio
    centre, error = draws.mean(), draws.std()
    components = [(centre - distance * error, error, 0.8)] + [(0, 1, 0.2)] * robust
    posterior = unchecked.fit(flat.source()[0], prior=bp.WinRatioPrior([(np.exp(m), s, w) for m, s, w in components]))
    facts, logs = posterior.to_dict()["prior"], np.log(posterior.idata["posterior"]["win_ratio"].to_numpy())
    mean, sd, weights = conjugate(components, centre, error)
    # Three Monte Carlo errors: of the weighted draws, and of the flat draws that the expectation rests on.
    noise = 3 * np.hypot(sd / np.sqrt(facts["effective_draws"]), error * np.sqrt((1 + distance**2 / 2) / 4000))
    assert logs.mean() == pytest.approx(mean, abs=noise)
    assert logs.std() == pytest.approx(sd, abs=noise)
    np.testing.assert_allclose(posterior.borrowing()["posterior_weight"], weights, atol=noise / error / 2)
    assert facts["effective_draws"] >= 2000 and facts["pareto_k"] < 0.7
    if not robust:
        assert facts["conflict_p"] == pytest.approx(2 * stats.norm.sf(distance / np.sqrt(2)), rel=0.1)
        assert facts["effective_subjects"] == pytest.approx(sum(flat.to_dict()["n"].values()), rel=0.06)
        assert any("conflict" in warning for warning in posterior.warnings) == (distance == 3)


def test_hopeless_conflict_is_refused_with_its_cause():
    with pytest.raises(bp.InputError, match=r"conflicts too strongly.*centred at 8.*standard errors.*robust"):
        unchecked.fit(pbc(), prior=bp.WinRatioPrior.normal(8, 0.05), **QUICK)
    with pytest.raises(bp.InputError, match="times narrower"):
        unchecked.fit(pbc(), prior=bp.WinRatioPrior.normal(1, 1e-5), **QUICK)
    rescued = unchecked.fit(pbc(), prior=bp.WinRatioPrior.normal(8, 0.05).robust(), **QUICK)
    assert rescued.borrowing()["posterior_weight"].tolist() == pytest.approx([0, 1], abs=1e-6)


def test_named_priors_mean_what_they_say():
    def law(prior):
        ((median, sd, _),) = prior.components
        return stats.lognorm(sd, scale=median)

    assert law(bp.WinRatioPrior.sceptical(1.4)).sf([1, 1.4]) == pytest.approx([0.5, 0.05])
    assert law(bp.WinRatioPrior.enthusiastic(1.4)).cdf([1, 1.4]) == pytest.approx([0.05, 0.5])
    assert law(bp.WinRatioPrior.from_trial(1.2, 0.9, 1.6)).ppf([0.025, 0.975]) == pytest.approx([0.9, 1.6])
    assert [part[2] for part in bp.WinRatioPrior.normal(1.2, 0.1).robust(0.3).components] == pytest.approx([0.7, 0.3])
    # Components far apart each keep their own precision.
    assert information(bp.WinRatioPrior([(1, 0.1, 1), (1e6, 0.2, 3)])) == pytest.approx(0.25 * 100 + 0.75 * 25)
    for build in (
        lambda: bp.WinRatioPrior([(1, -1)]),
        lambda: bp.WinRatioPrior.from_trial(2, 0.9, 1.6),
        lambda: bp.Prior(median=1),
    ):
        with pytest.raises(bp.InputError):
            build()


TIGHT = bp.Weibull(hazard_ratio=bp.Prior(median=0.5, upper=0.51))


def test_a_coefficient_prior_does_nothing_on_complete_data_and_says_so():
    trial = trial_of(random_frame(1, n=100), [DEATH])
    informed = unchecked.fit(trial, model=TIGHT, **QUICK)
    assert informed.summary().equals(unchecked.fit(trial, **QUICK).summary())
    assert any("have no effect" in warning for warning in informed.warnings)
    # With one layer under proportional hazards, the win ratio is 1 / hazard ratio.
    induced = informed.to_dict()["induced_prior"]
    assert (induced["lower"], induced["estimate"]) == pytest.approx((1 / 0.51, 2), rel=0.005)
    assert unchecked.fit(trial, model=TIGHT, estimand="standardised", **QUICK).win_ratio == pytest.approx(2, rel=0.005)


def test_notices_of_little_effect_and_of_double_counting():
    posterior = unchecked.fit(pbc(), model=TIGHT, prior=bp.WinRatioPrior.sceptical(2), **QUICK)
    assert any("little effect" in warning for warning in posterior.warnings)
    assert any("counted twice" in warning for warning in posterior.warnings)
    assert "median 0.5" in posterior.priors()["prior"][0]
    with pytest.raises(bp.InputError, match=r"prior on 'agee'.*Did you mean 'age'"):
        unchecked.fit(pbc(), model=bp.Weibull(covariate_effects={"agee": bp.Prior(median=1, upper=2)}))


def test_the_success_rule_and_its_monte_carlo_error(pbc_posterior):
    probability = pbc_posterior.probability(0.8)
    verdict = unchecked.fit(pbc(), success=bp.SuccessRule(above=0.8, probability=0.8)).success
    assert verdict["met"] and verdict["probability"] == probability
    assert verdict["mc_error"] == pytest.approx(np.sqrt(probability * (1 - probability) / 4000), rel=0.1)
    close = unchecked.fit(pbc(), success=bp.SuccessRule(above=0.8, probability=probability + 0.001))
    assert not close.success["met"]
    assert any("Monte Carlo errors of changing" in warning for warning in close.warnings)
