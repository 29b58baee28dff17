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
            room = _ROUND_OFF * abs(self.responder)
            higher = value >= self.responder - room if self.higher_wins else value > self.responder + room
            return np.where(np.isnan(value), np.nan, higher)
        value = np.where(value > self.horizon, np.inf, value) if self.ends_early else value
        # Only a normal model's draws can be negative.
        return np.maximum(value, 0.0) if self.ratio > 1 else value

    def floor(self, value: Floats) -> Floats:
        """What a subject is credited with. Under a margin, event-free counts as the horizon."""
        return np.minimum(self.compared(value), self.horizon) if self.has_margin else self.compared(value)

    def floor_if_censored(self, time: Floats) -> Floats:
        """A subject censored at t outlives an event at t."""
        return self.floor(np.nextafter(time, np.inf))

    def bar(self, value: Floats) -> Floats:
        """What an opponent must exceed."""
        value = self.compared(value)
        if not self.margin:
            return value * self.factor if self.ratio > 1 else value
        return value + np.maximum(self.margin - self.slack(value), 0.0)

    def slack(self, value: Floats) -> Floats:
        """How far round-off may leave a difference short of the margin, and still decide."""
        return _ROUND_OFF * self.margin + 1e-15 * np.abs(value)


def orient(rules: tuple[Rule, ...], above: Floats, below: Floats) -> tuple[Floats, Floats]:
    """Wins and losses (..., layers) from the shares of pairs where treatment is above and below."""
    higher_wins = np.array([rule.higher_wins for rule in rules])
    return np.where(higher_wins, above, below), np.where(higher_wins, below, above)
