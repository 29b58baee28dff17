"""What a sensitivity analysis returns."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.errors import InputError, UnsupportedError
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.record import NO_INTERVAL, log_summary
from bayes_pwr.inference.result import paragraphs
from bayes_pwr.inference.reweighting import Weighted
from bayes_pwr.inference.strict_json import Record, number, strict
from bayes_pwr.inference.success import SuccessRule


class Sensitivity:
    """Tidy `tables` by name; `table` is the main one. `probability` and `met` refer to the posterior's
    success rule, or to P(win ratio > 1) > 0.975 if it has none."""

    def __init__(
        self,
        kind: str,
        tables: Mapping[str, pd.DataFrame],
        rule: SuccessRule,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        self.kind, self.tables, self.rule = kind, dict(tables), rule
        self.notes, self.warnings = tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings))

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def to_dict(self) -> dict[str, Any]:
        return strict(
            {
                "rule": vars(self.rule),
                "tables": {name: table.to_dict("records") for name, table in self.tables.items()},
                "columns": {name: {c: table[c].dtype.kind for c in table} for name, table in self.tables.items()},
                "notes": self.notes,
                "warnings": self.warnings,
            }
        )

    @classmethod
    def _from_dict(cls, kind: str, saved: Record) -> "Sensitivity":
        tables = {
            name: pd.DataFrame(
                {
                    column: [number(row[column]) if dtype == "f" else row[column] for row in saved["tables"][name]]
                    for column, dtype in columns.items()
                }
            )
            for name, columns in saved["columns"].items()
        }
        return cls(kind, tables, SuccessRule(**saved["rule"]), saved["notes"], saved["warnings"])

    def __repr__(self) -> str:
        return "\n".join([self.table.round(3).to_string(index=False, max_rows=30), *self.notes, *self.warnings])

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<h4>{html.escape(name)}</h4>{table.to_html(index=False, max_rows=14, float_format='{:.3f}'.format)}"
            for name, table in self.tables.items()
        )
        return tables + paragraphs([*self.notes, *self.warnings])


def analysis_of(posterior: Posterior) -> tuple[Analysis, SuccessRule]:
    if not isinstance(posterior, Posterior):
        raise InputError("Sensitivity analyses start from a posterior. Pass the result of `fit`.")
    analysis = posterior._live()
    return analysis, analysis.settings.success or SuccessRule()


def verdicts_of(posterior: Posterior) -> tuple[Analysis, SuccessRule]:
    """For an analysis that reports intervals and the rule's verdict."""
    analysis, rule = analysis_of(posterior)
    if not analysis.has_interval:
        raise UnsupportedError(NO_INTERVAL)
    return analysis, rule


def outcome(weighted: Weighted | None, rule: SuccessRule) -> Record:
    """One row: the win ratio and the rule's verdict. None is an analysis that was refused."""
    if weighted is None:
        return dict.fromkeys(("estimate", "lower", "upper", "log_sd", "probability", "mc_error"), np.nan) | {
            "met": False
        }
    probability, error = weighted.probability(rule.above), weighted.mc_error(rule.above)
    verdict = {"probability": probability, "mc_error": error, "met": probability > rule.probability}
    return log_summary(weighted.log_ratio[weighted.resample()]) | verdict
