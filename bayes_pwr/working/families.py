"""The built-in families by name, and which model each endpoint gets."""

from collections.abc import Mapping

from bayes_pwr.errors import InputError, quoted, suggestion
from bayes_pwr.trial.data import TrialData
from bayes_pwr.working.base import WorkingModel
from bayes_pwr.working.cox import Cox
from bayes_pwr.working.logit import CumulativeLogit, Logistic
from bayes_pwr.working.negative_binomial import NegativeBinomial
from bayes_pwr.working.normal import Normal
from bayes_pwr.working.piecewise import Piecewise
from bayes_pwr.working.weibull import Weibull

# The first family that suits a kind of layer is its default.
FAMILIES: dict[str, WorkingModel] = {
    "weibull": Weibull(),
    "piecewise": Piecewise(),
    "cox": Cox(),
    "logistic": Logistic(),
    "cumulative_logit": CumulativeLogit(),
    "normal": Normal(),
    "student_t": Normal(df=4),
    "negative_binomial": NegativeBinomial(),
}

Models = WorkingModel | Mapping[str, WorkingModel] | None


def default_model(kind: str) -> WorkingModel:
    return next(model for model in FAMILIES.values() if kind in model.kinds)


def assign(data: TrialData, model: Models, defaults: tuple[WorkingModel, ...] = ()) -> tuple[WorkingModel, ...]:
    """One model serves every layer of its kind; a mapping goes by layer name. The rest get the default."""
    models = list(defaults or (default_model(outcome.kind) for outcome in data.outcomes))
    if isinstance(model, WorkingModel):
        suited = [outcome.name for outcome in data.outcomes if outcome.kind in model.kinds]
        if not suited:
            raise InputError(f"The {model.name} model is for {quoted(model.kinds)} layers, and this trial has none.")
        model = dict.fromkeys(suited, model)
    if model is not None and not isinstance(model, Mapping):
        raise InputError(f"`model` must be a working model such as Weibull(), or a mapping of them, not {model!r}.")
    endpoints = {layer.name: layer.endpoint for layer in data.layers}
    chosen: dict[int, WorkingModel] = {}
    for name, own in (model or {}).items():
        if name not in endpoints:
            raise InputError(f"There is no layer '{name}' to give a model to. {suggestion(name, endpoints)}")
        endpoint = endpoints[name]
        kind = data.outcomes[endpoint].kind
        if not isinstance(own, WorkingModel) or kind not in own.kinds:
            suitable = [family for family, candidate in FAMILIES.items() if kind in candidate.kinds]
            raise InputError(
                f"Layer '{name}' is a {kind} layer and cannot take {getattr(own, 'name', repr(own))}. "
                f"Its models are {quoted(suitable)}."
            )
        if chosen.setdefault(endpoint, own) != own:
            first = data.outcomes[endpoint].name
            raise InputError(f"Layers '{first}' and '{name}' compare one outcome and must share its model.")
        models[endpoint] = own
    return tuple(models)
