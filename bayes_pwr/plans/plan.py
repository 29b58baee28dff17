"""A plan file: an analysis written as data."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_pwr import limits
from bayes_pwr.errors import Caution, InputError, UnsupportedError, require_choice, require_whole
from bayes_pwr.io.head_count import require_few_subjects
from bayes_pwr.io.tables import read_table
from bayes_pwr.plans.plan_schema import PlanTable, QuantileTable, VariantTable
from bayes_pwr.results.intervals import require_level
from bayes_pwr.results.result import Result
from bayes_pwr.results.sensitivity import KINDS
from bayes_pwr.running import check_settings, taken_by
from bayes_pwr.schema import parse, read_toml
from bayes_pwr.sensitivity.other_hierarchies import other_hierarchies
from bayes_pwr.trial.cells import as_codes
from bayes_pwr.trial.frames import READING_NOTES
from bayes_pwr.trial.leaving import assuming
from bayes_pwr.trial.trial import Trial
from bayes_pwr.trial.visit_file import Visits
from bayes_pwr.working.base import WorkingModel
from bayes_pwr.working.families import FAMILIES, assign
from bayes_pwr.working.sampler import Sampling
from bayes_pwr.working.training import require_history_settings

if TYPE_CHECKING:
    from bayes_pwr.methods import Comparison
    from bayes_pwr.posterior.posterior import Posterior

# Users may have given these names to models of their own, which then come first.
_FREE_IN_0_1 = ("lognormal", "flexible")


def read_plan(path: str | Path, *, data: str | Path | None = None, models: Sequence[WorkingModel] = ()) -> "Plan":
    """Read and check a plan. `data` replaces its data file; `models` are custom models that it may name."""
    return Plan(Path(path), None if data is None else Path(data), models)


class Plan:
    """A checked plan, whose methods do what the commands do."""

    # The estimators are imported only when asked for, so that checking a plan stays quick.

    def __init__(self, path: Path, data: Path | None, models: Sequence[WorkingModel]) -> None:
        self._text, content = read_toml(path)
        self._table = table = parse(PlanTable, content, path.name)
        if data is None and table.data.path is None:
            raise InputError(f"{path.name} names no data file. Set data.path, or pass --data.")
        self._files = {"data": data or path.parent / _portable(table.data.path or "")}
        if table.data.subjects is not None:
            self._files["subjects"] = path.parent / _portable(table.data.subjects)
        if table.data.visits is not None:
            self._files["visits"] = path.parent / _portable(table.data.visits.path)
        for model in models:
            if model.name in FAMILIES and model.name not in _FREE_IN_0_1:
                raise InputError(f"A custom model cannot be called '{model.name}'. Rename it.")
        self._families = FAMILIES | {model.name: model for model in models}
        self._layers = [layer.layer() for layer in table.layers]
        # A key goes to `Trial` or to the method, whichever has an argument of its name.
        self._keys: dict[str, Any] = {
            **dict(table), **dict(table.data), **table.sampling.model_dump(exclude_none=True), **dict(table.arms),
            "arm": table.arms.column, "layers": self._layers,
            "horizon": dict(table.horizon) if isinstance(table.horizon, QuantileTable) else table.horizon,
            "after_leaving": [entry.rule() for entry in table.after_leaving],
            "prior": table.prior and table.prior.win_ratio.prior(),
            "success": table.success and table.success.rule(),
        }  # fmt: skip
        self._trial: Trial | None = None
        self._hashes: dict[str, str] = {}

    def trial(self) -> Trial:
        """Read the data, and check them and the plan against each other."""
        if self._table.unsettled:
            raise InputError(self._open_questions())
        return self._read()

    def check(self) -> dict[str, Any]:
        """What the plan reads, as `bayes-pwr check --json` prints it. It also reads a draft, with a warning."""
        sampling = Sampling(**taken_by(Sampling, self._keys))
        check_settings(self._table.seed, None)
        require_level(self._table.level)
        require_whole("permutations", self._table.permutations, 0, limits.PERMUTATIONS)
        try:
            trial = self._read()
        except InputError as error:
            raise InputError(f"{error} {self._open_questions()}".strip()) from error
        sampling.require_room(trial.cohort)
        draft = [Caution("draft_plan", self._open_questions())] if self._table.unsettled else []
        remarks = trial.reading.remarks.without("possibly_dead") if self._table.history else trial.reading.remarks
        return trial.reading.replace(remarks=remarks.plus(draft)).to_dict() | trial.description.to_dict()

    def _open_questions(self) -> str:
        if not self._table.unsettled:
            return ""
        questions = " ".join(f"({k}) {question}" for k, question in enumerate(self._table.unsettled, 1))
        draft = "The plan is a draft, and will not run until these are settled and deleted from `unsettled`"
        return f"{draft}: {questions}"

    def _read(self) -> Trial:
        if self._trial is None:
            table, data = self._table, self._table.data
            id_ = data.id or ("USUBJID" if data.layout == "adtte" else None)
            labels = *as_codes(table.arms.treatment), *as_codes(table.arms.control)
            roster = self._files.get("subjects", self._files["data"])
            if not data.where:
                require_few_subjects(roster, data.encoding, table.arms.column, labels, id_, data.population)
            reading = data.model_dump(include={"encoding", "decimal", "missing"}, exclude_none=True)
            sheets = {"data": data.table, "subjects": data.subjects_table}
            sheets["visits"] = data.visits.table if data.visits else None
            frames = {role: read_table(file, table=sheets[role], **reading) for role, file in self._files.items()}
            for role, file in self._files.items():
                with file.open("rb") as stream:
                    self._hashes[role] = hashlib.file_digest(stream, "sha256").hexdigest()
            try:
                visits = data.visits and Visits(frames["visits"], **taken_by(Visits, dict(data.visits)))
                joined = {"subjects": frames.get("subjects"), "visits": visits}
                trial = Trial(frames["data"], **taken_by(Trial, self._keys | joined))
            except InputError as error:
                # How the file was read may be the real cause.
                notes = [note for frame in frames.values() for note in frame.attrs[READING_NOTES]]
                raise InputError(" ".join([str(error), *notes])) from error
            assign(trial.cohort, self._models(trial, None))
            require_history_settings(table.fit_on, table.history)
            self._sensitivity_arguments(trial)
            self._trial = trial
        return self._trial

    def analyze(
        self,
        *,
        method: str = "bayes",
        model: str | None = None,
        interval: str | None = None,
        bootstrap: int | None = None,
        permutations: int | None = None,
        level: float | None = None,
        seed: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Result:
        """Run the plan. `model` replaces the family of every layer that it suits. `interval` is the plug-in's."""
        from bayes_pwr.frequentist.plugin import INTERVALS
        from bayes_pwr.methods import METHODS

        require_choice("method", method, list(METHODS))
        trial, run, unused = self.trial(), METHODS[method].run, []
        given = self._options(progress, bootstrap=bootstrap, permutations=permutations, level=level, seed=seed)
        options = taken_by(run, given | {"model": model, "workers": workers})
        if given["permutations"] and "permutations" not in options:
            unused.append("`permutations`, which are the classical method's")
        if "model" in options:
            options["model"] = self._models(trial, model)
            unused += [
                f"the prior on {key} in layer '{table.name}', which its model lacks"
                for table in self._table.layers
                for key in sorted(table.prior.model_fields_set)
                if table.name in options["model"] and not getattr(options["model"][table.name], key, None)
            ]
        elif model is not None:
            unused.append(f"the {model} model")
        if interval is not None:
            require_choice("interval", interval, INTERVALS)
            options |= taken_by(run, {"interval": interval})
            unused += [] if "interval" in options else ["`interval`, which is the plug-in's"]
        if bootstrap and ("bootstrap" not in options or options.get("interval") == "analytic"):
            unused.append("the bootstrap")
        stated = self._table.model_fields_set - set(options)
        unused += [f"the plan's {key}" for key in ("prior", "success", "estimand", "history") if key in stated]
        notes = [f"The {method} method does not use {what}." for what in unused]
        files = {role: {"name": file.name, "sha256": self._hashes[role]} for role, file in self._files.items()}
        plan = {"text": self._text, "files": files, "model": model, "unused": unused}
        return run(trial, **options).adding(notes, plan=plan)

    def compare(
        self,
        *,
        model: str | None = None,
        bootstrap: int | None = None,
        level: float | None = None,
        seed: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> "Comparison":
        """Every method, side by side."""
        from bayes_pwr.methods import compare
        from bayes_pwr.posterior.bayes import fit

        trial, options = (
            self.trial(),
            self._options(progress, bootstrap=bootstrap, level=level, seed=seed, workers=workers),
        )
        return compare(trial, model=self._models(trial, model), **taken_by(fit, options) | taken_by(compare, options))

    def sensitivity(self, posterior: "Posterior", only: Sequence[str] = ()) -> "Posterior":
        """The posterior with the plan's sensitivity analyses in its `sensitivity`.

        By default all are run that the trial allows, and the notes name the others.
        """
        from bayes_pwr.sensitivity import coarsening, hierarchy, horizon, leaving, models, predictive, priors, variants

        for name in only:
            require_choice("A sensitivity analysis", name, KINDS)
        arguments = self._sensitivity_arguments(self.trial()) | dict(self._table.sensitivity.coarsening)
        if self._table.sensitivity.models is None and any(layer.cuts for layer in self._table.layers):
            _, analysis = posterior.source()
            planned = {"model": self._models(self.trial(), "piecewise", VariantTable(name=""))}
            arguments["variants"] = variants.default_variants(analysis)
            if any(model not in analysis.settings.models for model in planned["model"].values()):
                arguments["variants"]["piecewise, the plan's cuts"] = planned
        functions: dict[str, Callable[..., Any]] = {
            "models": models.vary_models, "predictive": predictive.predictive_check, "priors": priors.vary_prior,
            "coarsening": coarsening.vary_coarsening, "leaving": leaving.vary_leaving, "horizon": horizon.vary_horizon,
            "hierarchy": hierarchy.vary_hierarchy,
        }  # fmt: skip
        analyses, skipped = [], []
        for name in only or KINDS:
            try:
                analyses.append(functions[name](posterior, **taken_by(functions[name], arguments)))
            except UnsupportedError as error:
                if only:
                    raise
                skipped.append(f"No '{name}' sensitivity analysis. {error}")
        return posterior.adding(skipped, analyses)

    def _options(self, progress: bool, **flags: float | None) -> dict[str, Any]:
        return self._keys | {"progress": progress} | {name: value for name, value in flags.items() if value is not None}

    def _models(self, trial: Trial, instead: str | None, variant: VariantTable | None = None) -> dict[str, Any]:
        if instead is not None:
            require_choice("model", instead, list(self._families))
        only = variant and variant.layer
        if only is not None:
            require_choice("A variant's layer", only, [layer.name for layer in self._layers])
        models: dict[str, WorkingModel] = {}
        for table, rule in zip(self._table.layers, trial.cohort.layers, strict=True):
            own = table.working_model(self._families)
            if trial.cohort.histories[rule.endpoint].name != table.name:
                models |= {table.name: own} if table.sets_model and instead is None else {}
            elif instead is not None and only in (None, table.name) and table.type in self._families[instead].kinds:
                cuts = {} if variant is None or variant.cuts is None else {"cuts": variant.cuts, "model": instead}
                models[table.name] = table.model_copy(update=cuts).working_model(self._families, instead)
            elif variant is None:
                models[table.name] = own
        return models

    def _sensitivity_arguments(self, trial: Trial) -> dict[str, Any]:
        table = self._table.sensitivity
        for named in (table.models, table.priors, table.leaving):
            if named and len({entry.name for entry in named}) < len(named):
                raise InputError("Two sensitivity entries have one name. Give each its own.")
        variants = table.models and {entry.name: self._variant(trial, entry) for entry in table.models}
        priors = table.priors and {entry.name: entry.prior() for entry in table.priors}
        historical = table.historical and table.historical.prior()
        assumptions = table.leaving and {one.name: [e.rule() for e in one.after_leaving] for one in table.leaving}
        for rules in (assumptions or {}).values():
            assuming(trial.cohort, trial.reasons, rules)
        arguments = {"variants": variants, "priors": priors, "historical": historical, "assumptions": assumptions}
        if table.hierarchy.model_fields_set:
            other_hierarchies(trial, **dict(table.hierarchy))
        return arguments | {"horizons": table.horizons} | dict(table.hierarchy)

    def _variant(self, trial: Trial, variant: VariantTable) -> dict[str, Any]:
        changes = variant.model_dump(include={"covariates", "fit_on", "history"}, exclude_none=True)
        family = variant.model or ("piecewise" if variant.cuts is not None else None)
        if variant.cuts is not None and family not in ("piecewise", "flexible"):
            raise InputError(f"Variant '{variant.name}' has cuts, which only the piecewise and flexible models take.")
        if variant.layer is not None and (family is None or changes):
            raise InputError(f"Variant '{variant.name}': `layer` goes with `model` or `cuts` only.")
        if family is not None:
            changes["model"] = self._models(trial, family, variant)
            if not changes["model"]:
                raise InputError(f"Variant '{variant.name}': the {family} model suits none of its layers.")
        return changes


def _portable(path: str) -> Path:
    """A plan written on Windows runs elsewhere."""
    return Path(path.replace("\\", "/")).expanduser()
