"""A user's PyMC model, with external controls at a discount."""

import numpy as np
import pytest

import bayes_pwr as bp
from bayes_pwr.working_models.custom.likelihood_terms import LikelihoodTerms
from bayes_pwr.working_models.layer_data import LayerData
from bayes_pwr.working_models.sampling import compat

pytestmark = [pytest.mark.long, pytest.mark.both_pythons]
RNG = np.random.default_rng(0)
# As many events as censored subjects, so that a term's length does not show whose it is.
OUTCOMES = {"time": RNG.uniform(0.1, 1, 8), "event": np.array([1.0, 0, 0, 1, 1, 0, 1, 0])}
DATA = LayerData(RNG.normal(size=(8, 2)), ("treatment", "age"), {}, {}, np.zeros(8, bool), 1.0, **OUTCOMES)
POWERS = RNG.uniform(0.1, 2, 8)


def summed(pm, rate, data):
    pm.Potential("likelihood", (data.event * pm.math.log(rate) - rate * data.time).sum())


def two_sums(pm, rate, data):
    pm.Potential("likelihood", (data.event * pm.math.log(rate)).sum() + (-rate * data.time).sum())


def observed_and_censored(pm, rate, data):
    had_event = data.event == 1
    pm.Exponential("events", rate[had_event], observed=data.time[had_event])
    pm.Potential("censored", -rate[~had_event] * data.time[~had_event])


def censored_variable(pm, rate, data):
    upper = np.where(data.event == 1, np.inf, data.time)
    pm.Censored("times", pm.Exponential.dist(rate), lower=None, upper=upper, observed=data.time)


def dot_product(pm, rate, data):
    pm.Potential("likelihood", pm.math.dot(data.event, pm.math.log(rate)) - pm.math.dot(rate, data.time))


def sorted_by_time(pm, rate, data):
    pm.Potential("likelihood", (data.event * pm.math.log(rate) - rate * data.time)[np.argsort(data.time)])


def powered(likelihood):
    """An exponential regression, with one prior that is a potential."""
    pm = compat.pymc()

    def build(data):
        with pm.Model() as model:
            beta = pm.Flat("beta", shape=2)
            pm.Potential("prior", -(beta**2).sum())
            likelihood(pm, pm.math.exp(data.x @ beta), data)
        return model

    model = build(DATA)
    terms = LikelihoodTerms.of(build, DATA, "mine")
    by_subject = terms.by_subject(pm, model)
    terms.raise_to(pm, model, POWERS)
    return model, model.compile_fn(by_subject, inputs=model.value_vars, mode="FAST_COMPILE")


@pytest.mark.parametrize("likelihood", [summed, two_sums, observed_and_censored, censored_variable])
def test_each_subjects_likelihood_has_their_power_and_the_prior_has_none(likelihood):
    beta = np.array([0.3, -0.7])
    log_rate = DATA.x @ beta
    expected = DATA.event * log_rate - np.exp(log_rate) * DATA.time
    model, by_subject = powered(likelihood)
    assert by_subject({"beta": beta}) == pytest.approx(expected)
    assert model.compile_logp(mode="FAST_COMPILE")({"beta": beta}) == pytest.approx(POWERS @ expected - beta @ beta)


@pytest.mark.parametrize("likelihood", [dot_product, sorted_by_time])
def test_a_likelihood_that_does_not_go_subject_by_subject_is_refused(likelihood):
    with pytest.raises(bp.InputError, match="has no term for each subject"):
        powered(likelihood)
