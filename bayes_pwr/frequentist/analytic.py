"""The plug-in's interval from its influence function.

A subject moves it through their own pairs, as in any U-statistic, and through the working models that they help to fit.
"""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime
from bayes_pwr.cohort.influence import centred
from bayes_pwr.errors import Caution, UnsupportedError, counted
from bayes_pwr.frequentist.bootstrap import Point
from bayes_pwr.pairs.curves import HazardCurves, Law
from bayes_pwr.pairs.subject_shares import subject_shares
from bayes_pwr.prediction.independent import IndependentPredictor
from bayes_pwr.prediction.integration import obstacle, rule_without_curves
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.evidence import Covariance
from bayes_pwr.running import map_threads
from bayes_pwr.trial.trial import Trial
from bayes_pwr.working_models.influence import influence

# A rule of thumb for the events that an arm needs, over all modelled layers, before a first-order interval is trusted.
_FEW_EVENTS = 30


def require_time_models(cohort: Cohort, history: bool) -> None:
    """Refuse what the analytic interval does not cover."""
    causes = [
        f"the working model of layer '{cohort.endpoint_data[e].name}', which is not a time"
        for e in cohort.modelled
        if not isinstance(cohort.endpoint_data[e], EventTime)
    ]
    causes += ["`history`"] * history + ["`after_leaving`"] * bool(cohort.dropout_assumptions)
    for one in cohort.endpoint_data:
        if isinstance(one, EventTime) and one.undated.any():
            causes.append(f"the events of layer '{one.name}' that lie in an interval")
    for key in cohort.sampling_design.keys:
        raise UnsupportedError(f"The analytic interval does not cover `{key}`. Use the bootstrap interval.")
    if cause := rule_without_curves(cohort) or (cohort.coarsely_timed and obstacle(cohort)):
        raise UnsupportedError(f"The analytic interval cannot be used, as {cause}. Use the bootstrap interval.")
    if causes and cohort.modelled:
        raise UnsupportedError(f"The analytic interval does not cover {causes[0]}. Use the bootstrap interval.")


def estimate_of(trial: Trial, point: Point, workers: int | None) -> Estimate:
    """The plug-in's estimate, with its analytic interval."""
    estimate = Estimate.of(trial, "plugin", covariance(trial.cohort, point, workers), "influence-function")
    return estimate.adding(_cautions(trial.cohort), {"interval": "analytic", "bootstrap": 0}, bootstrap=None)


def covariance(cohort: Cohort, point: Point, workers: int | None) -> Covariance:
    """The covariance of the plug-in's wins and losses, from each subject's influence on them."""
    # BLAS's own threads gain nothing on such narrow products, and on a busy machine they triple the time.
    with threadpool_limits(1):
        return _covariance(cohort, point, workers)


def _covariance(cohort: Cohort, point: Point, workers: int | None) -> Covariance:
    """As in the bootstrap, the numbers in each arm and stratum are fixed, so influences are centred there."""
    predictor = IndependentPredictor(point.fits)
    weights = cohort.given_weights
    laws = [_at_midpoints(law, one) for law, one in zip(predictor.laws(cohort, 0), cohort.endpoint_data, strict=True)]
    own, unseen = subject_shares(laws, cohort.layers, cohort.treated, weights, cohort.stratum, cohort.n_strata)
    # A share that is 0 but for rounding has no variance.
    counts = weights[:, None] * (np.hstack([point.tally.win, point.tally.loss]) > 0)[cohort.stratum]
    own = centred(cohort, own) * counts

    models = dict(zip(point.fits, map_threads(influence, list(point.fits.values()), workers), strict=True))
    scores = [np.empty((len(cohort), 0))]
    for e, model in models.items():
        scores.append(np.zeros((len(cohort), model.of_subjects.shape[1])))
        scores[-1][point.fits[e].subjects] = model.of_subjects

    def slopes_of(e: int) -> Floats:
        """(strata, shares, directions). Higher survival at an edge moves mass from the cell before to the next."""
        subjects, grid, shares = unseen[e]
        nudged, step, _ = models[e]
        gap = predictor.gap(cohort, e, cohort.end[subjects])
        gain = np.diff(shares) * counts[subjects, :, None]
        in_stratum = (cohort.stratum[subjects] == np.arange(cohort.n_strata)[:, None]).astype(float)
        changes = np.empty((cohort.n_strata, own.shape[1], nudged.n_draws))
        for d in range(nudged.n_draws):
            rise = grid.rise(nudged.select(slice(d, d + 1)).curves(gap))
            changes[..., d] = in_stratum @ (gain @ rise[..., None])[..., 0]
        return changes / step

    slopes = [np.empty((cohort.n_strata, own.shape[1], 0)), *map_threads(slopes_of, list(models), workers)]
    slope = np.concatenate(slopes, axis=2)
    score = centred(cohort, np.hstack(scores))

    def by_stratum(left: Floats, right: Floats) -> Floats:
        sums = np.zeros((cohort.n_strata, left.shape[1], right.shape[1]))
        for s, *members in cohort.paired_strata():
            sums[s] = left[np.concatenate(members)].T @ right[np.concatenate(members)]
        return sums

    across = by_stratum(own, score) @ slope.swapaxes(1, 2)
    within = by_stratum(own, own) + across + across.swapaxes(1, 2) + slope @ (score.T @ score) @ slope.swapaxes(1, 2)
    # The strata share their models, so the whole trial's covariance is not the sum of theirs.
    whole = own * cohort.pooling[cohort.stratum, None] + score @ np.tensordot(cohort.pooling, slope, 1).T
    return Covariance(None, np.empty(0), point.tally, within, whole.T @ whole)


def _at_midpoints(law: Law, endpoint: EndpointData) -> Law:
    """Against a curve in continuous time, an event at the middle of its stretch splits their ties evenly."""
    if law.curves is None or not isinstance(endpoint, EventTime) or endpoint.schedule is None:
        return law
    if isinstance(law.curves, HazardCurves) and law.curves.baseline.stepwise:
        return law
    middle = (endpoint.window_start + endpoint.value) / 2
    return Law(np.where(np.isfinite(law.known), middle, law.known), law.curve_of, law.curves)


def _cautions(cohort: Cohort) -> Iterator[str]:
    if cohort.coarsely_timed:
        yield "The analytic interval takes a drawn event to fall anywhere in its stretch, which is an approximation."
    if cohort.modelled:
        has_event = np.any([np.isfinite(cohort.status[e].known) for e in cohort.modelled], axis=0)
        if (fewest := min(int(has_event[cohort.treated == arm].sum()) for arm in (True, False))) < _FEW_EVENTS:
            words = f"One arm has {counted(fewest, 'subject')} with an event, and the analytic interval is for large"
            yield Caution("few_events", f"{words} trials. Compare it with the bootstrap's.")
