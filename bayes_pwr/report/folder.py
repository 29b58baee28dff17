"""The folder that a statistician hands over."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from bayes_pwr.errors import Caution, InputError, announce, quoted, require_choice
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.report.canvas import render, undrawable
from bayes_pwr.report.page import FIGURES, page, parts_of
from bayes_pwr.report.spreadsheet import to_csv
from bayes_pwr.result_folders import require_free, write_together
from bayes_pwr.results.result import Result, as_printed
from bayes_pwr.results.sensitivity import KINDS, Sensitivity
from bayes_pwr.saved import FILE_NAME, to_netcdf
from bayes_pwr.trial.specification.layers import as_names

_OF_RESULTS = (
    "summary",
    "layers",
    "strata",
    "coarsening",
    "visits",
    "reasons",
    "effects",
    "benefit",
    "tests",
    "subgroups",
)
_OF_ARMS = ("composite", "rates", "scores")
FORMATS = ("svg", "png", "pdf")
_PRINT_DPI = 300
_OF_POSTERIORS = ("contributions", "variance", "diagnostics", "priors", "borrowing")
_OF_LOOKS = ("predictions", "progress")
_OF_SENSITIVITY = (
    "discounts",
    "models",
    "loo",
    "stacked",
    "curves",
    "priors",
    "weights",
    "grid",
    "horizons",
    "tipping",
    "assumptions",
    "hierarchies",
    "concentrations",
    "layers",
)
# Every name that a result can take in its folder. Other files there are never touched.
NAMES = (
    *(f"tables/{name}.csv" for name in (*_OF_RESULTS, *_OF_POSTERIORS, *_OF_LOOKS, *_OF_ARMS, "arms")),
    *(f"figures/{name}.{kind}" for name in FIGURES for kind in FORMATS),
    *(f"tables/sensitivity_{kind}_{name}.csv" for kind in KINDS for name in _OF_SENSITIVITY),
    *("report.html", "result.json", FILE_NAME),
)


def save(
    result: Result,
    directory: str | Path,
    *,
    sensitivity: Iterable[Sensitivity] = (),
    figures: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Write a result to a folder, as report.html, result.json, CSV tables and draws.nc.

    Nothing appears until everything is written.

    Parameters
    ----------
    result : Result
        The result of any method.
    directory : str or Path
        The folder.
    sensitivity : list
        Sensitivity analyses to save with it.
    figures : list of str
        Any of "svg", "png" and "pdf". Each of the report's figures is also written in these formats.
    overwrite : bool
        Replace an earlier result in the folder.

    Returns
    -------
    Path
        The report's path.

    Examples
    --------
    >>> import bayes_pwr as bp
    >>> trial = bp.read_plan(bp.example("pbc", "demo")).trial()
    >>> bp.save(bp.classical(trial), "result").name
    'report.html'
    >>> bp.load("result").method
    'classical'
    """
    if not isinstance(result, Result):
        raise InputError(f"`save` takes one method's result, not a {type(result).__name__}.")
    directory = Path(directory)
    analyses = list(sensitivity)
    if not all(isinstance(a, Sensitivity) for a in analyses) or len({a.kind for a in analyses}) < len(analyses):
        raise InputError("`sensitivity` takes at most one sensitivity analysis of each kind.")
    figures = as_names(figures)
    for kind in figures:
        require_choice("A format of `figures`", kind, FORMATS)
    require_free(directory, NAMES, overwrite)
    result = result.adding(analyses=analyses)
    contents = {f"tables/{name}.csv": to_csv(table) for name, table in _tables(result).items() if len(table)}
    printed = as_printed(result)
    parts = parts_of(printed)
    contents["report.html"] = page(printed, parts).encode()
    drawn = {name: figure for blocks in parts.values() for block in blocks for name, figure in block.figures.items()}
    contents |= {f"figures/{name}.{kind}": render(drawn[name], kind, _PRINT_DPI) for name in drawn for kind in figures}
    if set(figures) - {"svg"} and (lacking := set().union(*map(undrawable, drawn.values()))):
        words = f"The figures' font lacks {quoted(sorted(lacking))}, which PNG and PDF show as boxes. Use SVG."
        announce(Caution("missing_glyphs", words))
    contents["result.json"] = json.dumps(result.to_dict(), allow_nan=False, indent=2).encode()
    contents[FILE_NAME] = to_netcdf(result)
    require_free(directory, NAMES, overwrite)
    write_together(directory, contents, NAMES)
    return directory / "report.html"


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    names = (*_OF_RESULTS, *(_OF_POSTERIORS if isinstance(result, Posterior) else ()))
    names += _OF_LOOKS if isinstance(result, Interim) else ()
    tables = {name: getattr(result, name)() for name in names}
    arms = [(arm, label, getattr(result.estimate.trial.n, arm)) for arm, label in result.estimate.trial.arms]
    tables["arms"] = pd.DataFrame(arms, columns=["arm", "label", "subjects"])
    if result.estimate.by_arm:
        tables |= {name: pd.DataFrame(map(dict, getattr(result.estimate.by_arm, name))) for name in _OF_ARMS}
    for analysis in result.analyses:
        tables |= {f"sensitivity_{analysis.kind}_{name}": table for name, table in analysis.tables.items()}
    return tables
