"""A working model as PyMC takes it, and pieces that the families' graphs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, suggestion
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.training import Training

DEFAULT_SD = 2.5
Shapes = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Graph(ABC):
    """A working model and its data, from which a PyMC model can be built."""

    model: WorkingModel
    training: Training

    @abstractmethod
    def build(self, pm: Any) -> Any:
        """The `pm.Model`, given the module PyMC."""

    @abstractmethod
    def fit(self, draws: Parameters) -> Fit:
        """From draws of the PyMC model's variables."""


@dataclass(frozen=True)
class Packed(Graph):
    """A graph whose numbers travel as two arrays, since nutpie's compile time grows steeply with their number."""

    declare: Callable[[Any, Mapping[str, Any], Shapes], Any]  # declares the priors, and returns the log-likelihood
    subjects: Mapping[str, Any]  # (n,) or (n, width)
    fixed: Mapping[str, Any]  # of a shape that does not depend on n
    priors: Mapping[str, str]  # in words
    parameters: Callable[[Parameters], Parameters]  # from the graph's variables to what `curves` takes
    support: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def shapes(self) -> Shapes:
        """The shape of each array, without the axis of subjects."""
        of_subjects = {name: values.shape[1:] for name, values in self.subjects.items()}
        return of_subjects | {name: np.shape(values) for name, values in self.fixed.items()}

    @property
    def key(self) -> object:
        """Graphs with one key share a compilation, and differ in their `packed` data alone."""
        return self.declare, *self.shapes.items()

    def packed(self) -> dict[str, Floats]:
        """All its data as two arrays, which a compiled model takes in place of those that it was built with."""
        return {
            "subjects": np.vstack([values.T for values in self.subjects.values()]).astype(float, order="C"),
            "fixed": np.concatenate([np.ravel(values) for values in self.fixed.values()]).astype(float),
        }

    def build(self, pm: Any, blank: bool = False) -> Any:
        """`declare` gets views by name, with subjects along the last axis. A `blank` model has ones for data."""
        views = {}
        shapes = self.shapes
        data = self.packed()
        if blank:
            data = {"subjects": np.ones((len(data["subjects"]), 2)), "fixed": np.ones_like(data["fixed"])}
        with pm.Model() as model:
            for (label, values), names in zip(data.items(), (self.subjects, self.fixed), strict=True):
                shared = pm.Data(label, values)
                start = 0
                for name in names:
                    stop = start + int(np.prod(shapes[name]))
                    view = shared[start:stop] if shapes[name] else shared[start]
                    views[name] = view.reshape(shapes[name]) if len(shapes[name]) == 2 else view
                    start = stop
            pm.Potential("log_likelihood", self.declare(pm, views, shapes))
        return model

    @override
    def fit(self, draws: Parameters) -> Fit:
        return Fit(self.model, self.training, self.parameters(draws), self.support, priors=self.priors)


@dataclass(frozen=True)
class Regression(Packed):
    """Adds a coefficient for each column, with its prior. `x` is the training set's, unless `subjects` has its own."""

    def __post_init__(self) -> None:
        mean, sd, words = coefficient_priors(self.model, self.training)
        width = padded_size(len(mean))
        subjects = {"x": self.training.x, **self.subjects}
        beta = {"beta_mean": pad(mean, width), "beta_sd": np.r_[sd, np.ones(width - len(sd))]}
        object.__setattr__(self, "subjects", subjects | {"x": pad(subjects["x"], width)})
        object.__setattr__(self, "fixed", beta | dict(self.fixed))
        object.__setattr__(self, "priors", words | dict(self.priors))

    @override
    def fit(self, draws: Parameters) -> Fit:
        return super().fit(draws | {"beta": draws["beta"][:, : self.training.x.shape[1]]})


def coefficient_priors(model: WorkingModel, training: Training) -> tuple[Floats, Floats, dict[str, str]]:
    """Each column's prior mean and SD, and the priors in words."""
    covariates = training.endpoint_data.covariates
    for name in model.covariate_effects:
        if name not in covariates.names[1:]:
            layer = training.endpoint_data.name
            hint = suggestion(name, covariates.names[1:])
            raise InputError(f"Layer '{layer}' has a prior on '{name}', which its model lacks. {hint}")
    effect = model.effect_words
    default = f"Normal(0, {DEFAULT_SD})" + (" on the log" if model.effect_on_log else " outcome SDs")
    words = {f"{effect}, treatment": default}
    mean = np.zeros(len(covariates.names))
    sd = np.full(len(covariates.names), DEFAULT_SD)
    for name, prior in {"treatment": model.priors.get(model.effect), **model.covariate_effects}.items():
        if prior is not None:
            column = covariates.names.index(name)
            per_unit = covariates.scales[column] / model.outcome_scale(training)
            mean[column], sd[column] = np.array(prior.normal(model.effect_on_log)) * per_unit
            words[f"{effect}, {name}"] = prior.describe(model.effect_on_log)
    if set(covariates.names[1 : len(training.columns)]) - set(model.covariate_effects):
        words[f"{effect}, covariates"] = f"{default}, per 2 SD or between two levels"
    if set(covariates.names[len(training.columns) :]) - set(model.covariate_effects):
        words[f"{effect}, {'history' if training.ranks is None else 'earlier records'}"] = default
    return mean, sd, words


def padded_size(size: int, step: int = 8) -> int:
    """Parameter vectors grow in steps, so that most layers share one compiled shape.

    The spare entries are standard normal and never touch the likelihood.
    """
    return step * max(1, -(-size // step))


def pad(values: Floats, size: int, both_axes: bool = False) -> Floats:
    """Zeros along the last axis, or both."""
    padded = np.zeros((size, size) if both_axes else (*values.shape[:-1], size))
    padded[tuple(map(slice, values.shape))] = values
    return padded


def normal(pm: Any, name: str, mean: Any, sd: Any, size: int | None = None) -> Any:
    """Starts at 0: a start at the prior mean would keep the data of whichever fit compiled the model."""
    shape = () if size is None else (size,)
    return pm.Normal(name, mean, sd, shape=shape, initval=np.zeros(shape))


def coefficients(pm: Any, data: Mapping[str, Any], shapes: Shapes) -> tuple[Any, Any]:
    """The coefficients and the linear predictor."""
    beta = normal(pm, "beta", data["beta_mean"], data["beta_sd"], shapes["x"][0])
    return beta, beta @ data["x"]
