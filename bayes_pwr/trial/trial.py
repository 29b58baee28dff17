"""The validated, immutable trial."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from immutabledict import immutabledict

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.covariates import Covariates
from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.pairs.statistics import mantel_haenszel
from bayes_pwr.records import Remarked, Remarks, strict
from bayes_pwr.trial import overview
from bayes_pwr.trial.adtte import OUTCOME_COLUMNS, Adtte
from bayes_pwr.trial.cells import as_code, as_codes, as_text, find_name
from bayes_pwr.trial.event_list import EventList
from bayes_pwr.trial.formula import model_columns
from bayes_pwr.trial.frames import READING_NOTES, own_copy
from bayes_pwr.trial.hierarchy import Hierarchy, Horizon
from bayes_pwr.trial.layers import Code, Layer, Measured, as_names
from bayes_pwr.trial.leaving import AfterLeaving, Reasons, assuming, checked_rules
from bayes_pwr.trial.measured import read_measured
from bayes_pwr.trial.overview import Arms, DeclaredLayer, LeftOut, Reading, Sizes, TrialFacts
from bayes_pwr.trial.recorded import Recorded, read_columns, with_shared_keys
from bayes_pwr.trial.subjects import Subjects
from bayes_pwr.trial.visit_file import VisitFile, Visits


class Trial(Remarked):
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
        visits: A table of scores with a row per subject, parameter and visit.
        reason: The column that says why a subject left; empty if they did not.
        administrative: Its values that are no withdrawal. By default, words such as "completed" and "end of study".
        after_leaving: What is assumed of unseen outcomes, where they are not taken to be ignorable.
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
        visits: Visits | None = None,
        reason: str | None = None,
        administrative: Sequence[Code] | None = None,
        after_leaving: Sequence[AfterLeaving] = (),
    ) -> None:
        frame, subjects = own_copy(frame), None if subjects is None else own_copy(subjects)
        layers, covariates, strata = _checked(layers), as_names(covariates), as_names(strata)
        require_choice("layout", layout, ("wide", "events", "adtte"))
        if date_order is not None:
            require_choice("date_order", date_order, ("dmy", "mdy"))
        if layout != "events" and (time or status):
            raise InputError('`time` and `status` belong on each layer, unless layout = "events".')
        if reason is None and administrative is not None:
            raise InputError("`administrative` lists values of the `reason` column. Name that column.")
        administrative = None if administrative is None else as_codes(administrative)
        self.arguments: Mapping[str, Any] = immutabledict({
            "frame": frame, "arm": arm, "treatment": treatment, "control": control, "layers": layers,
            "horizon": dict(horizon) if isinstance(horizon, Mapping) else horizon,
            "covariates": covariates, "strata": strata, "layout": layout, "id": id, "time": time,
            "status": status, "subjects": subjects, "population": population, "origin": origin,
            "date_order": date_order, "visits": visits, "reason": reason, "administrative": administrative,
            "after_leaving": checked_rules(after_leaving),
        })  # fmt: skip
        id, wide = id or ("USUBJID" if layout == "adtte" else None), layout == "wide"
        people = Subjects(frame, id=id, one_row_each=wide, baseline=subjects, origin=origin, date_order=date_order)
        if population is not None:
            people.keep_population(population, rows_stand_alone=layout == "adtte")
        treated = people.keep_arms(arm, treatment, control)
        people.outcome_columns = self._outcome_columns(people)
        stratum, self.stratum_names = people.strata(strata)
        events = EventList(people, time, status) if layout == "events" else None
        hierarchy = Hierarchy(layers, self._read(people, events), horizon, people)
        if events is not None:
            events.check_follow_up(hierarchy.horizon)
        reasons = None if reason is None else Reasons.read(people.column(reason), administrative)
        cohort, self.order = self._assemble(hierarchy, treated, stratum, reasons)
        self.reasons = reasons and reasons.take(self.order)
        self.cohort, self._assumed = assuming(cohort, self.reasons, self.arguments["after_leaving"])
        if self.cohort.afterwards and reasons is None:
            words = "`after_leaving` applies to everybody with an unseen outcome, also at the end of the study."
            people.warn("no_reasons", f"With no `reason` column, {words} Name one to confine it to withdrawals.")
        self.subject_ids, self._left_out = people.index[self.order], LeftOut(**people.left_out)
        codes = {as_code(getattr(layer, "event", None)) for layer in layers}
        for code, words in people.doubtful_events:
            if code not in codes:
                people.warn("likely_typo", f"{words} but is no event. Check it.")
        tables = (table for table in (frame, subjects, getattr(visits, "frame", None)) if table is not None)
        of_files = [note for table in tables for note in table.attrs.get(READING_NOTES, ())]
        of_cohort = overview.remarks(self.cohort, self.stratum_names)
        self.remarks = Remarks.of([*of_files, *people.notes, *people.warnings, *of_cohort])

    @property
    def horizon(self) -> float | None:
        return self.cohort.horizon if np.isfinite(self.cohort.horizon) else None

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.arguments["layers"]

    @property
    def n(self) -> dict[str, int]:
        treatment, control = self.cohort.sizes.sum(axis=0)
        return {"treatment": int(treatment), "control": int(control)}

    def coarsening(self) -> pd.DataFrame:
        """Subjects per layer and arm: observed, event-free, ended by a terminal event, censored, missing."""
        return pd.DataFrame(strict(self.reading.trial.coarsening))

    def replace(self, **changes: Any) -> "Trial":
        """The same data with some arguments changed, such as `horizon` or `covariates`."""
        return Trial(**{**self.arguments, **changes})

    def to_dict(self) -> dict[str, Any]:
        """What was read, without any subject's data."""
        return self.reading.to_dict()

    @cached_property
    def reading(self) -> Reading:
        facts = TrialFacts(
            horizon=self.horizon,
            n=Sizes(**self.n),
            arms=Arms(treatment=as_text(self.arguments["treatment"]), control=as_text(self.arguments["control"])),
            left_out=self._left_out,
            coarsening=tuple(overview.coarsening(self.cohort)),
            data_hash=self.cohort.digest(),
        )
        more = {"visits": tuple(overview.attendance(self.cohort)), "after_leaving": self._assumed}
        more["reasons"] = tuple(self.reasons.table(self.cohort)) if self.reasons else ()
        facts = facts.replace(**{name: rows for name, rows in more.items() if rows})
        layers = (DeclaredLayer(name=k.name, type=k.kind, better=k.better, margin=k.margin) for k in self.layers)
        return Reading(trial=facts, hierarchy=tuple(layers), remarks=self.remarks)

    def cohort_with(self, covariates: Sequence[str]) -> Cohort:
        """Other covariates in every layer, with the subjects in this trial's order."""
        layers = [dataclasses.replace(layer, covariates=None) for layer in self.layers]
        other = self.replace(covariates=covariates, layers=layers)
        return other.cohort.take(np.argsort(other.order)[self.order])

    def __repr__(self) -> str:
        names = " > ".join(layer.name for layer in self.layers)
        horizon = "no horizon" if self.horizon is None else f"horizon {self.horizon:g}"
        return f"<Trial: {self.n['treatment']} treated, {self.n['control']} controls; {names}; {horizon}>"

    def _repr_html_(self) -> str:
        return self.coarsening().to_html(index=False)

    def _read(self, people: Subjects, events: EventList | None) -> list[Recorded]:
        layers = with_shared_keys(self.layers, people)
        read: Callable[[Layer], Recorded] = partial(read_columns, subjects=people)
        if self.arguments["layout"] != "wide":
            read = (events or Adtte(people, layers)).read
        file = None if self.arguments["visits"] is None else VisitFile(self.arguments["visits"], people)
        if file and not any(isinstance(layer, Measured) and layer.paramcd for layer in layers):
            raise InputError("No layer reads the visits file. Give a score or a grade its `paramcd` and `visits`.")
        recorded = [read_measured(one, people, file) if isinstance(one, Measured) else read(one) for one in layers]
        if events is not None:
            events.note_unused_codes()
        return recorded

    def _outcome_columns(self, people: Subjects) -> set[str]:
        """The columns that are not known at baseline, under the data's own names."""
        names = [getattr(layer, key, None) for layer in self.layers for key in ("time", "status", "column", "exposure")]
        names += [self.arguments[key] for key in ("time", "status", "reason")]
        wide = (layer for layer in self.layers if isinstance(layer, Measured) and layer.paramcd is None)
        names += [str(visit) for layer in wide for visit in layer.visits or ()]
        names += OUTCOME_COLUMNS if self.arguments["layout"] == "adtte" else ()
        return {str(found) for name in names if name and (found := find_name(name, people.names)) is not None}

    def _assemble(
        self, hierarchy: Hierarchy, treated: Bools, stratum: Ints, reasons: Reasons | None
    ) -> tuple[Cohort, Ints]:
        """The cohort, and where each of its subjects stood in the data."""
        default = self.arguments["covariates"]
        terms = [tuple(default if layer.covariates is None else layer.covariates) for layer in hierarchy.endpoints]
        raw = {t: model_columns(hierarchy.subjects, t, self.arguments["arm"]) for t in dict.fromkeys(terms)}
        # Subjects go in an order set by their data, so that a seed's draws ignore the order of rows.
        keys = [a for r in hierarchy.recorded for a in (r.value, r.event, r.exposure) if a is not None]
        keys += [column for values, _, _ in raw.values() for column in values.T]
        keys += [column for r in hierarchy.recorded if r.history is not None for column in r.history.T]
        for series in (r.series for r in hierarchy.recorded if r.series):
            keys += [*series.values.T, *([] if series.baseline is None else [series.baseline])]
        keys += [reasons.each.astype(float)] if reasons else []
        order = np.lexsort([*reversed(keys), ~treated, stratum])
        covariates = {t: Covariates.standardise(x[order], names, by_arm) for t, (x, names, by_arm) in raw.items()}
        histories = tuple(hierarchy.history(e, order, covariates[t]) for e, t in enumerate(terms))
        sizes = np.column_stack([np.bincount(stratum[arm], minlength=stratum.max() + 1) for arm in (treated, ~treated)])
        if not sizes.min(axis=1).any():
            raise InputError("No stratum holds both arms, so no pair can form. Check `strata`.")
        pooling, layers = mantel_haenszel(sizes), tuple(hierarchy.rules())
        return Cohort(treated[order], stratum[order], pooling, hierarchy.horizon, histories, layers), order


def cohort_of(trial: Trial) -> Cohort:
    if not isinstance(trial, Trial):
        raise InputError(f"An analysis takes a Trial, not a {type(trial).__name__}. A plan gives one with `.trial()`.")
    return trial.cohort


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
