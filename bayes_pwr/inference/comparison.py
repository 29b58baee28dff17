"""Every method on one trial, side by side."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from bayes_pwr.errors import AnalysisWarning, UnsupportedError
from bayes_pwr.inference.bayes import fit
from bayes_pwr.inference.bootstrap import DEFAULT_REPLICATES
from bayes_pwr.inference.classical import classical
from bayes_pwr.inference.imputation import imputation
from bayes_pwr.inference.ipcw import ipcw
from bayes_pwr.inference.plugin import plugin
from bayes_pwr.inference.result import Result, announce, paragraphs
from bayes_pwr.inference.strict_json import number
from bayes_pwr.trial.trial import Trial, data_of
from bayes_pwr.working.cox import Cox
from bayes_pwr.working.families import Models, assign

METHODS: dict[str, Callable[..., Result]] = {
    "bayes": fit,
    "plugin": plugin,
    "classical": classical,
    "ipcw": ipcw,
    "imputation": imputation,
}


class Comparison(Mapping[str, Result]):
    """Results by method. `refused` says why any method is absent."""

    def __init__(self, results: Mapping[str, Result], refused: Mapping[str, str]) -> None:
        self._results, self.refused = dict(results), dict(refused)

    def __getitem__(self, method: str) -> Result:
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(warning for result in self.values() for warning in result.warnings))

    def summary(self) -> pd.DataFrame:
        """Each method's win ratio, its interval, and the SD of its logarithm."""
        rows = [
            {"method": method}
            | {key: number(value) for key, value in result._record["win_ratio"].items()}
            | {
                "net_benefit": number(result._record["net_benefit"]["estimate"]),
                "interval": result._record["interval"],
            }
            for method, result in self.items()
        ]
        return pd.DataFrame(rows).set_index("method")

    def to_dict(self) -> dict[str, Any]:
        return {
            "methods": {method: result.to_dict() for method, result in self.items()},
            "refused": dict(self.refused),
        }

    def __repr__(self) -> str:
        return "\n".join([self.summary().round(3).to_string(), *self.refused.values()])

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.3f}".format) + paragraphs(self.refused.values())


def compare(
    trial: Trial,
    *,
    model: Models = None,
    fit_on: str = "all",
    bootstrap: int = DEFAULT_REPLICATES,
    seed: int = 1,
    workers: int | None = None,
    progress: bool = False,
    **posterior_options: Any,
) -> Comparison:
    """The posterior, the plug-in with `model` and with Cox, classical, IPCW and imputation.

    Further keywords go to `fit`. The classical interval is the U-statistic one.
    """
    data = data_of(trial)
    common: dict[str, Any] = {"seed": seed, "workers": workers, "progress": progress}
    named = dict(zip((outcome.name for outcome in data.outcomes), assign(data, model), strict=True))
    cox = named | {outcome.name: Cox() for outcome in data.outcomes if outcome.kind == "time"}
    methods: dict[str, Callable[..., Result]] = {
        "bayes": partial(fit, model=named, fit_on=fit_on, **posterior_options),
        "plugin": partial(plugin, model=named, fit_on=fit_on, bootstrap=bootstrap),
        "plugin_cox": partial(plugin, model=cox, fit_on=fit_on, bootstrap=bootstrap),
        "classical": classical,
        "ipcw": partial(ipcw, bootstrap=bootstrap),
        "imputation": partial(imputation, model=named, fit_on=fit_on, bootstrap=bootstrap),
    }
    if cox == named:
        del methods["plugin_cox"]
    results, refused = {}, {}
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        for name, method in methods.items():
            try:
                results[name] = method(trial, **common)
            except UnsupportedError as error:
                refused[name] = str(error)
    comparison = Comparison(results, refused)
    announce(comparison.warnings)
    return comparison
