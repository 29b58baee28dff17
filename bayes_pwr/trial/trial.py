"""The validated, immutable trial."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from immutabledict import immutabledict

from bayes_pwr import limits
from bayes_pwr.arrays import Bools, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.covariates import Covariates
from bayes_pwr.cohort.fingerprints import fingerprints
from bayes_pwr.cohort.weighing import Weighing
from bayes_pwr.errors import InputError, quoted, require_choice, require_number
from bayes_pwr.pairs.statistics import POOLINGS
from bayes_pwr.records import Remarked, Remarks, strict
from bayes_pwr.trial import adjustment, overview, weighing
from bayes_pwr.trial.by_arm import ByArm
from bayes_pwr.trial.calendar import Calendar, Moment, at_cutoff, keep_entered
from bayes_pwr.trial.cells import as_codes, as_text
from bayes_pwr.trial.description import Description
from bayes_pwr.trial.external import PLACE, External, read_external, remarks_of
from bayes_pwr.trial.first_day import counted_as_in_adtte, question_first_day
from bayes_pwr.trial.formula import model_columns
from bayes_pwr.trial.frames import own_copy, reading_notes
from bayes_pwr.trial.hierarchy import Hierarchy, Horizon
from bayes_pwr.trial.ids import checked_id
from bayes_pwr.trial.layers import Code, Codes, Layer, as_names, one_or_more
from bayes_pwr.trial.layouts import Records, outcome_columns, read_records, require_layout
from bayes_pwr.trial.leaving import AfterLeaving, Reasons, assuming, checked_rules
from bayes_pwr.trial.overview import Arms, Borrowed, DeclaredLayer, LeftOut, Reading, Sizes, TrialFacts
from bayes_pwr.trial.pooled import pooled
from bayes_pwr.trial.remarks import remarks_on
from bayes_pwr.trial.selection import keep_arms, selected
from bayes_pwr.trial.subgroups import DEFAULT_HETEROGENEITY, read_subgroups
from bayes_pwr.trial.value_labels import as_the_plan_names_them
from bayes_pwr.trial.visit_file import Visits
from bayes_pwr.trial.where import Where, checked_where

_LONGEST_UNIT = 30


class Trial(Remarked):
    """Two arms of a trial and their hierarchy of outcomes. Checked on creation; never changes.

    Args:
        frame: The data, as a pandas or Polars frame. It is copied, never altered.
        arm, treatment, control: The arm column and its two values; a list pools arms. Others are left out and counted.
        layers: The hierarchy, most important first.
        horizon: A time, or `{"quantile": q}` of first-layer follow-up.
        covariates: Formula terms for the working models.
        strata: Columns within whose levels pairs form.
        layout: "wide" (a row per subject), "events" (a row per event), "long" (a row per subject and parameter),
            "adtte" (the same, in CDISC's names) or "hce" (a row per subject, with their worst outcome).
        id, time, status, parameter, value: The subject column, and those that the layout needs. `id` may list
            several columns, such as a site and a number within it.
        follow_up: The column where follow-up ends, or one time for all. An event that did not happen needs no record.
        where: Keeps the rows that have a given value, or one of a list, in each of its columns.
        time_unit: A word for sentences and axes, such as "days". It converts nothing.
        subjects: A table with a row per subject, such as ADSL, joined on `id`.
        population: A Y/N column; only subjects with Y are analysed.
        origin: The column of start dates, when times are given as dates. Times are then in days.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        visits: A table of scores with a row per subject, parameter and visit.
        reason: The column that says why a subject left; empty if they did not.
        administrative: Its values that are no withdrawal. By default, words such as "completed" and "end of study".
        after_leaving: What is assumed of unseen outcomes, where they are not taken to be ignorable.
        adjust: Formula terms whose chance imbalance between the arms is removed. The estimand stays marginal.
        subgroups: Columns, each of whose values is also analysed on its own.
        subgroup_heterogeneity: The scale of the half-normal prior on the SD of subgroups' log win ratios.
        pooling: Strata weigh by "mantel_haenszel", by their "pairs", or "equal".
        weights: A column of known weights. A pair weighs the product of its subjects'.
        matched: A column of matched sets. Pairs form within them, and they are the unit of every interval.
        cluster: A column of clusters, which are then the unit of every interval.
        entry: The column of the dates on which subjects joined, or of times in the trial's unit. By default, `origin`.
        cutoff: A date, or a time like `entry`'s. Whoever joined later, and all that happened later, is left out.
        external: Control patients from outside the trial.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        arm: str,
        treatment: Codes,
        control: Codes,
        layers: Sequence[Layer],
        horizon: Horizon = None,
        covariates: Sequence[str] = (),
        strata: Sequence[str] = (),
        layout: str = "wide",
        id: str | Sequence[str] | None = None,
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
        parameter: str | None = None,
        value: str | None = None,
        follow_up: str | float | None = None,
        where: Where | None = None,
        time_unit: str | None = None,
        adjust: Sequence[str] = (),
        subgroups: Sequence[str] = (),
        subgroup_heterogeneity: float = DEFAULT_HETEROGENEITY,
        pooling: str = POOLINGS[0],
        weights: str | None = None,
        matched: str | None = None,
        cluster: str | None = None,
        entry: str | None = None,
        cutoff: Moment | None = None,
        external: External | None = None,
    ) -> None:
        frame, subjects = own_copy(frame), None if subjects is None else own_copy(subjects)
        layers, covariates, strata = _checked(layers), as_names(covariates), as_names(strata)
        treatment, control = one_or_more("`treatment`", treatment), one_or_more("`control`", control)
        if time_unit is not None and not (isinstance(time_unit, str) and 0 < len(time_unit.strip()) <= _LONGEST_UNIT):
            raise InputError(f'`time_unit` must be a word such as "days", not {time_unit!r}.')
        if date_order is not None:
            require_choice("date_order", date_order, ("dmy", "mdy"))
        if reason is None and administrative is not None:
            raise InputError("`administrative` lists values of the `reason` column. Name that column.")
        administrative = None if administrative is None else as_codes(administrative)
        self.arguments: Mapping[str, Any] = immutabledict({
            "frame": frame, "arm": arm, "treatment": treatment, "control": control, "layers": layers,
            "horizon": dict(horizon) if isinstance(horizon, Mapping) else horizon,
            "covariates": covariates, "strata": strata, "layout": layout, "id": checked_id(id), "time": time,
            "status": status, "subjects": subjects, "population": population, "origin": origin,
            "date_order": date_order, "visits": visits, "reason": reason, "administrative": administrative,
            "after_leaving": checked_rules(after_leaving), "parameter": parameter, "value": value,
            "follow_up": follow_up, "where": checked_where(where), "time_unit": time_unit,
            "adjust": as_names(adjust), "subgroups": as_names(subgroups), "pooling": pooling, "weights": weights,
            "subgroup_heterogeneity": subgroup_heterogeneity, "matched": matched, "cluster": cluster,
            "entry": entry, "cutoff": cutoff, "external": external,
        })  # fmt: skip
        require_number("`subgroup_heterogeneity`", subgroup_heterogeneity, above=0)
        weighing.require_compatible(self.arguments)
        require_layout(self.arguments)
        self._alone = None if external is None else self.replace(external=None)
        if self._alone:
            self._alone.remarks = self._alone.remarks.plus(["Only the posterior uses the external controls."])
        self._read()

    def _read(self) -> None:
        arguments, external = self.arguments, self.arguments["external"]
        records, treated, calendar = _read_randomised(arguments)
        outside, horizon = None if external is None else read_external(arguments), arguments["horizon"]
        self._borrowed = outside and Borrowed(subjects=len(outside.subjects), discount=external.discount)
        added = len(outside.subjects) if outside and external.discount else 0
        if outside and added:
            records, horizon = pooled(records, outside, (arguments["arm"], arguments["reason"])), self.alone.horizon
            treated = np.pad(treated, (0, added))
            if calendar:
                calendar = dataclasses.replace(calendar, entry=np.r_[calendar.entry, np.full(added, -np.inf)])
        people = records.subjects
        stratum, self.stratum_names = people.strata(arguments["strata"])
        if foreign := sorted(set(self.stratum_names) - set(self.alone.stratum_names)):
            raise InputError(f"{PLACE}: no randomised subject is in {quoted(foreign)}. Leave those out by `where`.")
        stratum, of_subjects = weighing.read(people, arguments, treated, stratum)
        if added:
            marked = np.arange(len(people)) >= len(people) - added
            of_subjects = dataclasses.replace(of_subjects, external=marked, discount=float(external.discount))
        terms = adjustment.read(people, arguments)
        by_subgroup = [] if added else read_subgroups(people, arguments, stratum)
        hierarchy, reason = records.hierarchy(horizon), arguments["reason"]
        reasons = None if reason is None else Reasons.read(people.column(reason), arguments["administrative"])
        last_keys = [*of_subjects.arrays.values(), *terms.values.T, *(one.level for one in by_subgroup)]
        last_keys += [calendar.entry] if calendar else []
        cohort, self.order = self._assemble(hierarchy, treated, stratum, reasons, of_subjects, last_keys)
        self.reasons, self.calendar = reasons and reasons.take(self.order), calendar and calendar.take(self.order)
        if self.calendar and self.calendar.cutoff is not None:
            question_first_day(cohort, self.calendar, people, arguments["layout"])
            cohort, self.reasons = at_cutoff(cohort, self.reasons, self.calendar, people, self.order)
        cohort, adjusted_for = adjustment.applied(cohort, terms.values[self.order], terms.names, people)
        self._weighing = weighing.facts(cohort, arguments) | {"adjust": adjusted_for}
        self.subgroups = tuple(one._replace(level=one.level[self.order]) for one in by_subgroup)
        self.cohort, self._assumed = assuming(cohort, self.reasons, arguments["after_leaving"])
        if self.cohort.afterwards and reasons is None:
            words = "`after_leaving` applies to everybody with an unseen outcome, also at the end of the study."
            people.warn("no_reasons", f"With no `reason` column, {words} Name one to confine it to withdrawals.")
        self.subject_ids, self._left_out = people.index[self.order], LeftOut(**people.left_out)
        self._level_names = [dict(zip(one.levels, one.level_names, strict=False)) for one in hierarchy.recorded]
        self._describe = partial(Description.of, self.cohort, people.index, self.order, people.disagreements)
        of_files = [*reading_notes(arguments), *people.notes, *people.warnings]
        of_files += remarks_of(outside.subjects) if outside else []
        of_cohort = [*remarks_on(self.cohort, self.stratum_names), *weighing.remarks_on(cohort, people, self.order)]
        self.remarks = Remarks.of([*of_files, *of_cohort])

    @property
    def alone(self) -> "Trial":
        """Without its external controls."""
        return self._alone or self

    @property
    def horizon(self) -> float | None:
        return self.cohort.horizon if np.isfinite(self.cohort.horizon) else None

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.arguments["layers"]

    @property
    def n(self) -> dict[str, int]:
        treatment, control = self.alone.cohort.sizes.sum(axis=0)
        return {"treatment": int(treatment), "control": int(control)}

    def coarsening(self) -> pd.DataFrame:
        """Subjects per layer and arm: observed, event-free, ended by a terminal event, censored, missing."""
        return pd.DataFrame(strict(self.reading.trial.coarsening))

    def overview(self) -> dict[str, pd.DataFrame]:
        """What shows a misreading: "follow_up" and events by arm, the range of "scores", and "disagreements"."""
        return {name: pd.DataFrame(rows) for name, rows in self.description.to_dict().items()}

    @cached_property
    def description(self) -> Description:
        return self._describe()

    def replace(self, **changes: Any) -> "Trial":
        """The same data with some arguments changed, such as `horizon` or `covariates`."""
        return Trial(**{**self.arguments, **changes})

    def at_discount(self, discount: float) -> "Trial":
        external = self.arguments["external"]
        same = discount == external.discount
        return self if same else self.replace(external=dataclasses.replace(external, discount=discount))

    def to_dict(self) -> dict[str, Any]:
        """What was read, without any subject's data."""
        return self.reading.to_dict()

    @cached_property
    def reading(self) -> Reading:
        if self.alone is not self:
            facts = self.alone.reading.trial.replace(external=self._borrowed, data_hash=self.cohort.digest())
            external = {"external": fingerprints(self.cohort, ~self.cohort.randomised)}
            facts = facts.replace(fingerprints={**facts.fingerprints, **external})
            return self.alone.reading.replace(trial=facts, remarks=self.remarks)
        facts = TrialFacts(
            horizon=self.horizon,
            n=Sizes(**self.n),
            arms=Arms(treatment=_label(self.arguments["treatment"]), control=_label(self.arguments["control"])),
            left_out=self._left_out,
            coarsening=tuple(overview.coarsening(self.cohort)),
            data_hash=self.cohort.digest(),
            fingerprints={
                "treatment": fingerprints(self.cohort, self.cohort.treated),
                "control": fingerprints(self.cohort, ~self.cohort.treated),
            },
        )
        more: dict[str, Any] = {"visits": tuple(overview.attendance(self.cohort)), "after_leaving": self._assumed}
        more["reasons"] = tuple(self.reasons.table(self.cohort)) if self.reasons else ()
        more |= {"time_unit": self.arguments["time_unit"], **self._weighing}
        if self.calendar and self.calendar.cutoff is not None:
            more["cutoff"] = self.calendar.in_words(self.calendar.cutoff)
        facts = facts.replace(**{name: rows for name, rows in more.items() if rows})
        return Reading(trial=facts, hierarchy=tuple(map(DeclaredLayer.of, self.layers)), remarks=self.remarks)

    @cached_property
    def by_arm(self) -> ByArm:
        return ByArm.of(self.cohort, self._level_names)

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

    def _assemble(
        self, hierarchy: Hierarchy, treated: Bools, stratum: Ints, reasons: Reasons | None, of_subjects: Weighing,
        last_keys: Sequence[np.ndarray],
    ) -> tuple[Cohort, Ints]:  # fmt: skip
        """The cohort, and where each of its subjects stood in the data. `last_keys` order those who are else alike."""
        default = self.arguments["covariates"]
        terms = [tuple(default if layer.covariates is None else layer.covariates) for layer in hierarchy.endpoints]
        raw = {t: model_columns(hierarchy.subjects, t, self.arguments["arm"]) for t in dict.fromkeys(terms)}
        # Subjects go in an order set by their data, so that a seed's draws ignore the order of rows.
        keys = [
            a
            for r in hierarchy.recorded
            for a in (r.value, r.event, r.exposure, r.last_free, r.actual)
            if a is not None
        ]
        keys += [column for values, _, _ in raw.values() for column in values.T]
        keys += [r.history.ranks().astype(float) for r in hierarchy.recorded if r.history is not None]
        for series in (r.series for r in hierarchy.recorded if r.series):
            keys += [*series.values.T, *([] if series.baseline is None else [series.baseline])]
            keys += [] if series.actual is None else list(series.actual.T)
        keys += [reasons.each.astype(float)] if reasons else []
        order = np.lexsort([*reversed([*keys, *last_keys]), ~treated, stratum])
        covariates = {t: Covariates.standardise(x[order], names, by_arm) for t, (x, names, by_arm) in raw.items()}
        histories = tuple(hierarchy.history(e, order, covariates[t]) for e, t in enumerate(terms))
        sizes = np.column_stack([np.bincount(stratum[arm], minlength=stratum.max() + 1) for arm in (treated, ~treated)])
        if not sizes.min(axis=1).any():
            raise InputError("No stratum holds both arms, so no pair can form. Check `strata`.")
        treated, stratum, of_subjects = treated[order], stratum[order], of_subjects.take(order)
        pooling, layers = of_subjects.of_strata(treated, stratum), tuple(hierarchy.rules())
        cohort = Cohort(treated, stratum, pooling, hierarchy.horizon, histories, layers)
        return dataclasses.replace(cohort, weighing=of_subjects, time_unit=self.arguments["time_unit"]), order


def randomised(trial: Trial) -> Trial:
    """For the methods that do not borrow."""
    cohort_of(trial)
    return trial.alone


def cohort_of(trial: Trial) -> Cohort:
    if not isinstance(trial, Trial):
        raise InputError(f"An analysis takes a Trial, not a {type(trial).__name__}. A plan gives one with `.trial()`.")
    return trial.cohort


def _read_randomised(arguments: Mapping[str, Any]) -> tuple[Records, Bools, Calendar | None]:
    given, calendar = as_the_plan_names_them(arguments), None
    people = selected(given)
    treated = keep_arms(people, given["arm"], given["treatment"], given["control"])
    people.outcome_columns = outcome_columns(arguments, people)
    if given["entry"] is not None or given["cutoff"] is not None:
        if (entry := given["entry"] or given["origin"]) is None:
            raise InputError("A `cutoff` needs to know when each subject joined. Name that column as `entry`.")
        if isinstance(given["horizon"], Mapping):
            raise InputError("A horizon at a quantile of follow-up would move with the `cutoff`. Give a number.")
        calendar = Calendar.read(people, entry, given["cutoff"])
        inside = keep_entered(people, calendar, treated)
        treated, calendar = treated[inside], calendar.take(inside)
        if given["layout"] == "adtte":
            calendar = counted_as_in_adtte(calendar, people)
        if calendar.cutoff is not None:
            people.on_study = calendar.cutoff - calendar.entry
    return read_records(given, people), treated, calendar


def _label(arm: Codes) -> str:
    return " + ".join(map(as_text, arm)) if isinstance(arm, tuple) else as_text(arm)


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
