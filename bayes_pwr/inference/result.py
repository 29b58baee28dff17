"""What every method returns."""

import copy
import html
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_pwr.errors import AnalysisWarning
from bayes_pwr.inference import wording
from bayes_pwr.inference.strict_json import Record, number, strict

TOTALS = ("win_ratio", "net_benefit", "win_odds", "win", "loss", "tie")
PER_LAYER = ("reach", "win", "loss", "net_benefit", "decided_share", "win_ratio", "cumulative_win_ratio")


class Result:
    """Estimates with 95% intervals. It holds no subject's data."""

    def __init__(self, record: Record, arrays: Mapping[str, np.ndarray] | None = None) -> None:
        self._record: Record = strict(record)
        self._record["interpretation"] = wording.interpretation(self._record)
        self._arrays = dict(arrays or {})
        self._sensitivity: dict[str, Any] = {}

    @property
    def method(self) -> str:
        return self._record["method"]

    @property
    def win_ratio(self) -> float:
        return number(self._record["win_ratio"]["estimate"])

    @property
    def interpretation(self) -> str:
        return self._record["interpretation"]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._record["notes"])

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._record["warnings"])

    @property
    def sensitivity(self) -> dict[str, Any]:
        """The sensitivity analyses that were saved with this result, by kind."""
        return dict(self._sensitivity)

    def summary(self) -> pd.DataFrame:
        """The win ratio, net benefit, win odds and the chances of a win, a loss and a tie."""
        return pd.DataFrame(_rows(self._record, TOTALS)).set_index("quantity")

    def layers(self) -> pd.DataFrame:
        """A row per layer and quantity."""
        rows = [{"layer": layer["name"]} | row for layer in self._record["layers"] for row in _rows(layer, PER_LAYER)]
        return pd.DataFrame(rows).set_index(["layer", "quantity"])

    def strata(self) -> pd.DataFrame:
        """A row per stratum and quantity; empty without strata."""
        rows = [
            {"stratum": stratum["name"], **stratum["n"], "weight": stratum["weight"]} | row
            for stratum in self._record["strata"]
            for row in _rows(stratum, TOTALS)
        ]
        columns = ["stratum", "quantity", "treatment", "control", "weight", "estimate", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns).set_index(["stratum", "quantity"])

    def coarsening(self) -> pd.DataFrame:
        """Subjects per layer, arm and state."""
        return pd.DataFrame(self._record["coarsening"])

    def to_dict(self) -> dict[str, Any]:
        """Everything but the draws, as `--json` prints it."""
        analyses = {kind: analysis.to_dict() for kind, analysis in self._sensitivity.items()}
        return copy.deepcopy(self._record) | ({"sensitivity": analyses} if analyses else {})

    def _with_sensitivity(self, analyses: Iterable[Any]) -> Self:
        other = copy.copy(self)
        other._sensitivity = self._sensitivity | {analysis.kind: analysis for analysis in analyses}
        return other

    def __repr__(self) -> str:
        return f"<{type(self).__name__} ({self.method}): win ratio {wording.with_interval(self._record['win_ratio'])}>"

    def _repr_html_(self) -> str:
        lines = [self.interpretation, *(f"Warning: {warning}" for warning in self.warnings)]
        return paragraphs(lines) + self.summary().to_html(float_format="{:.3f}".format)


def paragraphs(lines: Iterable[str]) -> str:
    # The classes keep a notebook from reading dollar signs as mathematics.
    return "".join(f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(line)}</p>' for line in lines)


def announce(messages: Iterable[str]) -> None:
    """Raise a result's warnings at the caller of the public function."""
    for message in messages:
        warnings.warn(message, AnalysisWarning, stacklevel=3)


def _rows(source: Record, quantities: tuple[str, ...]) -> list[Record]:
    return [
        {"quantity": name} | {key: number(source[name][key]) for key in ("estimate", "lower", "upper")}
        for name in quantities
    ]
