"""The protocol for a user's own PyMC model of several layers, and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError, quoted
from bayes_pwr.working_models.base import Parameters
from bayes_pwr.working_models.layer_data import LayerData, layer_data
from bayes_pwr.working_models.variables import Dimensions, labelled_entries


class JointModel:
    """A model of several layers at once. Subclass it, set `name` and `layers`, and write `build` and `draw`.

    Both get `data`, which maps each of its layers' names to a `LayerData`. Working models draw any other layers.
    """

    name: str = "joint"
    layers: Sequence[str] = ()

    def build(self, data: Mapping[str, LayerData]) -> Any:
        """The `pymc.Model` of what was recorded."""
        raise InputError(f"The joint model '{self.name}' needs a `build` method.")

    def draw(
        self, draws: Mapping[str, Floats], data: Mapping[str, LayerData], rng: np.random.Generator
    ) -> Mapping[str, Floats]:
        """By layer, each subject's outcome given all that was recorded of them, as (draws, subjects).

        `draws` holds the model's variables by name, with the draw as the first axis. Only the outcomes of those who
        are `unseen` are used. A time is that of the event, and may be past the horizon or infinite. A count is the
        total by the horizon or by a terminal event, with the events that were seen. A score or a grade is the value
        that is compared.
        """
        raise InputError(f"The joint model '{self.name}' needs a `draw` method.")

    def __repr__(self) -> str:
        return f"<JointModel {self.name!r}>"


def in_words(model: JointModel) -> str:
    """A joint model in a sentence."""
    return f"the joint model '{model.name}'"


def endpoints_of(model: JointModel, cohort: Cohort) -> dict[str, int]:
    """The endpoint of each of a joint model's layers."""
    if isinstance(model.layers, str) or not model.layers:
        raise InputError(f"Set `layers` of {in_words(model)} to a list of the names of the layers that it draws.")
    endpoints = {layer: cohort.endpoint_of(layer) for layer in model.layers}
    for layer, e in endpoints.items():
        sharing = [other for other in endpoints if endpoints[other] == e]
        if len(sharing) > 1:
            raise InputError(f"Layers {quoted(sharing)} compare one outcome. Give {in_words(model)} only one of them.")
        partner = cohort.endpoint_data[e].partner
        if partner is not None and partner not in endpoints.values():
            problem = f"Layers '{layer}' and '{cohort.endpoint_data[partner].name}' describe one event history"
            raise InputError(f"{problem}. Give {in_words(model)} both, or neither.")
    return endpoints


@dataclass(frozen=True)
class JointGraph:
    """A joint model with the cohort that it is built for."""

    model: JointModel
    cohort: Cohort

    @property
    def place(self) -> str:
        """The model, at the start of a sentence."""
        return f"The joint model '{self.model.name}'"

    @property
    def data(self) -> dict[str, LayerData]:
        """What its methods receive."""
        return {layer: layer_data(self.cohort, e) for layer, e in endpoints_of(self.model, self.cohort).items()}

    def build(self, pm: Any) -> Any:
        """The `pm.Model`, given the module PyMC."""
        built = self.model.build(self.data)
        if not isinstance(built, pm.Model):
            raise InputError(f"`build` of {in_words(self.model)} must return a pymc.Model, not {built!r}.")
        return built


@dataclass(frozen=True)
class JointFit:
    """A joint model's draws. Each variable's first axis is the draw, and the sampler's statistics are by chain."""

    graph: JointGraph
    variables: Parameters
    sampler: Mapping[str, np.ndarray]
    dimensions: Mapping[str, Dimensions]  # by variable

    @property
    def divergences(self) -> int:
        """How many of the sampler's draws diverged."""
        return int(self.sampler["diverging"].sum())

    def reported(self) -> Parameters:
        """Each entry's draws by name, as in "beta[age]". A variable with an entry for each subject is no parameter."""
        return labelled_entries(self.variables, self.dimensions, len(self.graph.cohort))
