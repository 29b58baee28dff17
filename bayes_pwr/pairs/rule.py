"""The comparison rule of one layer, as two numbers a subject: i beats j when floor[i] > bar[j]."""

from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Floats


@dataclass(frozen=True)
class Rule:
    name: str
    endpoint: int
    margin: float = 0.0
    higher_wins: bool = True
    horizon: float = np.inf  # finite for times only: the horizon never clips a score
    last_common_visit: bool = False  # for the classical method

    def floor(self, value: Floats) -> Floats:
        """What a subject is credited with. Under a margin, event-free counts as the horizon."""
        return np.minimum(value, self.horizon) if self.margin else value

    def floor_if_censored(self, time: Floats) -> Floats:
        """A subject censored at t outlives an event at t."""
        return self.floor(np.nextafter(time, np.inf))

    def bar(self, value: Floats) -> Floats:
        """What an opponent must exceed. The margin is inclusive, with room for rounding error."""
        if not self.margin:
            return value
        return value + np.maximum(self.margin - self.slack(value), 0.0)

    def slack(self, value: Floats) -> Floats:
        return 1e-9 * self.margin + 1e-15 * np.abs(value)


def orient(rules: tuple[Rule, ...], above: Floats, below: Floats) -> tuple[Floats, Floats]:
    """Wins and losses (..., layers) from the shares of pairs where treatment is above and below."""
    higher_wins = np.array([rule.higher_wins for rule in rules])
    return np.where(higher_wins, above, below), np.where(higher_wins, below, above)
