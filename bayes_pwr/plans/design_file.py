"""A design file: a planned trial, its sample sizes and its success rule."""

from pathlib import Path
from typing import Any

from bayes_pwr.plans.plan_schema import PriorsTable, SuccessTable
from bayes_pwr.schema import parse, read_toml
from bayes_pwr.simulation.design import Design, DesignTable


class _DesignFile(DesignTable):
    sizes: list[int] | None = None
    success: SuccessTable = SuccessTable()
    prior: PriorsTable | None = None


def read_design(path: Path) -> tuple[Design, dict[str, Any]]:
    """The design, and its arguments for `operating_characteristics`."""
    content = read_toml(path)[1]
    table = parse(_DesignFile, content, path.name)
    design = Design(**{key: value for key, value in content.items() if key in DesignTable.model_fields})
    prior = table.prior and table.prior.win_ratio.prior()
    return design, {"sizes": table.sizes or [table.n], "success": table.success.rule(), "prior": prior}
