"""The working models' posterior predictive curves against the observed ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.coarse import curve_points, far_enough_apart
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime, Gap, RecurrentEvents
from bayes_pwr.cohort.followed import measurement
from bayes_pwr.cohort.kaplan_meier import KaplanMeier
from bayes_pwr.errors import UnsupportedError
from bayes_pwr.posterior.analysis import CHECKS, Analysis
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.prediction.point import in_batches
from bayes_pwr.results.intervals import median_and_tails
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.running import stream
from bayes_pwr.sensitivity.at_risk import cumulative_rates
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.families.series import SeriesFit

_REPLICATES = 400
_POINTS = 100
# The type of curve, its points, the observed curve, and the simulated ones.
_Curves = tuple[str, Floats, Floats, Floats]


def predictive_check(posterior: Posterior) -> Sensitivity:
    """Set each layer's observed curve against those of trials simulated from its working model.

    For each layer and arm, the curve is the share above each value (Kaplan-Meier, for times). With `history`, events
    are simulated among the subjects who were at risk, and a count's curve is its mean over time. A score with visits is
    simulated at the compared visit, for those who have a value there, given what came before.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.

    Returns
    -------
    Sensitivity
        The table is "curves", with the simulated median and band. It steps by five or more subjects at a time.
    """
    main = MainAnalysis(posterior, needs_interval=False)
    parts = []
    if not main.analysis.fits:
        raise UnsupportedError("Nothing is censored or missing, so there is no working model to check.")
    for e, fit in main.analysis.fits.items():
        rng = stream(main.analysis.settings.seed, CHECKS, e)
        draws = np.linspace(0, fit.n_draws - 1, _REPLICATES).astype(int)
        for arm in ("treatment", "control"):
            rows = (fit.training.x[:, 0] > 0) == (arm == "treatment")
            rows &= main.analysis.cohort.randomised[fit.training.rows]
            if isinstance(fit, SeriesFit):
                kind, grid, observed, curves = _drawn_again(main.analysis, e, draws, rows, rng)
            else:
                check = _among_those_at_risk if fit.training.split else _simulated_anew
                kind, grid, observed, curves = check(fit.select(draws), rows, rng)
            part = pd.DataFrame({"layer": fit.name, "type": kind, "arm": arm, "value": grid, "observed": observed})
            part[["predicted", "lower", "upper"]] = np.quantile(curves, median_and_tails(main.level), axis=0).T
            parts.append(part)
    return main.result("predictive", {"curves": pd.concat(parts, ignore_index=True)})


def _simulated_anew(fit: Fit, rows: Bools, rng: np.random.Generator) -> _Curves:
    endpoint = fit.training.endpoint_data.take(np.flatnonzero(rows))
    if isinstance(endpoint, EventTime):
        endpoint, event = _with_dates(endpoint), endpoint.event
        grid = curve_points(_at_assessments(endpoint, fit.training.horizon), endpoint.value, endpoint.value[event])
    else:
        event = np.ones(rows.sum(), dtype=bool)
        grid = _values(endpoint.value, fit.training.endpoint_data.value)
    draws = (fit.select(slice(d, d + 1)) for d in range(fit.n_draws))
    curves = np.array([_replicate(one, endpoint, fit.training.x[rows], rng).at(grid) for one in draws])
    return endpoint.kind, grid, KaplanMeier.fit(endpoint.value, event).at(grid), curves


def _drawn_again(analysis: Analysis, e: int, draws: Ints, rows: Bools, rng: np.random.Generator) -> _Curves:
    training = analysis.fits[e].training
    cohort = replace(analysis.cohort, dropout_assumptions=None).take(training.rows[rows])
    layer = measurement(cohort, e)
    endpoint_data = list(cohort.endpoint_data)
    endpoint_data[e] = layer.blank(layer.compared)
    cohort = replace(cohort, endpoint_data=tuple(endpoint_data))
    grid = _values(layer.value, training.endpoint_data.value)
    parts = in_batches(draws, cohort)
    drawn = np.concatenate([analysis.predictor.complete(cohort, part, rng).outcomes[e] for part in parts])
    exist = np.maximum((~np.isnan(drawn)).sum(axis=1), 1)
    curves = np.column_stack([(drawn > point).sum(axis=1) / exist for point in grid])
    return layer.kind, grid, (layer.value[:, None] > grid).mean(axis=0), curves


def _among_those_at_risk(fit: Fit, rows: Bools, rng: np.random.Generator) -> _Curves:
    endpoint = fit.training.endpoint_data.take(np.flatnonzero(rows))
    horizon = fit.training.horizon
    if isinstance(endpoint, EventTime):
        grid = curve_points(_at_assessments(endpoint, horizon), endpoint.value, endpoint.value[endpoint.event])
    else:
        dates = np.empty(0) if endpoint.times is None else endpoint.times.time
        grid = curve_points(_steps(horizon), endpoint.exposure, dates)
    shown = np.searchsorted(steps := np.union1d(_steps(horizon), grid), grid)
    sums = cumulative_rates(fit, bool(fit.training.x[rows][0, 0] > 0), steps, rng)
    observed, curves = (part[..., shown] for part in sums)
    if isinstance(endpoint, EventTime):
        return endpoint.kind, grid, np.exp(-observed), np.exp(-curves)
    return "mean count", grid, observed, curves


def _steps(horizon: float) -> Floats:
    return np.linspace(0, horizon, _POINTS + 1)[1:]


def _at_assessments(endpoint: EventTime, horizon: float) -> Floats:
    """The times at which an observed curve can be set against a model's: with a schedule, only its own."""
    if endpoint.schedule is None or endpoint.schedule.assessments[0] > horizon:
        return _steps(horizon)
    times = np.unique(endpoint.schedule.last_by(_steps(horizon)))
    return times[times > 0]


def _with_dates(endpoint: EventTime) -> EventTime:
    """For Kaplan and Meier's curve, an undated event is put at the middle of its window."""
    middle = endpoint.as_recorded((endpoint.window_start + endpoint.value) / 2, endpoint.value)
    return replace(endpoint, value=np.where(endpoint.undated, middle, endpoint.value), last_free=None)


def _values(own: Floats, both_arms: Floats) -> Floats:
    """Multiples of a round step, which are a grade's or a count's own levels where those are whole numbers."""
    low, high = np.quantile(both_arms, (0.02, 0.98))
    step = 10 ** np.ceil(np.log10(((high - low) or np.ptp(both_arms) or 1.0) / _POINTS))
    step = step if (both_arms % 1).any() else max(step, 1.0)
    grid = np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step
    points = far_enough_apart(grid, own)
    middle = int(np.searchsorted(grid, np.median(both_arms), side="right")) - 1
    return points if len(points) else grid[[max(min(middle, len(grid) - 2), 0)]]


def _replicate(fit: Fit, endpoint: EndpointData, x: Floats, rng: np.random.Generator) -> KaplanMeier:
    nothing = np.zeros(len(x))
    end = endpoint.exposure if isinstance(endpoint, RecurrentEvents) else nothing
    if isinstance(endpoint, EventTime):
        # Each subject keeps their censoring time; one who had an event is given a later one.
        later = KaplanMeier.fit(endpoint.value, ~endpoint.event).draw_from(endpoint.value, rng)
        end = np.minimum(np.where(endpoint.event, later, endpoint.value), fit.training.horizon)
    drawn = fit.curves(Gap(x, start=nothing - 1, end=end, events=nothing, shift=nothing)).draw(rng)[0]
    return KaplanMeier.fit(np.where(np.isfinite(drawn), drawn, end), np.isfinite(drawn))
