"""What a working-model family declares, and a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.histories import Gap
from bayes_pwr.errors import InputError, UnsupportedError
from bayes_pwr.pairs.curves import Curves
from bayes_pwr.working.intensity import Intensity
from bayes_pwr.working.prior import Prior
from bayes_pwr.working.training import Training

if TYPE_CHECKING:
    from bayes_pwr.working.graph import Graph

Parameters = dict[str, Floats]


@dataclass(frozen=True)
class Fit:
    """A model with its parameters. Each array's first axis is the draw; maximum likelihood has one."""

    model: "WorkingModel"
    training: Training
    parameters: Parameters
    support: Floats = field(default_factory=lambda: np.empty(0))  # cuts, jump times or levels
    limiting: bool = False  # the maximum lies at infinity
    priors: Mapping[str, str] = field(default_factory=dict)  # in words fit for a protocol
    sampler: Mapping[str, np.ndarray] = field(default_factory=dict)  # its statistics, (chains, draws)

    @property
    def name(self) -> str:
        return self.training.history.name

    @property
    def n_draws(self) -> int:
        return len(next(iter(self.parameters.values())))

    @property
    def divergences(self) -> int:
        return int(self.sampler["diverging"].sum())

    def select(self, draws: Ints | slice) -> "Fit":
        return replace(self, parameters={name: values[draws] for name, values in self.parameters.items()})

    def linear(self, x: Floats) -> Floats:
        """The linear predictor, (draws, subjects), without the intercept."""
        return self.parameters["beta"] @ x.T

    def curves(self, gap: Gap) -> Curves:
        return self.model.curves(self, gap)

    @property
    def intensity(self) -> Intensity:
        intensity = self.model.intensity(self)
        assert intensity is not None
        return intensity

    def effect_by_piece(self) -> Floats:
        """(draws, pieces of the intensity): the log ratio of the arms' rates, at average covariates."""
        treatment, control = self.intensity.log_rates.swapaxes(0, 1)
        return self.parameters["beta"][:, :1] + treatment - control

    def episode_log_likelihood(self, rows: Ints) -> Floats:
        training = self.training
        return self.intensity.log_likelihood(self.parameters["beta"], training.episodes, rows, training.horizon)

    def coefficients(self) -> Parameters:
        """Named draws in the data's own units."""
        covariates, effect = self.training.history.covariates, self.model.effect.replace("_", " ")
        effect = f"log {effect}" if self.model.effect_on_log else effect
        beta = self.parameters["beta"] / covariates.scales
        return {f"{effect}, {name}": beta[:, column] for column, name in enumerate(covariates.names)}


@dataclass(frozen=True, kw_only=True)
class WorkingModel:
    """A family of models for one endpoint. Its fields are its options and priors."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]] = ("time",)
    effect: ClassVar[str] = "hazard_ratio"  # the field that holds the prior on the treatment effect

    covariate_effects: Mapping[str, Prior] = field(default_factory=dict)

    def curves(self, fit: Fit, gap: Gap) -> Curves:
        raise NotImplementedError

    def maximise(self, training: Training) -> Fit:
        raise UnsupportedError(f"The {self.name} model has no maximum-likelihood fit. The bayes method can use it.")

    def graph(self, training: Training) -> "Graph":
        raise UnsupportedError(
            f"The {self.name} model has no posterior. The plugin method can use it; for a free "
            "baseline hazard in the posterior, use the flexible or the piecewise model."
        )

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        """(draws, rows of the training set), on the data's own scale."""
        raise NotImplementedError

    def reported(self, fit: Fit) -> Parameters:
        """Named draws of every parameter, in the data's own units."""
        raise NotImplementedError

    def for_kind(self, kind: str) -> "WorkingModel":
        """The member of this family that one of its `kinds` of layer gets."""
        return self

    def for_history(self) -> "WorkingModel":
        """The member that fits `training.episodes`, and has an `intensity`."""
        others = "The flexible, weibull, piecewise and negative_binomial models can."
        raise UnsupportedError(f"The {self.name} model cannot depend on `history`. {others}")

    def intensity(self, fit: Fit) -> Intensity | None:
        """None unless covariates multiply a piecewise or Weibull rate."""
        return None

    def outcome_scale(self, training: Training) -> float:
        """The outcome's units in one unit of the sampled linear predictor."""
        return 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariate_effects", dict(self.covariate_effects))
        for name, prior in {**self.priors, **self.covariate_effects}.items():
            if prior is not None:
                if not isinstance(prior, Prior):
                    raise InputError(f"The prior on {name} must be a Prior(median=..., upper=...), not {prior!r}.")
                prior.normal(self.effect_on_log)

    @property
    def label(self) -> str:
        return self.name

    @property
    def effect_on_log(self) -> bool:
        return self.effect.endswith("ratio")

    @property
    def priors(self) -> dict[str, Prior | None]:
        """The fields that take a prior."""
        return {f.name: getattr(self, f.name) for f in fields(self) if "Prior | None" in str(f.type)}

    @property
    def has_own_priors(self) -> bool:
        return bool(self.covariate_effects) or any(isinstance(value, Prior) for value in vars(self).values())
