"""All that a user states of a trial, in three parts."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from bayes_pwr.trial.specification.analysis_plan import AnalysisPlan
from bayes_pwr.trial.specification.endpoint import CompositeEndpoint
from bayes_pwr.trial.specification.source import DataSource


@dataclass(frozen=True)
class Specification:
    """The arguments of `Trial`, checked and sorted by what they are about."""

    source: DataSource
    endpoint: CompositeEndpoint
    plan: AnalysisPlan

    def arguments(self) -> dict[str, Any]:
        """The arguments from which `Trial` would make this specification."""
        parts = (self.source, self.endpoint, self.plan)
        return {field.name: getattr(part, field.name) for part in parts for field in fields(part)}

    def with_source(self, **changes: Any) -> Self:
        """The same, with some fields of the source changed."""
        return replace(self, source=replace(self.source, **changes))

    def with_plan(self, **changes: Any) -> Self:
        """The same, with some fields of the plan changed."""
        return replace(self, plan=replace(self.plan, **changes))
