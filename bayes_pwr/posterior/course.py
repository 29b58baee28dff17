"""The posterior's own draws again, with their paths: the time in favour, and each layer over time."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_pwr.arrays import Floats, Ints, places_among
from bayes_pwr.cohort.course import CompletedCourse, Course
from bayes_pwr.cohort.course_plan import CoursePlan
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.decomposition import evenly_thinned
from bayes_pwr.prediction.predictor import for_paths
from bayes_pwr.results.course import with_course
from bayes_pwr.results.posterior_estimate import PosteriorEstimate

# Each time of a curve costs as much as the posterior's own tally, so the curves take only so many of its draws.
_MOST_DRAWS_OVER_TIME = 1000


def with_posterior_course(estimate: PosteriorEstimate, analysis: Analysis, plan: CoursePlan) -> PosteriorEstimate:
    """The estimate with all that the plan asks for."""
    return with_course(estimate, analysis.cohort, plan, course_of(analysis, plan)) if plan else estimate


def course_of(analysis: Analysis, plan: CoursePlan) -> Course:
    """The course in each draw that the estimate keeps, in the same order. The curves have evenly spaced ones."""
    weighted = analysis.weigh()
    kept = weighted.resample()
    with_curves = evenly_thinned(kept, _MOST_DRAWS_OVER_TIME)
    analysis = _with_models_of_paths(analysis)

    # Under a prior, the kept draws lie in several batches, and some are kept more than once.
    size = weighted.batch_size
    parts: list[tuple[Ints, Ints, Course]] = []
    for batch in np.unique(kept // size).tolist():
        work = partial(_read, analysis, plan, batch * size, kept, with_curves)
        label = "Following the draws through time" if batch == 0 else None
        for of_cases in analysis.in_parts(work, np.arange(size), batch, label):
            parts += of_cases

    numbers, numbers_with_curves, courses = zip(*parts, strict=True)
    course = Course.concatenate(courses)
    place = places_among(kept, np.concatenate(numbers))
    place_of_curve = places_among(with_curves, np.concatenate(numbers_with_curves))
    return Course(course.in_favour[place], course.while_alive[place], course.over_time[place_of_curve])


def _with_models_of_paths(analysis: Analysis) -> Analysis:
    """The analysis with a model of any score that is known at the horizon, but that has gaps before it."""
    if analysis.mixture:
        return Analysis.of_mixture(analysis.mixture.with_each(lambda _, case: _with_models_of_paths(case)))
    settings = replace(analysis.settings, progress=False)
    fitter = partial(settings.nuts, analysis.runs)
    return replace(analysis, predictor=for_paths(analysis.predictor, settings.outcome_model, analysis.cohort, fitter))


def _read(
    analysis: Analysis,
    plan: CoursePlan,
    first_of_batch: int,
    kept: Ints,
    with_curves: Ints,
    draws: Ints,
    weights: Floats,
    rng: np.random.Generator,
) -> list[tuple[Ints, Ints, Course]]:
    """For some draws of a batch, by case: the numbers of those that are kept and of those with curves; their course."""
    found = []
    for places, paths in _completed(analysis, draws, weights, rng):
        numbers = first_of_batch + draws[places]
        is_kept = np.isin(numbers, kept)
        has_curve = np.isin(numbers, with_curves)
        if not is_kept.any():
            continue
        over_time = np.empty((0, 2, len(plan.times), plan.n_over_time))
        if has_curve.any():
            over_time = paths.select(has_curve).over_time(plan)
        of_kept = paths.select(is_kept)
        course = Course(of_kept.in_favour(plan), of_kept.while_alive(plan), over_time)
        found.append((numbers[is_kept], numbers[has_curve], course))
    return found


def _completed(
    analysis: Analysis, draws: Ints, weights: Floats, rng: np.random.Generator
) -> Iterator[tuple[Ints, CompletedCourse]]:
    """Places among the draws, with the very outcomes that the posterior drew there and the paths that led to them."""
    if analysis.mixture is None:
        completed = analysis.predictor.complete(analysis.cohort, draws, rng, with_paths=True)
        yield np.arange(len(draws)), CompletedCourse(completed, analysis.pseudo_subjects, weights)
        return

    # As in `MixedPredictor.complete`: the first case draws all, and then each other case draws its own again.
    case_of = analysis.mixture.case_of_draw[draws]
    for case in np.union1d([0], case_of).tolist():
        rows, pseudo_subjects = analysis.rows_by_case[case]
        predictor = analysis.case(case).predictor
        places = np.flatnonzero(case_of == case)
        drawn = draws if case == 0 else draws[places]
        completed = predictor.complete(pseudo_subjects.cohort, drawn, deepcopy(rng), with_paths=True)
        # Paths take further random numbers, so the stream is moved on without them.
        predictor.complete(pseudo_subjects.cohort, drawn, rng)
        if case == 0:
            completed = completed.select(case_of == 0)
        yield places, CompletedCourse(completed, pseudo_subjects, weights[np.ix_(places, rows)])
