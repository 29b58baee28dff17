"""An estimate with what was read from the trial's course through time."""

from dataclasses import replace
from typing import Any, TypeVar

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.course import Course
from bayes_pwr.cohort.course_plan import CoursePlan
from bayes_pwr.results.estimate import Estimate, LayerAtTime, OfLayer

E = TypeVar("E", bound=Estimate)


def with_course(estimate: E, cohort: Cohort, plan: CoursePlan, course: Course) -> E:
    """The estimate with the course as evidence, and with the labels of its rows."""
    parts: dict[str, Any] = {}
    settings = {}
    if plan.n_in_favour:
        settings["time_in_favour"] = True
    if plan.rates:
        parts["while_alive"] = tuple(OfLayer(layer=cohort.endpoint_data[e].name) for e in plan.rates)
    if plan.n_over_time:
        settings["over_time"] = True
        layers = [*(rule.name for rule in cohort.layers[: plan.n_over_time]), None]
        parts["over_time"] = tuple(LayerAtTime(layer=layer, time=time) for layer in layers for time in plan.times)
    evidence = replace(estimate.evidence, **course._asdict())
    return estimate.adding(plan.notes, settings, evidence=evidence, **parts)
