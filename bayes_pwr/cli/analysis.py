"""The commands that analyse a trial."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bayes_pwr.cli.options import (
    Bootstrap,
    Data,
    Json,
    Model,
    ModelFile,
    Out,
    Overwrite,
    PlanFile,
    Quiet,
    Seed,
    Workers,
)

if TYPE_CHECKING:
    from bayes_pwr.inference.result import Result
    from bayes_pwr.io.plan import Plan


def analyze(
    plan: PlanFile,
    data: Data = None,
    method: Annotated[str, Option(metavar="NAME", help="bayes, plugin, classical, ipcw or imputation.")] = "bayes",
    model: Model = None,
    model_file: ModelFile = None,
    bootstrap: Bootstrap = None,
    seed: Seed = None,
    workers: Workers = None,
    json: Json = False,
    out: Out = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the win ratio. --out writes an HTML report, JSON, CSV tables and the draws."""
    _require_free(out, overwrite)
    result = open_plan(plan, data, model_file).analyze(
        method=method, model=model, bootstrap=bootstrap, seed=seed, workers=workers, progress=not quiet
    )
    _deliver(result, json, out, overwrite)


def sensitivity(
    plan: PlanFile,
    only: Annotated[
        str,
        Option(
            metavar="NAMES",
            help="Some of models, predictive, priors, coarsening, horizon, with commas. Default: all.",
        ),
    ] = "",
    data: Data = None,
    model: Model = None,
    model_file: ModelFile = None,
    seed: Seed = None,
    workers: Workers = None,
    json: Json = False,
    out: Out = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """The posterior, and how it moves with the models, the prior, the unseen outcomes and the horizon."""
    from bayes_pwr.errors import require_choice
    from bayes_pwr.inference.posterior import Posterior
    from bayes_pwr.io.plan import ANALYSES

    names = [name.strip() for name in only.split(",") if name.strip()]
    for name in names:
        require_choice("--only", name, ANALYSES)
    _require_free(out, overwrite)
    opened = open_plan(plan, data, model_file)
    posterior = opened.analyze(model=model, seed=seed, workers=workers, progress=not quiet)
    assert isinstance(posterior, Posterior)
    _deliver(opened.sensitivity(posterior, names), json, out, overwrite)


def compare(
    plan: PlanFile,
    data: Data = None,
    model: Model = None,
    model_file: ModelFile = None,
    bootstrap: Bootstrap = None,
    seed: Seed = None,
    workers: Workers = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """The posterior, plug-in, classical, IPCW and imputation results, side by side."""
    from bayes_pwr.report import blocks, terminal

    comparison = open_plan(plan, data, model_file).compare(
        model=model, bootstrap=bootstrap, seed=seed, workers=workers, progress=not quiet
    )
    if json:
        terminal.print_json(comparison.to_dict())
    else:
        terminal.say(blocks.headline(comparison["classical"].to_dict()))
        terminal.show(blocks.of_comparison(comparison))
        terminal.show_notes(dict.fromkeys(note for result in comparison.values() for note in result.notes))
    terminal.warn(comparison.warnings)


def open_plan(plan: Path, data: Path | None, model_file: Path | None) -> "Plan":
    from bayes_pwr.io.model_file import load_models
    from bayes_pwr.io.plan import read_plan

    return read_plan(plan, data=data, models=load_models(model_file) if model_file else ())


def _require_free(out: Path | None, overwrite: bool) -> None:
    """Before the analysis, so that nobody waits for a result that cannot be written."""
    if out is not None:
        from bayes_pwr.files import require_free
        from bayes_pwr.report.folder import NAMES

        require_free(out, NAMES, overwrite)


def _deliver(result: "Result", json: bool, out: Path | None, overwrite: bool) -> None:
    from bayes_pwr.report import terminal

    # Printed first and saved regardless, so that a full disk or a closed pipe loses only one of the two.
    try:
        if json:
            terminal.print_json(result.to_dict())
        else:
            terminal.show_result(result)
        terminal.warn([*result.warnings, *(w for analysis in result.sensitivity.values() for w in analysis.warnings)])
    finally:
        if out is not None:
            from bayes_pwr.report.folder import save

            terminal.inform(f"Wrote {save(result, out, overwrite=overwrite)}")
