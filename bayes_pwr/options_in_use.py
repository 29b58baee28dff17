"""Which of the options in `support.py` an analysis uses. Nothing here is fitted or compiled, so `check` can ask too."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.course_plan import CoursePlan, course_options
from bayes_pwr.cohort.dependence import require_terminal_events_of_counts, why_no_curves
from bayes_pwr.cohort.endpoint_data import EndpointData, EventTime, Measurement
from bayes_pwr.cohort.sampling_design import varies_within
from bayes_pwr.cohort.standardised import standardised_population
from bayes_pwr.support import require_supported
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.custom.base import Custom
from bayes_pwr.working_models.families.cox import Cox
from bayes_pwr.working_models.families.series import is_series
from bayes_pwr.working_models.joint import JointModel, endpoints_of, in_words
from bayes_pwr.working_models.shared_frailty.graph import RATES
from bayes_pwr.working_models.shared_frailty.records import sharing_endpoints

Option = tuple[str, str | None]  # its key, and the words that say where it is used


def require_support(
    cohort: Cohort,
    *asked_for: str,
    models: Sequence[WorkingModel] = (),
    history: bool = False,
    joint: JointModel | None = None,
) -> None:
    """Refuse an analysis that the table of support rules out. It is `asked_for` by keys such as "bayes" and "prior"."""
    compared = standardised_population(cohort) if "standardised" in asked_for else cohort
    options: list[Option] = [(key, None) for key in asked_for]
    options += _of_design(cohort)
    options += _of_layers(cohort)
    options += _of_unseen_outcomes(compared)
    if models:
        options += _of_models(compared, models)
    if "shared_frailty" in asked_for:
        options += _of_sharing_models(cohort, models)
    # Where nothing is to be predicted, these change nothing.
    is_predicted = bool(compared.modelled or cohort.n_completions)
    if cohort.n_completions:
        options.append(("completions", cohort.completer))
    if joint is not None:
        options.append(("completions", in_words(joint)))
        require_terminal_events_of_counts(cohort, endpoints_of(joint, cohort).values())
    if is_predicted and history:
        options.append(("history", None))
    if is_predicted and cohort.dropout_assumptions:
        options.append(("after_leaving", None))
    # Reversed, so that the first layer to use an option is the one that is named.
    require_supported(dict(reversed(options)))


def require_course(cohort: Cohort, time_in_favour: bool, over_time: bool, estimand: str = "conditional") -> None:
    """Refuse to follow a trial through time if its estimand or its first layer does not allow that."""
    in_use: dict[str, str | None] = dict.fromkeys(course_options(time_in_favour, over_time))
    if not in_use:
        return
    obstacles = {"standardised": estimand == "standardised", "hce": cohort.worst_only}
    require_supported(in_use | dict.fromkeys(key for key, holds in obstacles.items() if holds))
    # The method itself refuses a trial that lacks a horizon.
    if not lacks_a_horizon(cohort):
        CoursePlan.of(cohort, time_in_favour, over_time)


def posterior_options(estimand: str, has_prior: bool, shared_frailty: bool = False) -> list[str]:
    """What a posterior asks for. The standardised estimand has its interval from the models, whatever the strata."""
    options = ["bayes"]
    if estimand == "standardised":
        options.append("standardised")
    elif has_prior:
        options.append("prior")
    if shared_frailty:
        options.append("shared_frailty")
    return options


def lacks_a_horizon(cohort: Cohort) -> bool:
    """Whether there are times or counts, and no horizon to predict them up to."""
    only_scores = all(isinstance(endpoint, Measurement) for endpoint in cohort.endpoint_data)
    return bool(np.isinf(cohort.horizon)) and not only_scores


def design_options(cohort: Cohort) -> dict[str, str | None]:
    """The options that say how the subjects count."""
    return dict(_of_design(cohort))


def _of_design(cohort: Cohort) -> Iterator[Option]:
    design = cohort.sampling_design
    for key in design.keys:
        yield key, None
    if design.cluster is not None and varies_within(design.cluster, cohort.cell).any():
        yield "spanning_clusters", None
    if cohort.mostly_single_pairs:
        yield "single_pairs", None


def _of_layers(cohort: Cohort) -> Iterator[Option]:
    if lacks_a_horizon(cohort):
        yield "no_horizon", None
    if cohort.worst_only:
        yield "hce", None

    for endpoint in cohort.endpoint_data:
        if not isinstance(endpoint, EventTime):
            yield "not_a_time", f"the {endpoint.kind} layer '{endpoint.name}'"
        if isinstance(endpoint, Measurement) and endpoint.averaged:
            yield "averaged", f"the mean over the visits of layer '{endpoint.name}'"
        if endpoint.recorded_once:
            yield "recorded_once", f"layer '{endpoint.name}'"

    for rule in cohort.layers:
        for key in cohort.special_keys(rule):
            yield "special_rule", f"the `{key}` of layer '{rule.name}'"
        if rule.margin:
            yield "margin", f"the margin of layer '{rule.name}'"


def _of_unseen_outcomes(cohort: Cohort) -> Iterator[Option]:
    if cause := why_no_curves(cohort):
        yield "no_curves", cause
    if not cohort.modelled:
        return
    for e, endpoint in enumerate(cohort.endpoint_data):
        if _has_events_in_intervals(endpoint):
            yield "events_in_intervals", f"the events of layer '{endpoint.name}' that lie in an interval"
        if e in cohort.modelled and not isinstance(endpoint, EventTime):
            yield "unseen_not_a_time", f"the working model of layer '{endpoint.name}', which is not a time"
        if e in cohort.modelled and endpoint.covariates.is_group.any():
            yield "group_effects", f"the group effects of layer '{endpoint.name}'"
        if e in cohort.modelled and e in cohort.terminal and e > 0:
            yield "unseen_lower_terminal", f"the terminal layer '{endpoint.name}'"


def _of_models(cohort: Cohort, models: Sequence[WorkingModel]) -> Iterator[Option]:
    """What a family lacks, such as a posterior, it says itself when it is asked."""
    for e in cohort.modelled:
        endpoint = cohort.endpoint_data[e]
        model = models[e]
        if is_series(endpoint, model):
            yield "by_visit", f"layer '{endpoint.name}', which has visits, a baseline or a flexible model"
        if isinstance(model, Custom):
            yield "custom", f"the {model.name} model"
        if not model.has_plug_in:
            yield "posterior_only", f"the {model.name} model"
        if not model.has_plug_in and e > 0:
            yield "posterior_only_below", f"the {model.name} model"
        if isinstance(model, Custom) and not model.gets_layer_data and endpoint.covariates.is_group.any():
            yield "custom_with_groups", f"the group effects of layer '{endpoint.name}'"
        # On any other layer, it combines with another layer's intervals.
        if isinstance(model, Cox) and _has_events_in_intervals(endpoint):
            yield "cox", None


def _of_sharing_models(cohort: Cohort, models: Sequence[WorkingModel]) -> Iterator[Option]:
    for e in sharing_endpoints(cohort):
        place = f"the {models[e].name} model of layer '{cohort.endpoint_data[e].name}'"
        if isinstance(models[e], Custom):
            yield "custom_sharing", place
        elif models[e].name not in RATES:
            yield "model_without_history", place


def _has_events_in_intervals(endpoint: EndpointData) -> bool:
    return isinstance(endpoint, EventTime) and bool(endpoint.undated.any())
