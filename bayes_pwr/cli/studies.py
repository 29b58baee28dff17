"""The commands that simulate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context

import bayes_pwr as bp
from bayes_pwr.cli.delivery import numbers
from bayes_pwr.cli.options import Json, Out, Overwrite, Quiet, Scheduler, StudySeed, Workers, flag
from bayes_pwr.errors import InputError, held_warnings, require_choice
from bayes_pwr.result_folders import require_free, write_together

if TYPE_CHECKING:
    import pandas as pd

_PAPER_RATES = "0,0.1,0.2,0.3,0.4,0.5"
_FIGURES = {"bias": "bias.png", "mse": "mse.png", "methods": "methods.png", "operating": "operating.png"}
_STUDY_FILES = ("study.csv", *_FIGURES.values())


@contextmanager
def _checkpoint_warnings() -> Iterator[None]:
    """A study's table has no warnings of its own, so the one about its checkpoint is printed here."""
    from bayes_pwr.report import terminal

    with held_warnings() as raised:
        yield
    terminal.warn(caution for caution in raised if caution.code == "no_pseudo_subjects")


@_checkpoint_warnings()
def simulate(
    context: Context,
    design: Annotated[Path | None, Argument(help="A design file. Without one, the paper's trial is simulated.")] = None,
    missing: Annotated[str | None, flag("LIST", f"The paper's trial: shares missing. Default: {_PAPER_RATES}.")] = None,
    dropout: Annotated[str | None, flag("LIST", "The paper's trial: shares dropping out. Same default.")] = None,
    settings: Annotated[
        list[str] | None, flag("KEY=LIST", "The paper's trial: another setting, as in rho=0,0.8.", "--set")
    ] = None,
    sizes: Annotated[str | None, flag("LIST", "Total sample sizes. Default: the design's, or 150.")] = None,
    methods: Annotated[
        str | None,
        flag("LIST", "Such as classical,plugin_cox,bayes. With a design, compares these instead of giving power."),
    ] = None,
    type_i_error: Annotated[
        float | None, flag("SHARE", "Search for the design's threshold that holds this one-sided error, as 0.025.")
    ] = None,
    power: Annotated[float | None, flag("SHARE", "Search for the design's smallest size with this power.")] = None,
    replicates: Annotated[int, flag("N", "Trials a scenario. Without this flag, a search takes 2000.")] = 1000,
    bootstrap: Annotated[int, flag("B", "Resamples a trial, for the frequentist methods' coverage.")] = 0,
    draws: Annotated[int, flag("N", "Draws in each of two chains.")] = 500,
    seed: StudySeed = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        Path | None, flag("DIR", "Save progress here, and resume from it. Default: checkpoint in --out.")
    ] = None,
    json: Json = False,
    out: Out = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """A design's type I error, power and stopping, or a study of the methods over a grid of scenarios."""
    from bayes_pwr.plans.design_file import read_design
    from bayes_pwr.report import terminal

    if out is not None:
        require_free(out, _STUDY_FILES, overwrite)
    options: dict[str, Any] = {
        "draws": draws, "seed": seed, "workers": workers, "scheduler": scheduler,
        "checkpoint": checkpoint or (out and out / "checkpoint"), "progress": not quiet,
    }  # fmt: skip
    if (searches := type_i_error is not None or power is not None) and (design is None or methods):
        raise InputError("--type-i-error and --power need a design file, and no --methods.")
    source = context.get_parameter_source("replicates")
    if not searches or (source and source.name != "DEFAULT"):
        options["replicates"] = replicates
    chosen: dict[str, Any] = {"methods": [name.strip() for name in methods.split(",")]} if methods else {}
    if design is None:
        grid = {"missing": missing or _PAPER_RATES, "dropout": dropout or _PAPER_RATES, "n": sizes or "150"}
        grid |= {key.strip(): values for key, _, values in (setting.partition("=") for setting in settings or ())}
        table = bp.run_study(_scenarios(grid), bootstrap=bootstrap, **chosen, **options)
    else:
        if missing or dropout or settings or (bootstrap and not methods):
            remedy = "put dropout and missingness in the file; --bootstrap needs --methods"
            raise InputError(f"With a design file, {remedy}.")
        planned, arguments = read_design(design)
        arguments |= {"sizes": numbers("n", sizes, int)} if sizes else {}
        if methods:
            table = _study_of_a_design(planned, arguments, bootstrap=bootstrap, **chosen, **options)
        elif searches:
            from bayes_pwr.simulation.search import misses

            table = bp.search_design(planned, type_i_error=type_i_error, power=power, **arguments, **options)
            terminal.warn(misses(table))
        else:
            table = bp.operating_characteristics(planned, **arguments, **options)
    try:
        _show_study(table, json)
    finally:
        if out is not None:
            _write(out, _study_files(table), _STUDY_FILES)


def _study_of_a_design(design: "bp.Design", arguments: dict[str, Any], **options: Any) -> "pd.DataFrame":
    """Compare methods on a design's trials, and say which of its file's `arguments` that leaves unused."""
    from bayes_pwr.report import terminal

    designs = [design.replace(n=n) for n in arguments["sizes"]]
    table = bp.run_study(designs, pseudo_subjects=arguments.get("pseudo_subjects"), **options)
    if arguments["prior"]:
        terminal.warn(["A study of methods uses a flat prior, not the design's."])
    if arguments["looks"] or arguments["drift"]:
        terminal.warn(["A study of methods has no interim looks and no drift."])
    if arguments["model"] or arguments["history"]:
        terminal.inform("The methods' names, such as bayes_flexible_history, replace the design's models.")
    return table.drop(columns="layers")


def _show_study(table: "pd.DataFrame", json: bool) -> None:
    from bayes_pwr.records import strict
    from bayes_pwr.report import design_sections, frame_sections, terminal

    if json:
        terminal.print_json(strict({"rows": table.to_dict("records")}))
    elif "measure" in table:
        for section in design_sections.of_operating(table):
            terminal.show(section)
    else:
        terminal.show(frame_sections.of_study(table))


def reproduce(
    hf_action: Annotated[
        Path | None, flag("FILE", "Your copy of hfaction_cpx9, from the R package WR, as CSV or rda.")
    ] = None,
    out: Annotated[Path, flag("DIR", "The folder for the tables and figures.")] = Path("reproduction"),
    bootstrap: Annotated[int, flag("B", "Resamples; the paper used 300.")] = 2000,
    replicates: Annotated[int, flag("N", "Trials a scenario; the paper used 5000. 0 skips the figures.")] = 500,
    seed: StudySeed = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """The paper's two tables beside ours, and its three figures."""
    import pandas as pd

    from bayes_pwr.plans.examples import DATA
    from bayes_pwr.report import frame_sections, terminal
    from bayes_pwr.report.spreadsheet import to_csv
    from bayes_pwr.simulation.published import beside_the_paper

    require_free(out, ["tables.csv", *_STUDY_FILES], overwrite)
    trials = {"pbc": bp.read_plan(DATA / "pbc.toml").trial()}
    if hf_action is not None:
        trials["hf_action"] = bp.read_plan(DATA / "hf_action.toml", data=hf_action).trial()
    options: dict[str, Any] = {"seed": seed, "workers": workers, "progress": not quiet}
    tables = [beside_the_paper(name, trial, bootstrap=bootstrap, **options) for name, trial in trials.items()]
    for table in tables:
        terminal.show(frame_sections.of_reproduction(table))
    if hf_action is None:
        terminal.say("\nHF-ACTION is not bundled. Pass your copy with --hf-action for its table.")
    contents = {"tables.csv": to_csv(pd.concat(tables))}
    if replicates:
        grid = _scenarios({"missing": _PAPER_RATES, "dropout": _PAPER_RATES})
        study = bp.run_study(grid, replicates=replicates, scheduler=scheduler, checkpoint=out / "checkpoint", **options)
        contents |= _study_files(study)
        ours = "rho = 0.5, t_max = 5, f_D = 0.2 and L = 1"
        terminal.say(f"\nThe paper omits four settings of its simulation. Ours are {ours}.")
    _write(out, contents, ["tables.csv", *(_STUDY_FILES if replicates else ())])


def _scenarios(grid: dict[str, str]) -> list["bp.Scenario"]:
    for key in grid:
        require_choice("A setting", key, [field.name for field in fields(bp.Scenario)])
    cells = product(*(numbers(key, values, int if key == "n" else float) for key, values in grid.items()))
    return [bp.Scenario(**dict(zip(grid, cell, strict=True))) for cell in cells]


def _study_files(table: "pd.DataFrame") -> dict[str, bytes]:
    from bayes_pwr.report.canvas import render
    from bayes_pwr.report.plot import kinds_of
    from bayes_pwr.report.spreadsheet import to_csv

    figures = {_FIGURES[kind]: render(draw(table), "png") for kind, draw in kinds_of(table).items()}
    return {"study.csv": to_csv(table)} | figures


def _write(out: Path, contents: dict[str, bytes], replaced: Sequence[str]) -> None:
    from bayes_pwr.report import terminal

    write_together(out, contents, replaced)
    terminal.inform(f"Wrote {', '.join(contents)} in {out}")
