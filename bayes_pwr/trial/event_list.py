"""The event-list layout: a row per event; a subject's last time ends their follow-up."""

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.errors import InputError, quoted
from bayes_pwr.trial.cells import as_code, as_event_code, column_of
from bayes_pwr.trial.layers import Count, Layer, TimeToEvent
from bayes_pwr.trial.recorded import Recorded, events_in, read_columns, require_both
from bayes_pwr.trial.subjects import Subjects


class EventList:
    def __init__(self, subjects: Subjects, time: str | None, status: str | None) -> None:
        if time is None or status is None:
            raise InputError("An event list needs `id`, `time` and `status` columns. Name all three.")
        self.subjects = subjects
        self.status, times = column_of(subjects.rows, status), column_of(subjects.rows, time)
        self.time = subjects.times(times, subjects.owner)
        require_both(times, self.status)
        self.last = np.full(len(subjects), np.nan)
        np.fmax.at(self.last, subjects.owner, self.time)
        times.reject(
            np.isnan(self.time) & ~np.isnan(self.last[subjects.owner]),
            "is empty for a subject who has other rows",
            "Fill it in or delete the row.",
        )
        self.used: set[str] = set()

    def read(self, layer: Layer) -> Recorded:
        if isinstance(layer, TimeToEvent) and not (layer.time or layer.status or layer.paramcd):
            return self._first_events(layer)
        if isinstance(layer, Count) and layer.column is None and layer.exposure is None:
            return self._all_events(layer)
        return read_columns(layer, self.subjects)

    def note_unused_codes(self) -> None:
        unused = sorted(set(self.status.codes()) - self.used - {""})
        if len(unused) > 1:
            self.subjects.notes.append(
                f"The values {quoted(unused)} of '{self.status.name}' belong to no layer and only mark follow-up."
            )

    def _events(self, layer: TimeToEvent | Count) -> tuple[str, np.ndarray]:
        self.used.add(as_code(1 if layer.event is None else layer.event))
        return as_event_code(layer.event), events_in(self.status, layer, self.subjects)

    def _first_events(self, layer: TimeToEvent) -> Recorded:
        code, rows = self._events(layer)
        owner = self.subjects.owner
        if layer.terminal:
            twice = rows & (np.bincount(owner[rows], minlength=len(self.last)) > 1)[owner]
            self.status.reject(twice, f"repeats a subject's terminal event '{layer.name}'", "Keep one row.")
        first = np.full(len(self.last), np.inf)
        np.minimum.at(first, owner[rows], self.time[rows])
        return Recorded(("time", "events", code), np.minimum(first, self.last), np.isfinite(first))

    def _all_events(self, layer: Count) -> Recorded:
        code, rows = self._events(layer)
        events = pd.DataFrame({"owner": self.subjects.owner, "time": self.time})[rows]
        if (repeated := events.duplicated().reindex(range(len(rows)), fill_value=False).to_numpy()).any():
            self.subjects.warnings.append(
                f"Layer '{layer.name}' counts events that repeat the same subject and time, in "
                f"{self.status.where(repeated)}. Delete them if they are duplicates."
            )
        events = events.sort_values(["owner", "time"])
        rank = events.groupby("owner").cumcount().to_numpy()
        most = rank.max(initial=0) + 1
        limits.require_within("events of one subject", most, limits.COUNT, "Use a continuous layer.")
        history = np.full((len(self.last), most), np.inf)
        history[events["owner"].to_numpy(), rank] = events["time"].to_numpy()
        total = np.where(np.isnan(self.last), np.nan, np.isfinite(history).sum(axis=1))
        return Recorded(("count", "events", code), total, exposure=self.last, history=history)
