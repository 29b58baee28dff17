"""All that `analyze` refuses before it fits anything, for `check`."""

from collections.abc import Sequence
from typing import NamedTuple

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.standardised import standardised_population
from bayes_pwr.errors import require_choice
from bayes_pwr.options_in_use import lacks_a_horizon, posterior_options, require_course, require_support
from bayes_pwr.plans.plan_schema import PlanTable
from bayes_pwr.posterior.rule_support import require_rule
from bayes_pwr.prediction.rehearsal import rehearsed_tasks
from bayes_pwr.trial.trial import Trial, randomised
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.families.cox import Cox
from bayes_pwr.working_models.joint import JointModel, endpoints_of

# The keys of `methods.METHODS`, which is slow to import.
METHOD_NAMES = ("bayes", "plugin", "classical", "ipcw", "imputation")


class IntendedMethod(NamedTuple):
    """The method that a plan is written for, and the notes that say so."""

    name: str
    notes: tuple[str, ...] = ()


def intended_method(cohort: Cohort, models: Sequence[WorkingModel]) -> IntendedMethod:
    """The posterior, unless the plan is plainly for another method. A plan has no key that names one."""
    if lacks_a_horizon(cohort):
        return _instead("classical", "has no `horizon`")
    if any(isinstance(models[e], Cox) for e in cohort.modelled):
        return _instead("plugin", "has a cox model")
    return IntendedMethod("bayes")


def _instead(method: str, cause: str) -> IntendedMethod:
    note = f"The plan {cause}, so the posterior refuses it. It was checked for `analyze --method {method}`."
    return IntendedMethod(method, (note,))


def require_analysable(
    trial: Trial,
    models: Sequence[WorkingModel],
    table: PlanTable,
    method: str,
    has_prior: bool,
    joint: JointModel | None = None,
) -> None:
    """Refuse a plan as this method would, by the table of support and by setting its working models up."""
    require_choice("method", method, METHOD_NAMES)
    if method in ("bayes", "plugin"):
        estimand = table.estimand if method == "bayes" else "conditional"
        require_course(trial.cohort, table.time_in_favour, table.over_time, estimand)
    if method == "bayes":
        _require_posterior(trial.cohort, models, table, has_prior, joint)
        return

    cohort = randomised(trial, method).cohort
    if method == "plugin":
        require_support(cohort, "plugin", models=models, history=table.history)
        rehearsed_tasks(cohort, models, cohort.modelled, table.fit_on, table.history)
    elif method == "imputation":
        require_support(cohort, "imputation", models=models)
        lower_layers = [e for e in cohort.modelled if e > 0]
        rehearsed_tasks(cohort, models, lower_layers, table.fit_on, history=False)
    elif method == "ipcw":
        require_support(cohort, "ipcw")
    elif table.permutations:
        require_support(cohort, "permutations")


def _require_posterior(
    cohort: Cohort, models: Sequence[WorkingModel], table: PlanTable, has_prior: bool, joint: JointModel | None
) -> None:
    require_rule(cohort, table.success.rule() if table.success else None)
    asked_for = posterior_options(table.estimand, has_prior, table.shared_frailty)
    require_support(cohort, *asked_for, models=models, history=table.history, joint=joint)
    compared = standardised_population(cohort) if table.estimand == "standardised" else cohort
    drawn_jointly = () if joint is None else endpoints_of(joint, cohort).values()
    modelled = [e for e in compared.modelled if e not in drawn_jointly]
    tasks = rehearsed_tasks(cohort, models, modelled, table.fit_on, table.history, table.shared_frailty)
    for model, training in tasks.values():
        # This checks the priors. Nothing is compiled until a graph is sampled.
        model.graph(training)
