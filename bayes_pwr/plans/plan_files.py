"""The files that a plan names, read into its trial."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_pwr.columns.cells import as_codes
from bayes_pwr.columns.frames import READING_NOTES
from bayes_pwr.errors import InputError
from bayes_pwr.files import portable
from bayes_pwr.io.head_count import require_few_subjects
from bayes_pwr.io.tables import read_table
from bayes_pwr.plans.plan_schema import PlanTable
from bayes_pwr.running import taken_by
from bayes_pwr.trial.specification.external import External
from bayes_pwr.trial.specification.visits import Visits
from bayes_pwr.trial.trial import Trial


class PlanFiles:
    """Reads the data files that a plan names, and records which were used."""

    def __init__(self, table: PlanTable, folder: Path, instead: Path | None) -> None:
        """`instead` replaces the data file."""
        self._table = table
        data = table.data
        external = table.external
        named = {"data": (data.path or "", data.table), "subjects": (data.subjects, data.subjects_table)}
        if data.visits:
            named["visits"] = data.visits.path, data.visits.table
        if external:
            if external.visits and not data.visits:
                raise InputError("[external] has `visits`, but the trial has no [data.visits] to read them by.")
            named["external"] = external.path, external.table
            named["external subjects"] = external.subjects, external.subjects_table
            named["external visits"] = external.visits, external.visits_table
        self._paths = {role: folder / portable(path) for role, (path, _) in named.items() if path is not None}
        self._paths |= {"data": instead} if instead else {}
        self._sheets = {role: sheet for role, (_, sheet) in named.items()}
        self.used: dict[str, dict[str, str]] = {}

    def trial(self, keys: Mapping[str, Any]) -> Trial:
        """`keys` are the plan's, of which `Trial` takes its own."""
        data = self._table.data
        arms = self._table.arms
        external = self._table.external
        if not data.where:
            id_ = data.id or ("USUBJID" if data.layout == "adtte" else None)
            # One part of an id has no more values than the whole.
            id_ = id_[-1] if isinstance(id_, list) else id_
            roster = self._paths.get("subjects", self._paths["data"])
            labels = as_codes(arms.treatment) + as_codes(arms.control)
            require_few_subjects(roster, data.encoding, arms.column, labels, id_, data.population)
        frames = {role: self._read(role) for role in self._paths}
        try:
            visits = data.visits and Visits(frames["visits"], **taken_by(Visits, dict(data.visits)))
            joined: dict[str, Any] = {"subjects": frames.get("subjects"), "visits": visits}
            if external:
                theirs = replace(visits, frame=frames["external visits"]) if visits and external.visits else None
                tables = {"subjects": frames.get("external subjects"), "visits": theirs}
                joined["external"] = External(frames["external"], **taken_by(External, dict(external) | tables))
            return Trial(frames["data"], **taken_by(Trial, {**keys, **joined}))
        except InputError as error:
            # How the file was read may be the real cause.
            notes = [note for frame in frames.values() for note in frame.attrs[READING_NOTES]]
            raise InputError(" ".join([str(error), *notes])) from error

    def _read(self, role: str) -> pd.DataFrame:
        path = self._paths[role]
        source = self._table.external if role.startswith("external") else self._table.data
        assert source is not None
        options = source.model_dump(include={"encoding", "decimal", "missing"}, exclude_none=True)
        frame = read_table(path, table=self._sheets[role], **options)
        with path.open("rb") as stream:
            self.used[role] = {"name": path.name, "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}
        return frame
