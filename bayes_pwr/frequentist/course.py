"""The plug-in's time in favour and curves over time: means over completed trials, with their own bootstrap."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.course import CompletedCourse, Course
from bayes_pwr.cohort.course_plan import CoursePlan
from bayes_pwr.cohort.pseudo_subjects import PseudoSubjects
from bayes_pwr.errors import Caution, InputError
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.prediction.point import in_batches
from bayes_pwr.prediction.predictor import maximum_likelihood
from bayes_pwr.results.course import with_course
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.running import map_processes, stream, track
from bayes_pwr.working_models.base import WorkingModel

_COMPLETIONS = 400
_COMPLETIONS_OF_A_RESAMPLE = 8
_BATCH = 25
# After those of the win ratio's own estimate, resamples, robust check and subgroups.
_POINT_STREAM = 5
_RESAMPLE_STREAM = 6


def with_plugin_course(
    estimate: Estimate,
    cohort: Cohort,
    plan: CoursePlan,
    models: Sequence[WorkingModel],
    seed: int,
    workers: int | None,
    progress: bool,
) -> Estimate:
    """The estimate with all that the plan asks for. It has intervals if the win ratio has the bootstrap's."""
    if not plan:
        return estimate
    settings = estimate.settings
    mean_course = partial(_mean_course, plan, models, str(settings["fit_on"]), bool(settings["history"]))
    point = mean_course(_COMPLETIONS, cohort, stream(seed, _POINT_STREAM))

    replicates = estimate.bootstrap.replicates if estimate.bootstrap else 0
    batches = [range(start, min(start + _BATCH, replicates)) for start in range(0, replicates, _BATCH)]
    work = partial(_resampled, partial(mean_course, _COMPLETIONS_OF_A_RESAMPLE), cohort, seed)
    courses = [point]
    for batch in track(map_processes(work, batches, workers), len(batches), "Bootstrap in time" if progress else None):
        courses += batch

    remarks: list[str] = []
    if cohort.modelled_for_paths:
        remarks.append(f"What is read from the course through time averages {_COMPLETIONS} simulated completions.")
    if estimate.interval and not replicates:
        remarks.append("Time in favour and the curves over time have no analytic interval. Use the bootstrap for one.")
    if failed := replicates + 1 - len(courses):
        remarks.append(
            Caution("failed_draws", f"{failed} of {replicates} resamples could not be followed through time.")
        )
    return with_course(estimate.adding(remarks), cohort, plan, Course.concatenate(courses))


def _mean_course(
    plan: CoursePlan,
    models: Sequence[WorkingModel],
    fit_on: str,
    history: bool,
    completions: int,
    cohort: Cohort,
    rng: np.random.Generator,
) -> Course:
    model = outcome_model(models, fit_on, history, seed=int(rng.integers(2**31)))
    predictor = model.fit(cohort, cohort.modelled_for_paths, maximum_likelihood)
    nobody = PseudoSubjects.of(cohort, concentration=0)
    parts = []
    for draws in in_batches(np.zeros(completions if predictor.fits else 1, dtype=int), cohort):
        completed = predictor.complete(cohort, draws, rng, with_paths=True)
        parts.append(CompletedCourse(completed, nobody, np.tile(cohort.point_weights, (len(draws), 1))).read(plan))
    return Course.concatenate(parts).mean()


def _resampled(mean_course: partial[Course], cohort: Cohort, seed: int, replicates: range) -> list[Course]:
    """The course in each of these resamples that can be fitted."""
    courses = []
    for replicate in replicates:
        rng = stream(seed, _RESAMPLE_STREAM, replicate)
        with suppress(InputError, np.linalg.LinAlgError):
            courses.append(mean_course(cohort.resample(rng), rng))
    return courses
