"""The validated, immutable trial."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.trial import overview
from bayes_pwr.trial.adtte import OUTCOME_COLUMNS, Adtte
from bayes_pwr.trial.cells import as_code, as_text, find_name
from bayes_pwr.trial.data import Covariates, Outcome, TrialData
from bayes_pwr.trial.event_list import EventList
from bayes_pwr.trial.formula import model_columns
from bayes_pwr.trial.frames import READING_NOTES, own_copy
from bayes_pwr.trial.hierarchy import Hierarchy, Horizon
from bayes_pwr.trial.layers import Code, Layer, as_names
from bayes_pwr.trial.recorded import Recorded, read_columns, with_shared_keys
from bayes_pwr.trial.subjects import Subjects


class Trial:
    """Two arms of a trial and their hierarchy of outcomes. Checked on creation; never changes.

    Args:
        frame: The data, as a pandas or Polars frame. It is copied, never altered.
        arm, treatment, control: The arm column and its two values. Other rows are left out and counted.
        layers: The hierarchy, most important first.
        horizon: A time, or `{"quantile": q}` of first-layer follow-up.
        covariates: Formula terms for the working models.
        strata: Columns within whose levels pairs form.
        layout: "wide" (a row per subject), "events" (a row per event) or "adtte" (CDISC).
        id, time, status: The subject column, and an event list's time and status columns.
        subjects: A table with a row per subject, such as ADSL, joined on `id`.
        population: A Y/N column; only subjects with Y are analysed.
        origin: The column of start dates, when times are given as dates. Times are then in days.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        arm: str,
        treatment: Code,
        control: Code,
        layers: Sequence[Layer],
        horizon: Horizon = None,
        covariates: Sequence[str] = (),
        strata: Sequence[str] = (),
        layout: str = "wide",
        id: str | None = None,
        time: str | None = None,
        status: str | None = None,
        subjects: pd.DataFrame | None = None,
        population: str | None = None,
        origin: str | None = None,
        date_order: str | None = None,
    ) -> None:
        frame, subjects = own_copy(frame), None if subjects is None else own_copy(subjects)
        layers, covariates, strata = _checked(layers), as_names(covariates), as_names(strata)
        require_choice("layout", layout, ("wide", "events", "adtte"))
        if date_order is not None:
            require_choice("date_order", date_order, ("dmy", "mdy"))
        if layout != "events" and (time or status):
            raise InputError('`time` and `status` belong on each layer, unless layout = "events".')
        self._arguments: dict[str, Any] = {
            "frame": frame, "arm": arm, "treatment": treatment, "control": control, "layers": layers,
            "horizon": dict(horizon) if isinstance(horizon, Mapping) else horizon,
            "covariates": covariates, "strata": strata, "layout": layout, "id": id, "time": time,
            "status": status, "subjects": subjects, "population": population, "origin": origin,
            "date_order": date_order,
        }  # fmt: skip
        people = Subjects(
            frame,
            id=id or ("USUBJID" if layout == "adtte" else None),
            one_row_each=layout == "wide",
            baseline=subjects,
            origin=origin,
            date_order=date_order,
        )
        if population is not None:
            people.keep_population(population, rows_stand_alone=layout == "adtte")
        treated = people.keep_arms(arm, treatment, control)
        people.outcome_columns = self._outcome_columns(people)
        stratum, self._strata = people.strata(strata)
        events = EventList(people, time, status) if layout == "events" else None
        hierarchy = Hierarchy(layers, self._read(people, events), horizon, people)
        if events is not None:
            events.check_follow_up(hierarchy.horizon)
        self._data = self._assemble(hierarchy, treated, stratum)
        if not self._data.sizes.min(axis=1).any():
            raise InputError("No stratum holds both arms, so no pair can form. Check `strata`.")
        codes = {as_code(getattr(layer, "event", None)) for layer in layers}
        people.warnings += [
            f"{words} but is no event. Check it." for code, words in people.doubtful_events if code not in codes
        ]
        notes, warnings = overview.remarks(self._data, self._strata)
        joined = () if subjects is None else subjects.attrs.get(READING_NOTES, ())
        self._notes = tuple(dict.fromkeys([*frame.attrs.get(READING_NOTES, ()), *joined, *people.notes, *notes]))
        self._warnings = tuple(dict.fromkeys([*people.warnings, *warnings]))
        self._left_out, self._subjects = people.left_out, people.index[self._order]

    @property
    def horizon(self) -> float | None:
        return self._data.horizon if np.isfinite(self._data.horizon) else None

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self._arguments["layers"]

    @property
    def n(self) -> dict[str, int]:
        treatment, control = self._data.sizes.sum(axis=0)
        return {"treatment": int(treatment), "control": int(control)}

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._warnings

    def coarsening(self) -> pd.DataFrame:
        """Subjects per layer and arm: observed, event-free, ended by a terminal event, censored, missing."""
        return pd.DataFrame(overview.coarsening(self._data))

    def replace(self, **changes: Any) -> "Trial":
        """The same data with some arguments changed, such as `horizon` or `covariates`."""
        return Trial(**{**self._arguments, **changes})

    def to_dict(self) -> dict[str, Any]:
        """What was read, without any subject's data."""
        return {
            "horizon": self.horizon,
            "n": self.n,
            "arms": {role: as_text(self._arguments[role]) for role in ("treatment", "control")},
            "hierarchy": [
                {"name": layer.name, "type": layer.kind, "better": layer.better, "margin": layer.margin}
                for layer in self.layers
            ],
            "left_out": dict(self._left_out),
            "coarsening": overview.coarsening(self._data),
            "data_hash": self._data.digest(),
            "notes": list(self._notes),
            "warnings": list(self._warnings),
        }

    def __repr__(self) -> str:
        names = " > ".join(layer.name for layer in self.layers)
        horizon = "no horizon" if self.horizon is None else f"horizon {self.horizon:g}"
        return f"<Trial: {self.n['treatment']} treated, {self.n['control']} controls; {names}; {horizon}>"

    def _repr_html_(self) -> str:
        return self.coarsening().to_html(index=False)

    def _with_covariates(self, covariates: Sequence[str]) -> "Trial":
        """Other covariates in every layer, with the subjects in this trial's order."""
        layers = [dataclasses.replace(layer, covariates=None) for layer in self.layers]
        other = self.replace(covariates=covariates, layers=layers)
        other._data = other._data.take(np.argsort(other._order)[self._order])
        other._order, other._subjects = self._order, self._subjects
        return other

    def _read(self, people: Subjects, events: EventList | None) -> list[Recorded]:
        layers = with_shared_keys(self.layers, people)
        if events is not None:
            recorded = [events.read(layer) for layer in layers]
            events.note_unused_codes()
            return recorded
        wide = self._arguments["layout"] == "wide"
        read: Callable[[Layer], Recorded] = partial(read_columns, subjects=people) if wide else Adtte(people).read
        return [read(layer) for layer in layers]

    def _outcome_columns(self, people: Subjects) -> set[str]:
        """The columns that are not known at baseline, under the data's own names."""
        names = [getattr(layer, key, None) for layer in self.layers for key in ("time", "status", "column", "exposure")]
        names += [self._arguments["time"], self._arguments["status"]]
        names += OUTCOME_COLUMNS if self._arguments["layout"] == "adtte" else ()
        return {str(found) for name in names if name and (found := find_name(name, people.names)) is not None}

    def _assemble(self, hierarchy: Hierarchy, treated: Bools, stratum: Ints) -> TrialData:
        arguments = self._arguments
        terms = [
            tuple(arguments["covariates"] if layer.covariates is None else layer.covariates)
            for layer in hierarchy.layers
        ]
        raw = {t: model_columns(hierarchy.subjects, t, arguments["arm"]) for t in dict.fromkeys(terms)}
        # Subjects go in an order set by their data, so that a seed's draws ignore the order of rows.
        keys = [a for r in hierarchy.recorded for a in (r.value, r.event, r.exposure) if a is not None]
        keys += [column for values, _, _ in raw.values() for column in values.T]
        keys += [column for r in hierarchy.recorded if r.history is not None for column in r.history.T]
        order = np.lexsort([*reversed(keys), ~treated, stratum])
        self._order = order
        covariates = {t: Covariates.standardise(x[order], names, by_arm) for t, (x, names, by_arm) in raw.items()}

        def ordered(values: Any) -> Any:
            return None if values is None else values[order]

        outcomes = tuple(
            Outcome(
                layer.name, layer.kind, ordered(record.value), covariates[terms[e]], ordered(record.event),
                hierarchy.terminal[e], hierarchy.first_of[e], ordered(record.exposure), ordered(record.history),
                record.levels,
            )
            for e, (layer, record) in enumerate(zip(hierarchy.layers, hierarchy.recorded, strict=True))
        )  # fmt: skip
        n_strata = max(len(self._strata), 1)
        comparisons = tuple(hierarchy.comparisons)
        return TrialData(treated[order], stratum[order], n_strata, hierarchy.horizon, outcomes, comparisons)


def data_of(trial: Trial) -> TrialData:
    if not isinstance(trial, Trial):
        raise InputError(f"An analysis takes a Trial, not a {type(trial).__name__}. A plan gives one with `.trial()`.")
    return trial._data


def _checked(layers: Sequence[Layer]) -> tuple[Layer, ...]:
    layers = (layers,) if isinstance(layers, Layer) else tuple(layers)
    if not layers or not all(isinstance(layer, Layer) for layer in layers):
        raise InputError("`layers` must list at least one TimeToEvent, Count, Binary, Ordinal or Continuous.")
    limits.require_within("layers", len(layers), limits.LAYERS, "Shorten the hierarchy.")
    names = [layer.name for layer in layers]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two layers are called '{name}'. Give each its own name.")
    return layers
