"""The numbers that a family's PyMC graph takes, and pieces that graphs share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_pwr.arrays import Floats


@dataclass(frozen=True)
class GraphData:
    """`subjects` are (n,) or (n, width) arrays; `fixed` have a shape that does not depend on n.

    They travel as two arrays, since nutpie's compile time grows steeply with the number of arrays.
    """

    subjects: Mapping[str, Floats] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    constant: float = 0.0  # the part of the log-likelihood that no parameter touches

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: values.shape[1:] for name, values in self.subjects.items()} | {
            name: np.shape(values) for name, values in self.fixed.items()
        }

    def packed(self) -> dict[str, Floats]:
        if not self.subjects:
            return {}
        return {
            "subjects": np.vstack([values.T for values in self.subjects.values()]).astype(float, order="C"),
            "fixed": np.concatenate([np.ravel(values) for values in self.fixed.values()]).astype(float),
        }

    def unpack(self, pm: Any) -> dict[str, Any]:
        """Views by name in the open PyMC model. Subjects run along the last axis."""
        views, shapes = {}, self.shapes
        for (label, values), names in zip(self.packed().items(), (self.subjects, self.fixed), strict=True):
            shared, start = pm.Data(label, values), 0
            for name in names:
                shape = shapes[name]
                stop = start + int(np.prod(shape))
                view = shared[start:stop] if shape else shared[start]
                views[name], start = view.reshape(shape) if len(shape) == 2 else view, stop
        return views


def padded_size(size: int, step: int = 8) -> int:
    """Parameter vectors grow in steps, so that most layers share one compiled shape.
    The spare entries are standard normal and never touch the likelihood."""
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


def coefficients(pm: Any, data: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> tuple[Any, Any]:
    """The coefficients and the linear predictor."""
    beta = normal(pm, "beta", data["beta_mean"], data["beta_sd"], shapes["x"][0])
    return beta, beta @ data["x"]
