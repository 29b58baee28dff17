"""What a posterior adds to an estimate, and the rule that it gives a verdict on."""

from dataclasses import dataclass

from pydantic import Field, InstanceOf

from bayes_pwr.errors import require_number
from bayes_pwr.records import Number, Record
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.evidence import Draws
from bayes_pwr.trial.overview import DeclaredLayer


@dataclass(frozen=True, kw_only=True)
class SuccessRule:
    """Success is P(win ratio > `above`) > `probability`."""

    above: float = 1.0
    probability: float = 0.975

    def __post_init__(self) -> None:
        require_number("The success rule's `above`", self.above, above=0)
        require_number("The success rule's `probability`", self.probability, above=0, below=1)


class Split(Record):
    observed: Number
    modelled: Number


class Sources(Record):
    win: Split
    loss: Split


class Contribution(DeclaredLayer):
    probability_favours_treatment: Number
    sources: Sources


class Convergence(Record):
    part: str
    r_hat: Number
    ess_bulk: Number
    ess_tail: Number
    divergences: int


class Diagnostics(Record):
    ok: bool
    divergences: int
    parts: tuple[Convergence, ...]


class Probability(Record):
    above: float
    probability: Number
    mc_error: Number


class Verdict(Probability):
    required: float
    met: bool


class VarianceShare(Record):
    source: str
    variance: Number
    share: Number


class PriorComponent(Record):
    median: float
    log_sd: float
    weight: float
    posterior_weight: Number
    conflict_p: Number


class Borrowing(Record):
    components: tuple[PriorComponent, ...]
    effective_subjects: Number
    conflict_p: Number
    draws: int
    effective_draws: Number
    pareto_k: Number


class PosteriorEstimate(Estimate):
    layers: tuple[Contribution, ...]
    diagnostics: Diagnostics
    probabilities: tuple[Probability, ...]
    success: Verdict | None
    variance: tuple[VarianceShare, ...]
    prior: Borrowing | None
    evidence: InstanceOf[Draws] = Field(exclude=True)
