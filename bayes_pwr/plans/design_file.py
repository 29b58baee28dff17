"""A design file: a planned trial, its sample sizes and its success rule."""

from pathlib import Path
from typing import Any

from bayes_pwr.errors import require_choice
from bayes_pwr.plans.plan_schema import SuccessTable
from bayes_pwr.plans.prior_schema import PriorsTable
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
    case_mix: list[float] = []


def read_design(path: Path) -> tuple[Design, dict[str, Any]]:
    """The design, and its arguments for `operating_characteristics`. Its `sizes` are None if it states no size."""
    _, content = read_toml(path)
    table = parse(_DesignFile, content, path.name)
    trial_keys = {key: value for key, value in content.items() if key in DesignTable.model_fields}
    design = Design(**trial_keys)

    model = None
    if table.model is not None:
        require_choice("model", table.model, list(FAMILIES))
        model = FAMILIES[table.model]
    only_size = [table.n] if "n" in content else None
    priors = table.prior.arguments(path.parent)
    arguments = {
        **dict(table.interim),
        "drift": table.drift,
        "case_mix": table.case_mix,
        "sizes": table.sizes if table.sizes else only_size,
        "success": table.success.rule(),
        "model": model,
        "history": table.history,
        **priors,
    }
    return design, arguments
