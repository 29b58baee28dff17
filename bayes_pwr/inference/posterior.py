"""The posterior as users hold it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.errors import InputError, require_number
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.inference.result import Result
from bayes_pwr.inference.reweighting import Weighted
from bayes_pwr.inference.strict_json import Record, number
from bayes_pwr.inference.working_draws import working_container
from bayes_pwr.pairs.statistics import Tally, by_layer, overall
from bayes_pwr.working import compat


class Posterior(Result):
    """Posterior medians with 95% equal-tailed intervals, and the draws behind them."""

    def __init__(self, record: Record, arrays: Mapping[str, np.ndarray], analysis: Analysis | None = None) -> None:
        super().__init__(record, arrays)
        self._analysis = analysis

    def probability(self, above: float = 1.0) -> float:
        """P(win ratio > above)."""
        require_number("`above`", above, above=0)
        if self._record["interval"] is None:
            return np.nan
        flat, weights = self._arrays["flat_log_win_ratio"], self._arrays["flat_weight"]
        chains = self._record["settings"]["chains"]
        return Weighted(self._tally, flat, weights, len(self._tally.win), chains).probability(above)

    @property
    def success(self) -> dict[str, Any] | None:
        """The success rule's verdict (`met`), `probability` and `mc_error`; None without a rule."""
        return self.to_dict()["success"]

    def contributions(self) -> pd.DataFrame:
        """Per layer: P(it favours treatment), and how much of its wins and losses was observed or modelled."""
        rows = [
            {"layer": layer["name"], "probability_favours_treatment": layer["probability_favours_treatment"]}
            | {
                f"{side}_{source}": share
                for side in ("win", "loss")
                for source, share in layer["sources"][side].items()
            }
            for layer in self._record["layers"]
        ]
        return pd.DataFrame(rows).set_index("layer").map(number)

    def variance(self) -> pd.DataFrame:
        """The variance of the log win ratio, split into working model, unobserved outcomes and sampling."""
        return pd.DataFrame(self._record["variance"]).set_index("source").map(number)

    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and effective sizes, and the divergences, of each model and of the win ratio."""
        return pd.DataFrame(self._record["diagnostics"]["parts"]).set_index("part").apply(pd.to_numeric)

    def priors(self) -> pd.DataFrame:
        """The working models' priors, in words."""
        rows = [
            (model["layer"], model["model"], parameter, words)
            for model in self._record["working_models"]
            for parameter, words in model["priors"].items()
        ]
        return pd.DataFrame(rows, columns=["layer", "model", "parameter", "prior"])

    def borrowing(self) -> pd.DataFrame:
        """The win ratio prior's components, each with its posterior weight and conflict; empty if flat.
        The whole prior's worth in subjects and its conflict are in `to_dict()["prior"]`."""
        components = (self._record["prior"] or {}).get("components", [])
        return pd.DataFrame(components, columns=["median", "log_sd", "weight", "posterior_weight", "conflict_p"])

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container."""
        return compat.container(self._datasets())

    def working_idata(self, layer: str) -> Any:
        """One layer's working model in ArviZ's container, for `az.loo`, `az.plot_energy` and the like: its
        parameters, the sampler's statistics, and each subject's log-likelihood. It is never saved."""
        return working_container(self._live(), layer)

    @property
    def _tally(self) -> Tally:
        return Tally(self._arrays["win"], self._arrays["loss"])

    def _live(self) -> Analysis:
        if self._analysis is None:
            raise InputError("A saved result holds no subject's data, so it cannot be rerun. Fit the trial again.")
        return self._analysis

    def _datasets(self) -> dict[str, Any]:
        import xarray

        record, chains = self._record, self._record["settings"]["chains"]
        groups = record["strata"] or [record]
        sizes = np.array([[group["n"]["treatment"], group["n"]["control"]] for group in groups])
        pooled = self._tally.pooled(sizes)
        variables = {name: ((), values) for name, values in overall(*pooled).items()} | {
            f"layer_{name}": (("layer",), values) for name, values in by_layer(*pooled).items()
        }
        coords: dict[str, Any] = {"layer": [layer["name"] for layer in record["layers"]]}
        if record["strata"]:
            variables["stratum_win_ratio"] = (("stratum",), overall(*self._tally)["win_ratio"])
            coords["stratum"] = [stratum["name"] for stratum in record["strata"]]

        def dataset(named: Mapping[str, tuple[tuple[str, ...], Any]], n_chains: int, **labels: Any) -> Any:
            shaped = {
                name: (("chain", "draw", *dims), values.reshape(n_chains, -1, *values.shape[1:]).copy())
                for name, (dims, values) in named.items()
            }
            draws = next(iter(shaped.values()))[1].shape[1]
            return xarray.Dataset(shaped, coords={"chain": range(n_chains), "draw": range(draws), **labels})

        datasets = {"posterior": dataset(variables, chains, **coords)}
        step_one = np.exp(self._arrays["step_one"])
        datasets["working_model_uncertainty"] = dataset({"plugin_win_ratio": ((), step_one)}, 1)
        if "parameters" in self._arrays:
            names = [f"{m['layer']}: {name}" for m in record["working_models"] for name in m["parameters"]]
            named = {"value": (("parameter",), self._arrays["parameters"])}
            datasets["working_models"] = dataset(named, chains, parameter=names)
        if "induced_prior" in self._arrays:
            datasets["prior"] = dataset({"win_ratio": ((), np.exp(self._arrays["induced_prior"]))}, 1)
        return datasets
