"""How a trial's subjects count: by default all alike, and each on their own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.pairs.statistics import POOLINGS, pooling_weights


@dataclass(frozen=True)
class SamplingDesign:
    """All that gives subjects their weights, or ties them together in a resample."""

    pooling: str = POOLINGS[0]
    weights: Floats | None = None
    matched: bool = False  # the strata are then the matched sets, and are reported as one
    cluster: Ints | None = None
    adjust: Floats | None = None  # (subjects, columns), uncorrelated and of unit variance
    external: Bools | None = None
    discount: float = 1.0  # what an external control counts for

    @property
    def discounts(self) -> Floats | None:
        """Each subject's power in a likelihood, and concentration in a Dirichlet; None if all have 1."""
        return None if self.external is None or self.discount == 1 else np.where(self.external, self.discount, 1.0)

    @property
    def keys(self) -> list[str]:
        """The plan's keys that are in use, other than `pooling`."""
        given = {key: getattr(self, key) is not None for key in ("weights", "cluster", "adjust", "external")}
        return [key for key, used in (given | {"matched": self.matched}).items() if used]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that are in use and have an entry for each subject, by name."""
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}

    def take(self, rows: Ints) -> Self:
        """The design of these subjects."""
        if not self.arrays:
            return self
        return replace(self, **{name: values[rows] for name, values in self.arrays.items()})  # type: ignore[arg-type]

    def of_strata(self, treated: np.ndarray, stratum: Ints) -> Floats:
        """Each stratum's weight in the whole trial. With weights, an arm's size is their sum."""
        weights = self.discounts if self.weights is None else self.weights
        sizes = np.bincount(2 * stratum + ~treated, weights, 2 * (stratum.max() + 1))
        return pooling_weights(sizes.reshape(-1, 2), self.pooling)


def sums_within(groups: Ints, values: Floats) -> Floats:
    """(draws, subjects): the sum over each one's group."""
    place = np.arange(len(values))[:, None] * (groups.max() + 1) + groups
    return np.bincount(place.ravel(), values.ravel())[place]
