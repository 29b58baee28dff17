"""What clusters add to the working models' uncertainty.

The models take subjects to be independent, so with clusters their posterior is too narrow. The plug-in, refitted in a
bootstrap of the clusters, shows the whole variance; the clusters' weights are spread until the posterior has as much.
"""

from contextlib import suppress

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.statistics import finite_sd
from bayes_pwr.prediction.point import quickest
from bayes_pwr.prediction.predictor import OutcomeModel, posterior_modes
from bayes_pwr.running import stream

_RESAMPLES = 200
_COMPLETIONS = 8


def widening(cohort: Cohort, model: OutcomeModel, weighted: Floats, unweighted: Floats, seed: int) -> float:
    """The factor, 1 or more, on the variance that the weights give; NaN if it cannot be found.

    `weighted` and `unweighted` are the same draws' log win ratios with and without the weights.
    """
    found = []
    for number in range(_RESAMPLES):
        rng = stream(seed, number)
        with suppress(InputError, np.linalg.LinAlgError):
            resample = cohort.resample(rng)
            point = quickest(model.fit(resample, resample.modelled, posterior_modes), resample, _COMPLETIONS, rng)
            found.append((float(point.tally.log_win_ratio), point.noise))
    usable = np.array([pair for pair in found if np.isfinite(pair).all()])
    with np.errstate(invalid="ignore"):
        of_weights = finite_sd(weighted - unweighted) ** 2
        of_the_rest = finite_sd(unweighted) ** 2
    if len(usable) < _RESAMPLES / 2 or not of_weights > 0:
        return np.nan
    logs, noise = usable.T
    return float(np.maximum((logs.var(ddof=1) - noise.mean() - of_the_rest) / of_weights, 1.0))
