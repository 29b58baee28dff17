"""The settings of a posterior, and the names of its random streams."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.concentration import DEFAULT_CONCENTRATION, require_concentration
from bayes_pwr.errors import InputError, require_choice
from bayes_pwr.options_in_use import posterior_options, require_support
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.posterior.priors_in_force import PriorsInForce
from bayes_pwr.posterior.rule_support import require_rule
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.prediction.estimand import ESTIMANDS
from bayes_pwr.prediction.history import outcome_model
from bayes_pwr.prediction.predictor import OutcomeModel, Tasks
from bayes_pwr.results.success_rule import Condition, SuccessRule
from bayes_pwr.running import check_settings, child_seed, track
from bayes_pwr.working_models.base import Fit, WorkingModel
from bayes_pwr.working_models.joint import JointModel
from bayes_pwr.working_models.sampling.sampler import Runs, Sampling, sample_posterior
from bayes_pwr.working_models.training import FIT_ON, require_history_settings

# Each use of randomness has a stream of its own.
MODELS, DRAWS, STEP_ONE, INDUCED, CHECKS, STACKING, HISTORIES, ROBUSTNESS, WIDENING, SUBGROUPS = range(10)
EXTERNAL, NEWCOMERS, PILOTS, PSEUDO_SUBJECTS, CASES, REPLICATES, JOINT = range(10, 17)


@dataclass(frozen=True)
class Settings:
    """Its repr identifies a design's checkpoint, and must stay as released."""

    models: tuple[WorkingModel, ...]
    fit_on: str
    estimand: str
    prior: WinRatioPrior | None
    success: SuccessRule | None
    sampling: Sampling
    seed: int
    workers: int | None
    progress: bool
    history: bool = field(default=False, repr=False)
    pseudo_subjects: float = field(default=DEFAULT_CONCENTRATION, repr=False)
    robust_check: bool = field(default=True, repr=False)
    layer_priors: Mapping[str, WinRatioPrior] = field(default_factory=dict, repr=False)
    joint: JointModel | None = field(default=None, repr=False)
    shared_frailty: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        require_concentration(self.pseudo_subjects)
        require_choice("fit_on", self.fit_on, FIT_ON)
        require_choice("estimand", self.estimand, list(ESTIMANDS))
        require_history_settings(self.fit_on, self.history, self.shared_frailty)
        check_settings(self.seed, self.workers)
        for name, kind in (("prior", WinRatioPrior), ("success", SuccessRule), ("joint", JointModel)):
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise InputError(f"`{name}` must be a {kind.__name__}, not {value!r}.")
        by_name = isinstance(self.layer_priors, Mapping)
        if not (by_name and all(isinstance(prior, WinRatioPrior) for prior in self.layer_priors.values())):
            raise InputError(f"`layer_priors` must give a WinRatioPrior by a layer's name, not {self.layer_priors!r}.")
        object.__setattr__(self, "layer_priors", dict(self.layer_priors))

    @property
    def has_prior(self) -> bool:
        """Whether any win ratio, of the whole hierarchy or of a layer, has a prior that is not flat."""
        return self.prior is not None or bool(self.layer_priors)

    @property
    def under_flat_priors(self) -> "Settings":
        """The same without any prior on a win ratio."""
        return replace(self, prior=None, layer_priors={})

    def with_each_prior(self, changed: Callable[[WinRatioPrior, str | None], WinRatioPrior]) -> "Settings":
        """The same with every prior on a win ratio changed, given the name of its layer if it has one."""
        by_layer = {layer: changed(prior, layer) for layer, prior in self.layer_priors.items()}
        return replace(self, prior=self.prior and changed(self.prior, None), layer_priors=by_layer)

    def priors_on(self, rules: Sequence[Rule]) -> PriorsInForce:
        """The priors that weigh the draws of this hierarchy."""
        return PriorsInForce.of(self.prior, self.layer_priors, rules)

    def conditions_on(self, rules: Sequence[Rule]) -> tuple[Condition, ...]:
        """The conditions of the success rule, or of the default one, in this hierarchy."""
        return Condition.of(self.success or SuccessRule(), [rule.name for rule in rules])

    @property
    def outcome_model(self) -> OutcomeModel:
        """What predicts the unseen outcomes under these settings."""
        seed = child_seed(self.seed, HISTORIES)
        return outcome_model(self.models, self.fit_on, self.history, seed, self.shared_frailty)

    def require_support(self, cohort: Cohort) -> None:
        """Refuse settings that do not combine with each other, or with this cohort."""
        require_rule(cohort, self.success)
        for layer in self.layer_priors:
            require_choice("The layer of a prior", layer, [rule.name for rule in cohort.layers])
        asked_for = posterior_options(self.estimand, self.has_prior, self.shared_frailty)
        require_support(cohort, *asked_for, models=self.models, history=self.history, joint=self.joint)

    def label(self, text: str) -> str | None:
        """The label of a progress bar, or None if none is to be shown."""
        return text if self.progress else None

    def nuts(self, runs: Runs, tasks: Tasks) -> dict[int, Fit]:
        """Sample each endpoint's working model. One that is already in `runs` is not sampled again."""
        # Bad models and priors are refused before anything is compiled.
        graphs = {e: model.graph(training) for e, (model, training) in tasks.items()}
        endpoints = track(graphs, len(graphs), self.label("Sampling working models") if graphs else None)
        seeds = {e: child_seed(self.seed, MODELS, e) for e in graphs}
        return {e: sample_posterior(graphs[e], self.sampling, seeds[e], self.workers, runs) for e in endpoints}
