"""The times at which a layer's events can be recorded: scheduled assessments, or the multiples of a coarse unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_pwr.arrays import Floats


@dataclass(frozen=True)
class Schedule:
    """A stretch runs from one assessment to the next. An event in it is recorded at its end."""

    assessments: tuple[float, ...]  # positive and increasing
    stated: bool  # by the plan; otherwise it was found in the data

    @cached_property
    def edges(self) -> Floats:
        """0, the assessments, and infinity."""
        return np.array([0.0, *self.assessments, np.inf])

    def last_by(self, time: Floats) -> Floats:
        """The latest assessment at or before each time; 0 if there is none. A negative time or NaN stays."""
        place = np.searchsorted(self.edges[:-1], time, side="right") - 1
        return np.where(time >= 0, self.edges[place], time)

    def last_before(self, time: Floats) -> Floats:
        """The start of the stretch that holds each time."""
        return self.last_by(np.maximum(np.nextafter(time, -np.inf), 0))

    def next_from(self, time: Floats) -> Floats:
        """The assessment that would find an event at each time; infinity if there is none. 0 and NaN stay."""
        place = np.minimum(np.searchsorted(self.edges, time), len(self.edges) - 1)
        return np.where(time > 0, self.edges[place], time)

    def nearest(self, time: Floats) -> Floats:
        """The assessment, or the start, that each actual day stands for. NaN stays."""
        before = self.last_by(time)
        after = self.next_from(time)
        return np.where(after - time <= time - before, after, before)
