"""What is assumed of each subject's unseen outcomes, where they are not taken to be ignorable."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints

AS_MODELLED, JUMP_TO_REFERENCE, COPY_REFERENCE, WORST = range(4)


@dataclass(frozen=True)
class DropoutAssumptions:
    """Arrays are (subjects, endpoints)."""

    assumed: Ints
    shift: Floats  # in the log hazard, log rate, score or log odds

    @classmethod
    def ignorable(cls, subjects: int, endpoints: int) -> Self:
        """No departure for anybody."""
        return cls(np.full((subjects, endpoints), AS_MODELLED, dtype=np.int64), np.zeros((subjects, endpoints)))

    @property
    def as_control(self) -> Bools:
        """Where the unseen part comes from the control arm's model."""
        return (self.assumed == JUMP_TO_REFERENCE) | (self.assumed == COPY_REFERENCE)

    def take(self, rows: Ints) -> "DropoutAssumptions":
        """The assumptions for these subjects."""
        return DropoutAssumptions(self.assumed[rows], self.shift[rows])

    def shifted(self, endpoint: int, by: Floats) -> "DropoutAssumptions":
        """With more added to each subject's shift in one endpoint."""
        shift = self.shift.copy()
        shift[:, endpoint] += by
        return DropoutAssumptions(self.assumed, shift)
