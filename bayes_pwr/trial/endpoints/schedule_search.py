"""Finding, in the recorded times of a layer's events, the schedule or the unit that they were recorded on."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.schedule import Schedule

# Ignoring a schedule biases the win ratio by about the chance that two events tie, times the difference between the
# arms' unseen shares. Below this chance, times are taken as exact.
_TIES_THAT_MATTER = 0.02
_FEWEST_REPEATS = 3
_MOST_MULTIPLES = 5000
_ROUND_OFF = 1e-7
# A pile of events that is less likely than this, had any time since the last pile been possible, marks an assessment.
_TOO_UNLIKELY = 0.001


class Clock(NamedTuple):
    """The horizon, and every other time that the trial's layers record or name."""

    horizon: float
    times: Floats

    def schedule(self, assessments: Floats, stated: bool) -> Schedule:
        """Each assessment becomes any of these times that it equals but for round-off, so that they tie."""
        assessments = np.array([float(f"{time:.12g}") for time in assessments])
        known = np.unique(np.r_[0, self.times, self.horizon])
        known = known[np.isfinite(known)]
        place = np.minimum(np.searchsorted(known, assessments * (1 - _ROUND_OFF)), len(known) - 1)
        same = np.abs(known[place] - assessments) <= _ROUND_OFF * assessments
        return Schedule(tuple(np.unique(np.where(same, known[place], assessments)).tolist()), stated)


def find_schedule(events: Floats, followed: Floats, clock: Clock) -> Schedule | None:
    """From the times of a layer's events, and everybody's follow-up in it. None if times may be taken as exact."""
    events = np.sort(events[events > 0])
    horizon = clock.horizon
    if not _ties_matter(events[events <= horizon]):
        return None
    times, counts = np.unique(events, return_counts=True)
    repeated = counts > 1
    mostly_repeated = counts[repeated].sum() > len(events) / 2
    anchors = times[repeated] if mostly_repeated else times
    unit = _common_unit(anchors)
    if unit is None and not mostly_repeated:
        return None
    assessments = anchors if unit is None else _multiples_in_use(anchors, unit, events)
    assessments = continued(assessments, max(events[-1], horizon if np.isfinite(horizon) else 0.0))
    return clock.schedule(through_follow_up(assessments, events, followed), stated=False)


def continued(assessments: Floats, until: float) -> Floats:
    """With more at the spacing of the last two, up to a time."""
    step = float(np.diff(assessments, prepend=0)[-1])
    more = int(np.clip((until - assessments[-1]) / step + _ROUND_OFF, 0, _MOST_MULTIPLES))
    return np.r_[assessments, assessments[-1] + step * np.arange(1, more + 1)]


def through_follow_up(assessments: Floats, events: Floats, followed: Floats) -> Floats:
    """Continued to the end of follow-up, unless so many came to those later times that some would have had events.

    To stop at the last event would lose the event-free time after it, and overstate the hazard.
    """
    followed = np.sort(followed[np.isfinite(followed)])
    whole = continued(assessments, followed[-1])
    attended = len(followed) - np.searchsorted(followed, whole * (1 - _ROUND_OFF))
    so_far = attended[: len(assessments)].sum()
    later = attended[len(assessments) :].sum()
    chance_of_none = np.exp(-later * len(events) / max(so_far, 1))
    return whole if chance_of_none > _TOO_UNLIKELY else assessments


def _ties_matter(events: Floats) -> bool:
    counts = np.unique(events, return_counts=True)[1]
    if len(events) - len(counts) < _FEWEST_REPEATS:
        return False
    return bool(counts @ (counts - 1) >= _TIES_THAT_MATTER * len(events) * (len(events) - 1))


def _common_unit(times: Floats) -> float | None:
    """The largest of which all are multiples, by Euclid's algorithm; None if it is too small to be a unit."""
    least = times[-1] / _MOST_MULTIPLES
    unit = float(times[0])
    for time in times[1:]:
        larger = float(time)
        while (remainder := abs(larger - unit * round(larger / unit))) > least / 100:
            larger = unit
            unit = remainder
            if unit < least:
                return None
    # Remainders gather round-off, which the largest time sheds.
    return float(times[-1] / round(times[-1] / unit))


def _multiples_in_use(anchors: Floats, unit: float, events: Floats) -> Floats:
    """The anchors, and the multiples between them that may well lack events by chance."""
    in_use = []
    previous = 0.0
    for anchor in anchors:
        multiples = round((anchor - previous) / unit)
        since_previous = int(((events > previous) & (events <= anchor)).sum())
        at_anchor = int((events == anchor).sum())
        chance_of_the_pile = multiples * bdtrc(at_anchor - 1, since_previous, 1 / max(multiples, 1))
        if chance_of_the_pile > _TOO_UNLIKELY:
            in_use += [previous + unit * k for k in range(1, multiples)]
        in_use.append(anchor)
        previous = anchor
    return np.array(in_use)
