"""A design file: a planned trial, its sample sizes and its success rule."""

from pathlib import Path
from typing import Any

from bayes_pwr.errors import require_choice
from bayes_pwr.plans.plan_schema import PriorsTable, SuccessTable
from bayes_pwr.schema import Table, parse, read_toml
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.design_schema import DesignTable
from bayes_pwr.working_models.families.registry import FAMILIES


class _LooksTable(Table):
    looks: list[float] = []
    futility: float | None = None
    expected_success: float | None = None


class _DesignFile(DesignTable):
    sizes: list[int] | None = None
    success: SuccessTable = SuccessTable()
    prior: PriorsTable = PriorsTable()
    model: str | None = None
    history: bool = False
    interim: _LooksTable = _LooksTable()
    drift: list[float] = []


def read_design(path: Path) -> tuple[Design, dict[str, Any]]:
    """The design, and its arguments for `operating_characteristics`."""
    content = read_toml(path)[1]
    table = parse(_DesignFile, content, path.name)
    design = Design(**{key: value for key, value in content.items() if key in DesignTable.model_fields})
    if table.model is not None:
        require_choice("model", table.model, list(FAMILIES))
    analysis = {"model": FAMILIES[table.model] if table.model else None, "history": table.history}
    analysis |= table.prior.arguments(path.parent)
    more = {**dict(table.interim), "drift": table.drift}
    return design, more | {"sizes": table.sizes or [table.n], "success": table.success.rule(), **analysis}
