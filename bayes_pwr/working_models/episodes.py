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

    copy: Ints  # (moments,), like the rest
    time: Floats
    kind: Ints
    events: Floats  # how many of the layer's own
    first_of_copy: Ints  # the place of its copy's first moment

    @classmethod
    def of(cls, own_events: EventDates, worth: Floats, end: Floats, sources: Sequence[Source]) -> "_Moments":
        closing = EventDates(end, np.ones(len(end), dtype=np.int64))
        by_kind = [own_events, closing, *(EventDates.of_table(source.times) for source in sources)]
        copy = np.concatenate([dates.owner for dates in by_kind])
        time = np.concatenate([dates.time for dates in by_kind])
        kind = np.repeat(np.arange(len(by_kind)), [len(dates.time) for dates in by_kind])
        events = np.pad(worth, (0, len(time) - len(worth)))
        # A stable sort puts an own event before a source's at the same time, so history is strictly the past.
        order = np.lexsort([time, copy])
        per_copy = np.bincount(copy)
        first_of_copy = np.repeat(np.cumsum(per_copy) - per_copy, per_copy)
        return cls(copy[order], time[order], kind[order], events[order], first_of_copy)

    @property
    def previous_time(self) -> Floats:
        """The time of the copy's moment before each; 0 for its first."""
        is_first = self.first_of_copy == np.arange(len(self.time))
        return np.where(is_first, 0.0, np.roll(self.time, 1))

    def earlier(self, kind: int) -> Ints:
        """How many of the copy's moments before each are of this kind."""
        marks = self.kind == kind
        in_all_copies = np.cumsum(marks) - marks
        return in_all_copies - in_all_copies[self.first_of_copy]

    def states(self, sources: Sequence[Source], chosen: Bools) -> list[Ints]:
        """For each source, the row of its `terms` that holds just before each chosen moment."""
        states = []
        for k, source in enumerate(sources):
            events_so_far = self.earlier(_FIRST_SOURCE + k)[chosen]
            if source.rows is None:
                states.append(events_so_far)
            else:
                states.append(source.rows[self.copy[chosen], events_so_far])
        return states


@dataclass(frozen=True)
class Episodes:
    """Follow-up as episodes (entry, exit], within each of which a subject's columns do not change.

    A *stay* is all of a subject's time in one state of their history. Both stays and episodes are in order.
    """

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
        """Follow-up that is not split, so that each subject has one stay and one episode."""
        subjects = np.arange(len(x))
        return cls(
            x=x,
            subject=subjects,
            stay=subjects,
            entry=np.zeros(len(x)),
            exit=end,
            events=events.astype(float),
            share=np.ones(len(x)),
            importance=importance,
            copy=subjects,
        )

    @classmethod
    def split(
        cls,
        x: Floats,
        owner: Ints,
        own: EventDates,
        end: Floats,
        importance: Floats,
        sources: Sequence[Source] = (),
        worth: Floats | None = None,
    ) -> Self:
        """Follow-up split at the layer's own events, and at those of the sources, whose terms follow `x`.

        Each copy of subject `owner` has the events `own`, and is followed to `end`. `worth` says how many events each
        of those stands for; by default one.
        """
        if worth is None:
            worth = np.ones(len(own.time))
        moments = _Moments.of(own, worth, end, sources)
        entry = moments.previous_time
        # An episode without length is kept only for the sake of its event.
        in_follow_up = moments.earlier(_CLOSING) == 0
        is_exit = in_follow_up & ((moments.time > entry) | (moments.kind == _OWN_EVENT))

        # These are (episodes,), by copy and in order of time.
        copy = moments.copy[is_exit]
        subject = owner[copy]
        share = 1 / np.bincount(owner)[subject]
        states = moments.states(sources, is_exit)
        stay = _numbered_stays(subject, states, sources)

        by_stay = np.argsort(stay, kind="stable")
        first_of_stay = by_stay[_run_starts(stay[by_stay])]
        terms = [source.terms[state[first_of_stay]] for state, source in zip(states, sources, strict=True)]
        return cls(
            x=np.hstack([x[subject[first_of_stay]], *terms]),
            subject=subject[first_of_stay],
            stay=stay[by_stay],
            entry=entry[is_exit][by_stay],
            exit=moments.time[is_exit][by_stay],
            events=moments.events[is_exit][by_stay],
            share=share[by_stay],
            importance=importance,
            copy=copy[by_stay],
        )

    def with_windows(self, start: Floats) -> Self:
        """The episodes with each subject's event in a window from their `start` to their last exit.

        A subject whose start is infinite has no window.
        """
        window_start = start[self.owner]  # (episodes,)
        rows = np.flatnonzero(self.exit > window_start)
        if not len(rows):
            return self
        # Each copy's episodes in its window become that window's rows.
        rows = rows[np.argsort(self.copy[rows], kind="stable")]
        _, first, window = np.unique(self.copy[rows], return_index=True, return_inverse=True)
        first_rows = rows[first]
        windows = Windows(
            x=self.x[self.stay[rows]],
            entry=np.maximum(self.entry[rows], window_start[rows]),
            exit=self.exit[rows],
            window=window,
            subject=self.owner[first_rows],
            share=self.share[first_rows],
            weight=self.weight[first_rows],
        )
        exact_events = np.where(np.isfinite(window_start), 0.0, self.events)
        return replace(self, events=exact_events, windows=windows)

    @property
    def owner(self) -> Ints:
        """Each episode's subject."""
        return self.subject[self.stay]

    @property
    def x_by_subject(self) -> Floats:
        """The columns of each subject's first stay."""
        return self.x[_run_starts(self.subject)]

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
    return np.add.reduceat(values, _run_starts(keys), axis=0)


def _run_starts(keys: Ints) -> Ints:
    """Where each run of equal keys begins. No key is negative."""
    return np.flatnonzero(np.diff(keys, prepend=-1))


def _numbered_stays(subject: Ints, states: Sequence[Ints], sources: Sequence[Source]) -> Ints:
    """Each episode's stay: one number for each combination of a subject and the sources' states, in their order."""
    stay = subject
    for state, source in zip(states, sources, strict=True):
        # Numbering afresh after each source keeps the codes small.
        _, stay = np.unique(stay * len(source.terms) + state, return_inverse=True)
    return stay
