"""What a sensitivity analysis returns."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from bayes_pwr.records import Json, Remarked, Remarks, strict
from bayes_pwr.results.posterior_estimate import SuccessRule
from bayes_pwr.results.wording import paragraphs

KINDS = (
    "models", "predictive", "priors", "pseudo_subjects", "discount", "coarsening", "leaving", "horizon", "hierarchy",
)  # fmt: skip
MAIN = "main analysis"


def with_open_verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """In a row that was refused, `met` is neither true nor false."""
    return table.astype({"met": "boolean"}) if "met" in table and table["met"].isna().any() else table


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Remarked):
    """Tidy `tables` by name, of which `table` is the main one.

    `probability` and `met` refer to the posterior's success rule, or to P(win ratio > 1) > 0.975 if it has none. `met`
    is empty where an analysis was refused.
    """

    kind: str
    _tables: Mapping[str, pd.DataFrame]
    rule: SuccessRule
    level: float
    remarks: Remarks
    time_unit: str | None = None

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A copy of each table, by name."""
        return {name: table.copy() for name, table in self._tables.items()}

    @property
    def table(self) -> pd.DataFrame:
        """The main table."""
        return next(iter(self.tables.values()))

    def to_dict(self) -> dict[str, Any]:
        """The rule, the tables and the remarks, as `--json` prints them."""
        tables = {name: table.to_dict("records") for name, table in self._tables.items()}
        columns = {name: {c: table[c].dtype.kind for c in table} for name, table in self._tables.items()}
        return strict({"rule": vars(self.rule), "tables": tables, "columns": columns}) | self.remarks.to_dict()

    @classmethod
    def restore(cls, kind: str, saved: Json, level: float, time_unit: str | None = None) -> Self:
        """An analysis back from what `to_dict` gave."""
        tables = {}
        for name, columns in saved["columns"].items():
            table = pd.DataFrame(saved["tables"][name], columns=list(columns))
            table = table.astype({column: float for column, kind in columns.items() if kind == "f"})
            tables[name] = with_open_verdicts(table)
        return cls(kind, tables, SuccessRule(**saved["rule"]), saved.get("level", level), Remarks(**saved), time_unit)

    def __repr__(self) -> str:
        return "\n".join([self.table.round(3).to_string(index=False, max_rows=30), *self.notes, *self.warnings])

    def _repr_html_(self) -> str:
        tables = "".join(
            f"<h4>{html.escape(name)}</h4>{table.to_html(index=False, max_rows=14, float_format='{:.3f}'.format)}"
            for name, table in self._tables.items()
        )
        return tables + paragraphs([*self.notes, *self.warnings])
