"""The working models' posterior predictive curves against the observed ones."""

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.inference.analysis import CHECKS
from bayes_pwr.inference.kaplan_meier import KaplanMeier
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.record import INTERVAL
from bayes_pwr.running import stream
from bayes_pwr.sensitivity.result import Sensitivity, analysis_of
from bayes_pwr.working.base import Fit, Gap

_REPLICATES = 400
_POINTS = 100


def predictive_check(posterior: Posterior) -> Sensitivity:
    """Per layer and arm, the observed share above each value (Kaplan-Meier, for times), with the median and
    95% band of the same curve in trials simulated from the working model. The table is "curves"."""
    analysis, rule = analysis_of(posterior)
    if not analysis.fits:
        raise UnsupportedError("Nothing is censored or missing, so there is no working model to check.")
    parts = []
    for e, fit in analysis.fits.items():
        kind, sample, rng = (
            analysis.data.outcomes[e].kind,
            fit.sample,
            stream(analysis.settings.seed, CHECKS, e),
        )
        for arm, members in (("treatment", sample.x[:, 0] > 0), ("control", sample.x[:, 0] < 0)):
            value = sample.value[members]
            if kind == "time":
                grid = np.linspace(0, min(sample.horizon, value.max()), _POINTS)
            else:
                grid = np.unique(np.quantile(sample.value, np.linspace(0, 1, _POINTS), method="lower"))
            event = sample.event[members] > 0 if kind == "time" else np.ones(len(value), dtype=bool)
            draws = np.linspace(0, fit.n_draws - 1, _REPLICATES).astype(int)
            curves = [_replicate(fit.select(draws[[d]]), members, kind, grid, rng) for d in range(_REPLICATES)]
            predicted, lower, upper = np.quantile(curves, (0.5, *INTERVAL), axis=0)
            columns = {
                "value": grid,
                "observed": KaplanMeier.fit(value, event).at(grid),
                "predicted": predicted,
            }
            parts.append(
                pd.DataFrame(
                    {
                        "layer": sample.name,
                        "type": kind,
                        "arm": arm,
                        **columns,
                        "lower": lower,
                        "upper": upper,
                    }
                )
            )
    return Sensitivity("predictive", {"curves": pd.concat(parts, ignore_index=True)}, rule)


def _replicate(fit: Fit, members: np.ndarray, kind: str, grid: Floats, rng: np.random.Generator) -> Floats:
    sample, nothing = fit.sample, np.zeros(members.sum())
    end = sample.exposure[members]
    if kind == "time":
        # Each subject keeps their censoring time; one who had an event is given a later one.
        time, event = sample.value[members], sample.event[members] > 0
        end = np.minimum(np.where(event, KaplanMeier.fit(time, ~event).draw_from(time, rng), time), sample.horizon)
    drawn = fit.curves(Gap(sample.x[members], nothing - 1, end, nothing, nothing)).draw(rng)[0]
    return KaplanMeier.fit(np.where(np.isfinite(drawn), drawn, end), np.isfinite(drawn)).at(grid)
