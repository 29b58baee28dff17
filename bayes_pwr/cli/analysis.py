"""The commands that analyse a trial."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import bayes_pwr as bp
from bayes_pwr.cli import options
from bayes_pwr.cli.options import flag
from bayes_pwr.errors import require_choice
from bayes_pwr.files import require_free

if TYPE_CHECKING:
    from bayes_pwr.plans.plan import Plan


def analyze(
    plan: options.PlanFile,
    data: options.Data = None,
    method: Annotated[str, flag("NAME", "Such as plugin, classical, ipcw or imputation.")] = "bayes",
    model: options.Model = None,
    model_file: options.ModelFile = None,
    interval: Annotated[
        str | None, flag("KIND", "The plug-in's: bootstrap, or analytic for time layers. Default: bootstrap.")
    ] = None,
    bootstrap: options.Bootstrap = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate the win ratio. --out writes an HTML report, JSON, CSV tables and the draws."""
    _require_free(out, overwrite)
    run = partial(open_plan(plan, data, model_file).analyze, method=method, model=model)
    result = run(interval=interval, bootstrap=bootstrap, seed=seed, workers=workers, progress=not quiet)
    _deliver(result, json, out, overwrite)


def sensitivity(
    plan: options.PlanFile,
    only: Annotated[
        str, flag("NAMES", "Some of models, predictive, priors, coarsening, leaving, horizon, with commas.")
    ] = "",
    data: options.Data = None,
    model: options.Model = None,
    model_file: options.ModelFile = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """The posterior, and how it moves with the models, the prior, the unseen outcomes and the horizon."""
    from bayes_pwr.results.sensitivity import KINDS

    names = [name.strip() for name in only.split(",") if name.strip()]
    for name in names:
        require_choice("--only", name, KINDS)
    _require_free(out, overwrite)
    opened = open_plan(plan, data, model_file)
    posterior = opened.analyze(model=model, seed=seed, workers=workers, progress=not quiet)
    assert isinstance(posterior, bp.Posterior)
    _deliver(opened.sensitivity(posterior, names), json, out, overwrite)


def compare(
    plan: options.PlanFile,
    data: options.Data = None,
    model: options.Model = None,
    model_file: options.ModelFile = None,
    bootstrap: options.Bootstrap = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """The posterior, plug-in, classical, IPCW and imputation results, side by side."""
    from bayes_pwr.report import result_sections, section, terminal

    opened = open_plan(plan, data, model_file)
    comparison = opened.compare(model=model, bootstrap=bootstrap, seed=seed, workers=workers, progress=not quiet)
    if json:
        terminal.print_json(comparison.to_dict())
    else:
        terminal.say(section.headline(comparison["classical"].estimate.trial))
        terminal.show(result_sections.of_comparison(comparison))
        terminal.show_notes(dict.fromkeys(note for result in comparison.values() for note in result.notes))
    terminal.warn(comparison.warnings)


def open_plan(plan: Path, data: Path | None, model_file: Path | None) -> "Plan":
    from bayes_pwr.plans.model_file import load_models

    return bp.read_plan(plan, data=data, models=load_models(model_file) if model_file else ())


def _require_free(out: Path | None, overwrite: bool) -> None:
    """Before the analysis, so that nobody waits for a result that cannot be written."""
    if out is not None:
        from bayes_pwr.report.folder import NAMES

        require_free(out, NAMES, overwrite)


def show_result(result: "bp.Result") -> None:
    from bayes_pwr.report import frame_sections, result_sections, section, terminal

    terminal.say(section.headline(result.estimate.trial))
    for _, part in result_sections.of_result(result):
        terminal.show(part)
    for analysis in result.analyses:
        for part in frame_sections.of_sensitivity(analysis):
            terminal.show(part)
    terminal.show_notes(result.notes)
    terminal.say("")
    terminal.say(result.interpretation, "bold")


def _deliver(result: "bp.Result", json: bool, out: Path | None, overwrite: bool) -> None:
    from bayes_pwr.report import terminal

    # Printed first and saved regardless, so that a full disk or a closed pipe loses only one of the two.
    try:
        if json:
            terminal.print_json(result.to_dict())
        else:
            show_result(result)
        terminal.warn([*result.warnings, *(warning for analysis in result.analyses for warning in analysis.warnings)])
    finally:
        if out is not None:
            terminal.inform(f"Wrote {bp.save(result, out, overwrite=overwrite)}")
