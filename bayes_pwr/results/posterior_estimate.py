"""What a posterior adds to an estimate."""

from dataclasses import replace
from math import nan

from immutabledict import immutabledict
from pydantic import Field, InstanceOf

from bayes_pwr.records import ByName, Number, Record
from bayes_pwr.results.account import Account
from bayes_pwr.results.completions import CompletionsUsed
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.results.evidence import Draws
from bayes_pwr.results.intervals import DEFAULT_LEVEL, Quantity
from bayes_pwr.results.success_rule import SuccessRule
from bayes_pwr.trial.description.overview import DeclaredLayer


class Split(Record):
    """A share of pairs, by whether observed outcomes or drawn ones decided them."""

    observed: Number
    modelled: Number


class Sources(Record):
    """How much of a layer's wins and losses was observed, and how much modelled."""

    win: Split
    loss: Split


class Contribution(DeclaredLayer):
    """A layer, with the probability that it favours treatment and the sources of its decided pairs."""

    probability_favours_treatment: Number
    sources: Sources


class Convergence(Record):
    """The worst R-hat and effective sizes of one model, or of the win ratio."""

    part: str
    r_hat: Number
    ess_bulk: Number
    ess_tail: Number
    divergences: int


class Diagnostics(Record):
    """The sampler's checks, and whether all were passed."""

    ok: bool
    divergences: int
    parts: tuple[Convergence, ...]


class Probability(Record):
    """The posterior probability that the win ratio is above a value."""

    above: float
    probability: Number
    mc_error: Number


class Judged(Probability):
    """The probability of one condition of a success rule, against the one that it requires."""

    required: float
    met: bool
    measure: str = "win_ratio"
    layer: str | None = None

    @property
    def stated(self) -> SuccessRule:
        """The condition itself."""
        return SuccessRule(above=self.above, probability=self.required, measure=self.measure, layer=self.layer)


class Verdict(Judged):
    """That of the main condition, but it is `met` only if the further ones are too."""

    also: tuple[Judged, ...] = ()
    joint_probability: Number = nan  # that all hold at once

    @property
    def rule(self) -> SuccessRule:
        """The whole rule."""
        return replace(self.stated, also=[condition.stated for condition in self.also])


class VarianceShare(Record):
    """The part of the log win ratio's variance that comes from one source."""

    source: str
    variance: Number
    share: Number


class PriorComponent(Record):
    """One normal of the prior on the log win ratio, and what the data made of it."""

    median: float
    log_sd: float
    weight: float
    posterior_weight: Number
    conflict_p: Number


class EarlierTrial(Record):
    """A trial that a prior was made from."""

    name: str
    estimate: float
    lower: float
    upper: float
    level: float = DEFAULT_LEVEL
    log_sd: float
    # The rest is known of a saved result only.
    data_hash: str | None = None
    fingerprints: ByName[tuple[str, ...]] = immutabledict()
    layers: tuple[str, ...] = ()
    horizon: float | None = None
    bad_fit: bool = False
    unfinished: bool = False


class Synthesis(Record):
    """A prior from earlier trials. It is fixed before the analysis, so its intervals stay at 95%."""

    trials: tuple[EarlierTrial, ...]
    heterogeneity: float
    between_trial_sd: Quantity
    predicted_win_ratio: Quantity
    components: int  # the prior's first so many; any others are vague


class Borrowing(Record):
    """A prior on the win ratio: its worth, its conflict with the data, and how well the draws were reweighted to it."""

    components: tuple[PriorComponent, ...]
    effective_subjects: Number
    conflict_p: Number
    draws: int
    effective_draws: Number
    pareto_k: Number
    synthesis: Synthesis | None = None


class Difference(Record):
    """How far the external controls differ from the trial in one covariate."""

    term: str
    standardised: Number  # the external controls' mean less the randomised subjects', in SDs


class ExternalComparison(Record):
    """How the external controls compare with the trial's own, in outcomes and in covariates."""

    conflict_p: Number
    covariates: tuple[Difference, ...]


class PseudoShare(Record):
    """The shares of the wins, and of the losses, that lie in pairs with a pseudo-subject."""

    layer: str | None  # None for all layers together
    win: Number
    loss: Number


class PseudoSubjectsUsed(Record):
    """The pseudo-subjects of a posterior: what each counts for, how many an arm has, and what they supply."""

    concentration: float
    per_arm: int
    overall: PseudoShare | None = None
    layers: tuple[PseudoShare, ...] = ()

    @property
    def in_words(self) -> str:
        """The pseudo-subjects as a prior, in words fit for a protocol."""
        if not self.per_arm:
            return "none"
        return (
            f"{self.per_arm} in each arm, each counting for {self.concentration:g} of a subject: "
            "one typical, and one at each other extreme of a layer"
        )


class PosteriorEstimate(Estimate):
    """An estimate with all that only a posterior has."""

    layers: tuple[Contribution, ...]
    diagnostics: Diagnostics
    probabilities: tuple[Probability, ...]
    success: Verdict | None
    variance: tuple[VarianceShare, ...]
    prior: Borrowing | None
    layer_priors: ByName[Borrowing] = immutabledict()
    external_comparison: ExternalComparison | None = None  # of the first source
    borrowing: Account | None = None  # None if nothing is borrowed, and in a result of an earlier version
    pseudo_subjects: PseudoSubjectsUsed | None = None  # None in a result of an earlier version
    completions: CompletionsUsed | None = None
    evidence: InstanceOf[Draws] = Field(exclude=True)


def completions_of(estimate: Estimate) -> CompletionsUsed | None:
    """The completions from another model that an estimate rests on, if any."""
    return estimate.completions if isinstance(estimate, PosteriorEstimate) else None


def has_win_ratio_prior(estimate: Estimate) -> bool:
    """Whether an estimate is a posterior under a prior that is not flat, on the win ratio or on a layer's."""
    return isinstance(estimate, PosteriorEstimate) and (estimate.prior is not None or bool(estimate.layer_priors))
