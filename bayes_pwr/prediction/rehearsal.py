"""Which models an analysis fits on their own and which together; and their set-up alone, for `check`."""

from collections.abc import Sequence

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.endpoint_data import Measurement
from bayes_pwr.prediction.joint_training import JointTraining
from bayes_pwr.prediction.predictor import Models, Tasks
from bayes_pwr.prediction.shared_frailty import shared_task
from bayes_pwr.working_models.families.series import is_series
from bayes_pwr.working_models.training import select_training


def score_endpoints(cohort: Cohort) -> list[int]:
    """The endpoints that are scores or grades."""
    return [e for e, endpoint in enumerate(cohort.endpoint_data) if isinstance(endpoint, Measurement)]


def has_use_for_history(cohort: Cohort, endpoints: Sequence[int]) -> bool:
    """Whether there is anything to predict, and another layer to predict it from."""
    is_lone_score = len(score_endpoints(cohort)) == len(cohort.endpoint_data) == 1
    return bool(endpoints) and not is_lone_score


def series_endpoints(cohort: Cohort, models: Models, endpoints: Sequence[int]) -> list[int]:
    """Those of these endpoints that are modelled visit by visit."""
    return [e for e in endpoints if is_series(cohort.endpoint_data[e], models[e])]


def rehearsed_tasks(
    cohort: Cohort, models: Models, endpoints: Sequence[int], fit_on: str, history: bool, shared_frailty: bool = False
) -> Tasks:
    """The training sets of these endpoints' models, with stand-ins for whatever EM would draw.

    Building them meets every refusal that comes before a fit, and needs no compiled code.
    """
    if history and has_use_for_history(cohort, endpoints):
        return JointTraining(cohort, models, score_endpoints(cohort), history=True).tasks_with_stand_ins()

    series = series_endpoints(cohort, models, endpoints)
    tasks = {e: (models[e], select_training(cohort, e, fit_on)) for e in endpoints if e not in series}
    for e in series:
        tasks |= JointTraining(cohort, models, [e], history=False).tasks_with_stand_ins()
    if shared_frailty:
        tasks |= shared_task(cohort, models, endpoints)
    return tasks
