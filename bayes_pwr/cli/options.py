"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

PlanFile = Annotated[Path, Argument(metavar="PLAN", help="The plan file.", show_default=False)]
Data = Annotated[Path | None, Option(metavar="FILE", help="Use this data file instead of the plan's.")]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="weibull, piecewise, cox or another family, for every layer it suits. Default: the plan's, else weibull.",
    ),
]
ModelFile = Annotated[
    Path | None, Option(metavar="FILE", help="Run this Python file, and offer its custom models by name.")
]
Bootstrap = Annotated[
    int | None, Option(metavar="B", help="Resamples for frequentist intervals; 0 skips them. Default: 1000.")
]
Seed = Annotated[int | None, Option(metavar="S", help="Random seed. Default: the plan's, else 1.")]
StudySeed = Annotated[int, Option(metavar="S", help="Random seed.")]
Workers = Annotated[int | None, Option(metavar="N", help="Cores to use; the result is the same. Default: all.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Also write the results to this folder.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result in the folder.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run the study on this Dask scheduler.")]
