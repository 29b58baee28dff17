"""What a sensitivity analysis returns."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from bayes_pwr.records import Json, Remarked, Remarks, strict
from bayes_pwr.results.success_rule import SuccessRule
from bayes_pwr.results.wording import paragraphs

KINDS = (
    "models",
    "predictive",
    "priors",
    "pseudo_subjects",
    "discount",
    "coarsening",
    "leaving",
    "horizon",
    "hierarchy",
)
MAIN = "main analysis"


def with_open_verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a `met` that is neither true nor false in any row that was refused."""
    if "met" in table and table["met"].isna().any():
        return table.astype({"met": "boolean"})
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Remarked):
    """Tidy `tables` by name, of which `table` is the main one.

    `probability` and `met` refer to the posterior's success rule, or to P(win ratio > 1) > 0.975 if it has none. `met`
    is empty where an analysis was refused. A rule's further conditions have the columns `probability_also_1` and so on.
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
        rows = {}
        dtype_kinds = {}
        for name, table in self._tables.items():
            rows[name] = table.to_dict("records")
            dtype_kinds[name] = {column: table[column].dtype.kind for column in table}
        content = strict({"rule": self.rule.to_dict(), "tables": rows, "columns": dtype_kinds})
        return content | self.remarks.to_dict()

    @classmethod
    def restore(cls, kind: str, saved: Json, level: float, time_unit: str | None = None) -> Self:
        """An analysis back from what `to_dict` gave."""
        tables = {}
        for name, dtype_kinds in saved["columns"].items():
            table = pd.DataFrame(saved["tables"][name], columns=list(dtype_kinds))
            # Strict JSON holds NaN as null, and infinity as text.
            float_columns = [column for column, dtype_kind in dtype_kinds.items() if dtype_kind == "f"]
            table = table.astype(dict.fromkeys(float_columns, float))
            tables[name] = with_open_verdicts(table)
        rule = SuccessRule(**saved["rule"])
        return cls(kind, tables, rule, saved.get("level", level), Remarks(**saved), time_unit)

    def __repr__(self) -> str:
        table = self.table.round(3).to_string(index=False, max_rows=30)
        return "\n".join([table, *self.notes, *self.warnings])

    def _repr_html_(self) -> str:
        parts = []
        for name, table in self._tables.items():
            parts.append(f"<h4>{html.escape(name)}</h4>")
            parts.append(table.to_html(index=False, max_rows=14, float_format="{:.3f}".format))
        parts.append(paragraphs([*self.notes, *self.warnings]))
        return "".join(parts)
