"""A trial run of a custom model at a few values of its variables, before anything is compiled.

Its two halves must be one model. Their log-likelihoods may differ by a constant, so what is compared is how each
changes from one value to the next.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError
from bayes_pwr.working_models.base import Parameters
from bayes_pwr.working_models.custom.base import Custom, CustomFit
from bayes_pwr.working_models.custom.likelihood_terms import Point, altered, evaluated, is_a_prior
from bayes_pwr.working_models.layer_data import LayerData

_POINTS = 7
_SPREAD = 0.3  # around the model's initial point, in the sampler's coordinates
_TOLERANCE = 1e-3  # of the change, which leaves room for a hazard that is found by differences


def mismatch(pm: Any, model: Custom, data: LayerData, fit_of: Callable[[Parameters], CustomFit]) -> str | None:
    """How `build` and its NumPy twin disagree, or None. A mistake in either alone is raised."""
    built = model.pymc_model(pm, data)
    if not built.free_RVs:
        raise InputError(f"{model.place('build')} declares no variable to sample. Give its parameters priors.")
    rng = np.random.default_rng(0)
    start = built.initial_point(random_seed=0)
    points = [{name: rng.normal(value, _SPREAD) for name, value in start.items()} for _ in range(_POINTS)]
    points = [{name: np.asarray(value) for name, value in point.items()} for point in points]

    with np.errstate(all="ignore"):
        by_pymc = _log_likelihood(built, model.pymc_model(pm, altered(data)), points)
        is_finite = np.isfinite(by_pymc)
        if is_finite.sum() < 2:
            return (
                f"{model.place('build')} gives the data a log-likelihood of {by_pymc[~is_finite][0]} near its initial "
                "values. Look for an outcome that its distribution does not allow, or for a logarithm of 0."
            )
        fit = fit_of(_variables(built, points)).select(np.flatnonzero(is_finite))
        # Fewer subjects than `build` had show up a prediction that uses a variable with an entry for each.
        model.require_valid(fit, fit.training.x[1:][:20])
        by_numpy = model.log_likelihood_of(fit, data).sum(axis=1)
        change = np.ptp(by_pymc[is_finite])
        discrepancy = np.ptp(by_pymc[is_finite] - by_numpy)

    if change == 0:
        return f"{model.place('build')} has no likelihood. Give it an observed variable or a potential of the data."
    if discrepancy <= _TOLERANCE * (1 + change):
        return None
    return (
        f"{model.place(model.predicts_by)} is not the model that `build` states. Between {is_finite.sum()} values of "
        f"the variables, the log-likelihood in PyMC changes by {change:.4g}, and the two part by {discrepancy:.4g}. "
        "Give both the same terms, signs and scales."
    )


def _log_likelihood(model: Any, of_other_data: Any, points: list[Point]) -> Floats:
    """At each point, the sum of the model's terms that depend on the data."""
    by_point = evaluated(model, points)
    (when_altered,) = evaluated(of_other_data, points[:1])
    places = list(range(len(by_point[0])))
    if len(when_altered) == len(places):
        places = [place for place in places if not is_a_prior(by_point[0][place], when_altered[place])]
    return np.array([sum(values[place].sum() for place in places) for values in by_point], dtype=float)


def _variables(model: Any, points: list[Point]) -> Parameters:
    """The model's variables at these points, as if they were its draws."""
    variables = [*model.free_RVs, *model.deterministics]
    outputs = model.replace_rvs_by_values(variables)
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")
    by_point = [function(point) for point in points]
    return {variable.name: np.array([values[k] for values in by_point]) for k, variable in enumerate(variables)}
