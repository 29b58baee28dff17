"""Follow-up split wherever a subject has an event or their history changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.event_dates import EventDates
from bayes_pwr.working_models.windows import Windows

# The kinds of moment at which an episode ends. Each source is a kind of its own.
_OWN_EVENT, _CLOSING, _FIRST_SOURCE = range(3)


class Source(NamedTuple):
    """Another layer's events or visits, as terms of a model."""

    times: Floats  # (copies, most), sorted and padded with infinity
    terms: Floats  # (most + 1, columns): the columns' values after each number of events
    rows: Ints | None = None  # (copies, most + 1): the rows of `terms`, if these differ by copy as scores do


class _Moments(NamedTuple):
    """Every time at which an episode may end, by copy and then in order of time."""

    copy: Ints
    time: Floats
    kind: Ints
    events: Floats  # how many of the layer's own
    first_of_copy: Ints  # the place of its copy's first moment

    @classmethod
    def of(cls, own: EventDates, worth: Floats, end: Floats, sources: Sequence[Source]) -> "_Moments":
        closing = EventDates(end, np.ones(len(end), dtype=np.int64))
        kinds = [own, closing, *(EventDates.of_table(source.times) for source in sources)]
        copy = np.concatenate([one.owner for one in kinds])
        time = np.concatenate([one.time for one in kinds])
        kind = np.repeat(np.arange(len(kinds)), [len(one.time) for one in kinds])
        events = np.pad(worth, (0, len(time) - len(worth)))
        # A stable sort puts an own event before a source's at the same time, so history is strictly the past.
        order = np.lexsort([time, copy])
        per_copy = np.bincount(copy)
        first_of_copy = np.repeat(np.cumsum(per_copy) - per_copy, per_copy)
        return cls(copy[order], time[order], kind[order], events[order], first_of_copy)

    @property
    def previous_time(self) -> Floats:
        """Of the copy's moment before each; 0 for its first."""
        is_first = self.first_of_copy == np.arange(len(self.time))
        return np.where(is_first, 0.0, np.roll(self.time, 1))

    def earlier(self, kind: int) -> Ints:
        """How many of the copy's moments before each are of this kind."""
        marks = self.kind == kind
        in_all_copies = np.cumsum(marks) - marks
        return in_all_copies - in_all_copies[self.first_of_copy]


@dataclass(frozen=True)
class Episodes:
    """A stay is all of a subject's time in one state of their history. Both stays and episodes are in order."""

    x: Floats  # (stays, columns)
    subject: Ints  # (stays,)
    stay: Ints  # (episodes,), like the next four
    entry: Floats
    exit: Floats
    events: Floats  # at the exit; or, where only a total is known, at some time before it
    share: Floats  # a subject whose history is drawn comes in copies, whose shares sum to 1
    importance: Floats  # (subjects,): how many subjects each stands for
    copy: Ints  # (episodes,): which copy of which subject
    windows: Windows | None = None  # the events that have no exact time. `events` is then without them

    @classmethod
    def whole(cls, x: Floats, end: Floats, events: Floats | Bools, importance: Floats) -> Self:
        """One episode a subject."""
        each = np.arange(len(x))
        ones = np.ones(len(x))
        return cls(x, each, each, np.zeros(len(x)), end, events.astype(float), ones, importance, each)

    @classmethod
    def split(
        cls, x: Floats, owner: Ints, own: EventDates, end: Floats, importance: Floats, sources: Sequence[Source] = (),
        worth: Floats | None = None,
    ) -> Self:  # fmt: skip
        """Each copy of subject `owner` has the events `own`, and is followed to `end`.

        `worth` says how many events each of those stands for; by default one.
        """
        moments = _Moments.of(own, np.ones(len(own.time)) if worth is None else worth, end, sources)
        entry = moments.previous_time
        exit_ = moments.time
        kept = (moments.earlier(_CLOSING) == 0) & ((exit_ > entry) | (moments.kind == _OWN_EVENT))
        copy = moments.copy[kept]
        states = [moments.earlier(_FIRST_SOURCE + k)[kept] for k in range(len(sources))]
        states = [s if one.rows is None else one.rows[copy, s] for s, one in zip(states, sources, strict=True)]
        stay = owner[copy]
        for state, source in zip(states, sources, strict=True):
            stay = np.unique(stay * len(source.terms) + state, return_inverse=True)[1]
        by_stay = np.argsort(stay, kind="stable")
        first = by_stay[np.flatnonzero(np.diff(stay[by_stay], prepend=-1))]
        subject = owner[copy][first]
        terms = [source.terms[state[first]] for state, source in zip(states, sources, strict=True)]
        events = moments.events[kept]
        share = 1 / np.bincount(owner)[owner[copy]]
        entry, exit_, events, share = (part[by_stay] for part in (entry[kept], exit_[kept], events, share))
        x = np.hstack([x[subject], *terms])
        return cls(x, subject, stay[by_stay], entry, exit_, events, share, importance, copy[by_stay])

    def with_windows(self, start: Floats) -> Self:
        """Each subject's event lies between their `start` and their last exit, unless that start is infinite."""
        own_start = start[self.owner]
        rows = np.flatnonzero(self.exit > own_start)
        if not len(rows):
            return self
        rows = rows[np.argsort(self.copy[rows], kind="stable")]
        _, first, window = np.unique(self.copy[rows], return_index=True, return_inverse=True)
        windows = Windows(
            x=self.x[self.stay[rows]],
            entry=np.maximum(self.entry[rows], own_start[rows]),
            exit=self.exit[rows],
            window=window,
            subject=self.owner[rows[first]],
            share=self.share[rows[first]],
            weight=self.weight[rows[first]],
        )
        return replace(self, events=np.where(np.isfinite(own_start), 0.0, self.events), windows=windows)

    @property
    def owner(self) -> Ints:
        """Each episode's subject."""
        return self.subject[self.stay]

    @property
    def weight(self) -> Floats:
        """The power of each episode's likelihood."""
        return self.share * self.importance[self.owner]

    def by_stay(self, values: Floats) -> Floats:
        """Sums over each stay's episodes, along the first axis."""
        return sum_runs(values, self.stay)

    def counts(self) -> Floats:
        """Each subject's events."""
        return np.round(np.bincount(self.owner, self.share * self.events))


def sum_runs(values: Floats, keys: Ints) -> Floats:
    """Along the first axis, the sum over each run of equal keys."""
    return np.add.reduceat(values, np.flatnonzero(np.diff(keys, prepend=-1)), axis=0)
