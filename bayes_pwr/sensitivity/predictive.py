"""The working models' posterior predictive curves against the observed ones."""

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats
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
# A curve steps down by at least this many subjects at a time, so that it gives no subject's value back.
_LEAST_STEP = 5


def predictive_check(posterior: Posterior) -> Sensitivity:
    """Per layer and arm, the observed share above each value (Kaplan-Meier, for times), with the median and
    95% band of the same curve in trials simulated from the working model. The table is "curves"; it steps
    by five or more subjects at a time."""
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
            event = sample.event[members] > 0 if kind == "time" else np.ones(len(value), dtype=bool)
            grid = _times(value, event, sample.horizon) if kind == "time" else _values(value, sample.value)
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


def _times(time: Floats, event: Bools, horizon: float) -> Floats:
    """Even steps toward the horizon, for as long as enough subjects are followed."""
    grid = np.linspace(0, horizon, _POINTS + 1)[1:]
    grid = grid[: max(1, np.searchsorted(grid, np.sort(time)[-_LEAST_STEP:][0], side="right"))]
    points = _far_enough_apart(grid, time[event & (time <= grid[-1])])
    return np.r_[points, grid[-1]]


def _values(own: Floats, both_arms: Floats) -> Floats:
    """Multiples of a round step, which are a grade's or a count's own levels where those are whole numbers."""
    low, high = np.quantile(both_arms, (0.02, 0.98))
    step = 10 ** np.ceil(np.log10(((high - low) or np.ptp(both_arms) or 1.0) / _POINTS))
    step = step if (both_arms % 1).any() else max(step, 1.0)
    grid = np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step
    points = _far_enough_apart(grid, own)
    middle = int(np.searchsorted(grid, np.median(both_arms), side="right")) - 1
    return points if len(points) else grid[[max(min(middle, len(grid) - 2), 0)]]


def _far_enough_apart(grid: Floats, values: Floats) -> Floats:
    """The points that have enough of the values between each other, before the first and after the last."""
    points, passed = [], 0
    for point, count in zip(grid, np.searchsorted(np.sort(values), grid, side="right"), strict=True):
        if passed + _LEAST_STEP <= count <= len(values) - _LEAST_STEP:
            points.append(point)
            passed = count
    return np.array(points)


def _replicate(fit: Fit, members: np.ndarray, kind: str, grid: Floats, rng: np.random.Generator) -> Floats:
    sample, nothing = fit.sample, np.zeros(members.sum())
    end = sample.exposure[members]
    if kind == "time":
        # Each subject keeps their censoring time; one who had an event is given a later one.
        time, event = sample.value[members], sample.event[members] > 0
        end = np.minimum(np.where(event, KaplanMeier.fit(time, ~event).draw_from(time, rng), time), sample.horizon)
    drawn = fit.curves(Gap(sample.x[members], nothing - 1, end, nothing, nothing)).draw(rng)[0]
    return KaplanMeier.fit(np.where(np.isfinite(drawn), drawn, end), np.isfinite(drawn)).at(grid)
