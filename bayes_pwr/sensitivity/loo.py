"""Leave-one-out comparison of one layer's working models, and their stacking weights."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.sampling import compat

_SUBJECTS_AT_ONCE = 250


def compare_fits(fits: Mapping[str, Fit], among: Ints) -> pd.DataFrame:
    """A row per model, judged on those `among` the subjects that all of them were fitted on."""
    common = reduce(np.intersect1d, (fit.subjects for fit in fits.values()), among)
    by_model = [pointwise(fit, np.searchsorted(fit.subjects, common)) for fit in fits.values()]
    scores, k = np.swapaxes(by_model, 0, 1)
    behind = scores - scores[scores.sum(axis=1).argmax()]
    columns = {"variant": list(fits), "subjects": len(common), "elpd": scores.sum(axis=1)}
    columns |= {"elpd_difference": behind.sum(axis=1), "difference_se": np.sqrt(len(common)) * behind.std(axis=1)}
    return pd.DataFrame(columns | {"high_pareto_k": (k > 0.7).sum(axis=1), "weight": stacking_weights(scores)})


def pointwise(fit: Fit, rows: Ints) -> tuple[Floats, Floats]:
    """Each subject's PSIS leave-one-out log density, and its Pareto k."""
    scores = []
    shapes = []
    for start in range(0, len(rows), _SUBJECTS_AT_ONCE):
        log_likelihood = fit.log_likelihood(rows[start : start + _SUBJECTS_AT_ONCE]).T
        log_weights, k = compat.pareto_smooth(-log_likelihood)
        scores.append(logsumexp(log_weights + log_likelihood, axis=1))
        shapes.append(k)
    return np.concatenate(scores), np.concatenate(shapes)


def stacking_weights(scores: Floats) -> Floats:
    """The mixture with the best leave-one-out log score, from (models, subjects)."""
    from scipy.optimize import minimize

    density, size = softmax(scores, axis=0), len(scores)

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixture = weights @ density + 1e-300
        # The penalty makes the best weights sum to 1 with no constraint.
        return weights.sum() - np.log(mixture).mean(), 1 - (density / mixture).mean(axis=1)

    options = {"ftol": 1e-15, "gtol": 1e-10}
    best = minimize(loss, np.full(size, 1 / size), jac=True, bounds=[(1e-12, None)] * size, options=options).x
    return best / best.sum()
