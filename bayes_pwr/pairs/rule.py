"""The comparison rule of one layer, as two numbers a subject: i beats j when floor[i] > bar[j].

Both rise with the outcome, so sorting outcomes sorts them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Floats

# Of a margin or a threshold, which are inclusive whatever floating point makes of them.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Rule:
    """How one layer decides a pair from the values of its endpoint."""

    name: str
    endpoint: int
    margin: float = 0.0
    higher_wins: bool = True
    horizon: float = np.inf  # finite for times only: the horizon never clips a score
    last_common_visit: bool = False  # for the classical method
    ratio: float = 1.0  # a margin as a multiple
    responder: float | None = None
    ends_early: bool = False  # its endpoint's times may run past its horizon
    weight: float = 1.0  # how many times a pair that it decides counts

    @property
    def has_margin(self) -> bool:
        """Whether it has a margin, as a difference or as a ratio."""
        return bool(self.margin) or self.ratio > 1

    @property
    def factor(self) -> float:
        """The multiple that must be exceeded."""
        return 1 + (self.ratio - 1) * (1 - _ROUND_OFF)

    def compared(self, value: Floats) -> Floats:
        """The part of an outcome that this layer looks at."""
        if self.responder is not None:
            return self._is_on_the_higher_side(value, self.responder)
        if self.ends_early:
            value = np.where(value > self.horizon, np.inf, value)
        if self.ratio > 1:
            # Only a normal model's draws can be negative.
            value = np.maximum(value, 0.0)
        return value

    def _is_on_the_higher_side(self, value: Floats, threshold: float) -> Floats:
        """1 above a responder threshold and 0 below it. A value at the threshold is a response, and NaN stays."""
        room = _ROUND_OFF * abs(threshold)
        higher = value >= threshold - room if self.higher_wins else value > threshold + room
        return np.where(np.isnan(value), np.nan, higher)

    def floor(self, value: Floats) -> Floats:
        """What a subject is credited with. Under a margin, event-free counts as the horizon."""
        value = self.compared(value)
        return np.minimum(value, self.horizon) if self.has_margin else value

    def floor_if_censored(self, time: Floats) -> Floats:
        """The floor of a subject who is censored at this time, and so outlives an event at it."""
        return self.floor(np.nextafter(time, np.inf))

    def bar(self, value: Floats) -> Floats:
        """What an opponent must exceed."""
        value = self.compared(value)
        if self.margin:
            return value + np.maximum(self.margin - self.slack(value), 0.0)
        if self.ratio > 1:
            return value * self.factor
        return value

    def beaten_before(self, floor: Floats) -> Floats:
        """The time before which an opponent's event loses to this floor, under a margin that is a difference."""
        if self.margin:
            return floor - self.margin + self.slack(floor)
        return floor

    def slack(self, value: Floats) -> Floats:
        """How far round-off may leave a difference short of the margin, and still decide."""
        return _ROUND_OFF * self.margin + 1e-15 * np.abs(value)


def orient(rules: tuple[Rule, ...], above: Floats, below: Floats) -> tuple[Floats, Floats]:
    """Wins and losses (..., layers) from the shares of pairs where treatment is above and below."""
    higher_wins = np.array([rule.higher_wins for rule in rules])
    return np.where(higher_wins, above, below), np.where(higher_wins, below, above)
