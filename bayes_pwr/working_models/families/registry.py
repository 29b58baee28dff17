"""The built-in families by name, and which model each endpoint gets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError, quoted, suggestion
from bayes_pwr.working_models.base import WorkingModel
from bayes_pwr.working_models.families.cox import Cox
from bayes_pwr.working_models.families.cure import Cure
from bayes_pwr.working_models.families.flexible import Flexible
from bayes_pwr.working_models.families.logit import CumulativeLogit, Logistic
from bayes_pwr.working_models.families.lognormal import LogNormal
from bayes_pwr.working_models.families.negative_binomial import NegativeBinomial
from bayes_pwr.working_models.families.normal import Normal
from bayes_pwr.working_models.families.piecewise import Piecewise
from bayes_pwr.working_models.families.weibull import Weibull
from bayes_pwr.working_models.joint import JointModel

# The first family that suits a kind of layer is its default.
FAMILIES: dict[str, WorkingModel] = {
    "weibull": Weibull(),
    "piecewise": Piecewise(),
    "cox": Cox(),
    "lognormal": LogNormal(),
    "logistic": Logistic(),
    "cumulative_logit": CumulativeLogit(),
    "normal": Normal(),
    "student_t": Normal(df=4),
    "negative_binomial": NegativeBinomial(),
    "flexible": Flexible(),
    "cure": Cure(),
}

Models = WorkingModel | Mapping[str, WorkingModel] | None


def default_model(kind: str, by_ratio: bool = False) -> WorkingModel:
    """The model that a kind of layer gets unless its user names another."""
    # A score that is compared by ratio is positive and usually skewed, which a normal model's draws are not.
    if by_ratio and kind == "continuous":
        return FAMILIES["flexible"].for_kind(kind)
    return next(model for model in FAMILIES.values() if kind in model.kinds)


def with_priors_of(model: WorkingModel, family: WorkingModel) -> WorkingModel:
    """`family` with those of the model's priors that mean the same in it."""
    family = family.for_kind(model.kinds[0])
    priors: dict[str, Any] = {name: prior for name, prior in model.priors.items() if name in family.priors}
    if family.effect == model.effect and not family.by_arm:
        priors["covariate_effects"] = model.covariate_effects
    return replace(family, **priors)


def assign(cohort: Cohort, model: Models, defaults: tuple[WorkingModel, ...] = ()) -> tuple[WorkingModel, ...]:
    """Each endpoint's model.

    One model serves every layer of its kind, and a mapping goes by layer name. The rest get the default.
    """
    models = list(defaults) if defaults else _default_models(cohort)
    by_layer = _by_layer(cohort, model)
    endpoint_of = {layer.name: layer.endpoint for layer in cohort.layers}

    chosen: dict[int, WorkingModel] = {}
    for name, given in by_layer.items():
        if name not in endpoint_of:
            raise InputError(f"There is no layer '{name}' to give a model to. {suggestion(name, endpoint_of)}")
        e = endpoint_of[name]
        endpoint = cohort.endpoint_data[e]
        _require_suitable(given, name, endpoint.kind)
        models[e] = given.for_kind(endpoint.kind)
        first_choice = chosen.setdefault(e, models[e])
        if first_choice != models[e]:
            raise InputError(f"Layers '{endpoint.name}' and '{name}' compare one outcome and must share its model.")

    _require_priors_in_use(by_layer, {name: models[endpoint_of[name]] for name in by_layer})
    return tuple(models)


def _default_models(cohort: Cohort) -> list[WorkingModel]:
    by_ratio = {layer.name: layer.ratio > 1 for layer in cohort.layers}
    return [default_model(endpoint.kind, by_ratio[endpoint.name]) for endpoint in cohort.endpoint_data]


def _by_layer(cohort: Cohort, model: Models) -> Mapping[str, WorkingModel]:
    """What a user gave as `model`, by the names of the layers that it is for."""
    if model is None:
        return {}
    if isinstance(model, WorkingModel):
        suited = [endpoint.name for endpoint in cohort.endpoint_data if endpoint.kind in model.kinds]
        if not suited:
            raise InputError(f"The {model.name} model is for {quoted(model.kinds)} layers, and this trial has none.")
        return dict.fromkeys(suited, model)
    candidates = model.values() if isinstance(model, Mapping) else [model]
    for candidate in candidates:
        if isinstance(candidate, JointModel):
            raise InputError(f"The joint model '{candidate.name}' is given to `fit` as `joint`, and not as `model`.")
        if type(candidate).__module__.startswith("pymc."):
            problem = f"A PyMC {type(candidate).__name__} is no working model, which must also predict"
            remedy = (
                "Give one such as Weibull(), or put yours in a CustomTime, CustomCount, CustomScore or CustomGrade."
            )
            raise InputError(f"{problem}. {remedy}")
    if not isinstance(model, Mapping):
        raise InputError(f"`model` must be a working model such as Weibull(), or a mapping of them, not {model!r}.")
    return model


def _require_suitable(model: object, layer: str, kind: str) -> None:
    if isinstance(model, WorkingModel) and kind in model.kinds:
        return
    suitable = [family for family, candidate in FAMILIES.items() if kind in candidate.kinds]
    given = model.name if isinstance(model, WorkingModel) else repr(model)
    problem = f"Layer '{layer}' is a {kind} layer and cannot take {given}"
    raise InputError(f"{problem}. Its models are {quoted(suitable)}.")


def _require_priors_in_use(given: Mapping[str, WorkingModel], assigned: Mapping[str, WorkingModel]) -> None:
    """Refuse a prior that none of the layers that were given its model keeps. Both mappings go by layer name."""
    for name, model in given.items():
        unused = _stated_priors(model)
        for other_name, other_model in given.items():
            if other_model == model:
                unused -= _stated_priors(assigned[other_name])
        if unused:
            raise InputError(
                f"The model of layer '{name}' has a prior on {quoted(sorted(unused))}, which suits no layer."
            )


def _stated_priors(model: WorkingModel) -> set[str]:
    """The names of the parameters and the covariates on which its user stated a prior."""
    return {*model.stated_priors, *model.covariate_effects}
