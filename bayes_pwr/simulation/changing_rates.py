"""Event times of simulated subjects whose rates change on the way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints


class Change(NamedTuple):
    """From each subject's `time` on, their rate is multiplied by `ratio`."""

    time: Floats
    ratio: Floats


class Events(NamedTuple):
    """Simulated events, each with its subject and time."""

    owner: Ints
    time: Floats

    def by(self, end: Floats) -> "Events":
        """Only those by each subject's end."""
        kept = self.time <= end[self.owner]
        return Events(self.owner[kept], self.time[kept])

    def first(self, n: int) -> Floats:
        """The time of the first of each of n subjects; infinity if they have none."""
        first = np.full(n, np.inf)
        np.minimum.at(first, self.owner, self.time)
        return first


def event_time(wait: Floats, shape: float, changes: Sequence[Change]) -> Floats:
    """`wait` is time^shape at the event, had the rate never changed."""
    if changes:
        times, ratios = (np.array(part) for part in zip(*changes, strict=True))
        order = np.argsort(times, axis=0)
        for time, ratio in zip(
            *(np.take_along_axis(part, order, axis=0) for part in (times**shape, ratios)), strict=True
        ):
            later = wait > time
            wait = wait.copy()
            wait[later] = time[later] + (wait[later] - time[later]) / ratio[later]
    return wait ** (1 / shape)


def recurrent_events(rate: Floats, change: Change, horizon: float, rng: np.random.Generator) -> Events:
    """A Poisson process for each subject, up to the horizon."""
    early = np.minimum(change.time, horizon)
    span = early + change.ratio * (horizon - early)
    owner = np.repeat(np.arange(len(rate)), rng.poisson(rate * span))
    return Events(owner, event_time(rng.uniform(0, span[owner]), 1.0, [Change(early[owner], change.ratio[owner])]))
