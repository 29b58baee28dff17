"""The composite endpoint: a hierarchy of layers, compared at a horizon."""

from collections.abc import Mapping
from dataclasses import dataclass

from bayes_pwr import limits
from bayes_pwr.errors import InputError
from bayes_pwr.trial.specification.layers import Layer

Horizon = float | Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True)
class CompositeEndpoint:
    """What two subjects are compared on. Each field is an argument of `Trial`."""

    layers: tuple[Layer, ...]
    horizon: Horizon

    def __post_init__(self) -> None:
        if not self.layers or not all(isinstance(layer, Layer) for layer in self.layers):
            raise InputError("`layers` must list at least one TimeToEvent, Count, Binary, Ordinal or Continuous.")
        limits.require_within("layers", len(self.layers), limits.LAYERS, "Shorten the hierarchy.")
        names = [layer.name for layer in self.layers]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two layers are called '{name}'. Give each its own name.")
        if not any(layer.weight for layer in self.layers):
            raise InputError("Every layer has a `weight` of 0, so no pair counts. Give one a weight above 0.")

    @property
    def horizon_is_a_quantile(self) -> bool:
        """Whether the horizon is a quantile of follow-up, and so moves with the data."""
        return isinstance(self.horizon, Mapping)
