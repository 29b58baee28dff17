"""What a working-model family provides, and a fitted model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError, UnsupportedError, suggestion
from bayes_pwr.pairs.curves import Curves
from bayes_pwr.working.graph import GraphData, pad, padded_size
from bayes_pwr.working.prior import Prior
from bayes_pwr.working.sample import Sample

DEFAULT_SD = 2.5
# The default prior's centre for the log of the cumulative hazard, or mean count, at the horizon.
DEFAULT_LOG_HAZARD = -1.0

Parameters = dict[str, Floats]


class Gap(NamedTuple):
    """The part of some subjects' outcomes that was not seen."""

    x: Floats
    start: Floats  # -1 if nothing was seen
    end: Floats
    so_far: Floats  # counts
    shift: Floats  # a departure from ignorable coarsening, on the linear predictor


@dataclass(frozen=True)
class Fit:
    """A model with its parameters. Each array's first axis is the draw; maximum likelihood has one."""

    model: "WorkingModel"
    sample: Sample
    parameters: Parameters
    support: Floats = field(default_factory=lambda: np.empty(0))  # cuts, jump times or levels
    limiting: bool = False

    @property
    def n_draws(self) -> int:
        return len(next(iter(self.parameters.values())))

    def select(self, draws: Ints | slice) -> "Fit":
        parameters = {name: values[draws] for name, values in self.parameters.items()}
        return Fit(self.model, self.sample, parameters, self.support, self.limiting)

    def predictor(self, x: Floats) -> Floats:
        """(draws, subjects), without the intercept."""
        return self.parameters["beta"] @ x.T

    def curves(self, gap: Gap) -> Curves:
        return self.model.curves(self, gap)


@dataclass(frozen=True, kw_only=True)
class WorkingModel:
    """A family of models for one layer, with its priors."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]] = ("time",)
    effect: ClassVar[str] = "hazard_ratio"  # the field that holds the prior on the treatment effect

    covariate_effects: Mapping[str, Prior] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariate_effects", dict(self.covariate_effects))
        priors = {f.name: getattr(self, f.name) for f in fields(self) if "Prior | None" in str(f.type)}
        for name, prior in {**priors, **self.covariate_effects}.items():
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
    def treatment_prior(self) -> Prior | None:
        return getattr(self, self.effect, None)

    @property
    def has_own_priors(self) -> bool:
        values = [getattr(self, f.name) for f in fields(self)]
        return bool(self.covariate_effects) or any(isinstance(value, Prior) for value in values)

    def for_maximum_likelihood(self) -> "WorkingModel":
        """The model to use where only a quick point fit is needed."""
        return self

    def maximise(self, sample: Sample) -> Fit:
        raise UnsupportedError(f"The {self.name} model has no maximum-likelihood fit. The bayes method can use it.")

    def curves(self, fit: Fit, gap: Gap) -> Curves:
        raise NotImplementedError

    def graph_data(self, sample: Sample) -> GraphData:
        """Every number that `graph` needs, so that one compilation serves all layers and trials."""
        raise UnsupportedError(
            f"The {self.name} model has no posterior. The plugin method can use it; for a flexible "
            "baseline hazard in the posterior, use the piecewise model."
        )

    def graph(self, pm: Any, data: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Any:
        """Declare the priors in the open PyMC model, and return the log-likelihood."""
        raise NotImplementedError

    def graph_key(self, data: GraphData) -> tuple[object, ...] | None:
        """Models with one key share a compilation."""
        return type(self).graph, *data.shapes.items()

    def pymc_model(self, pm: Any, sample: Sample, data: GraphData) -> Any:
        with pm.Model() as model:
            pm.Potential("log_likelihood", self.graph(pm, data.unpack(pm), data.shapes))
        return model

    def from_draws(self, sample: Sample, draws: Parameters) -> Fit:
        """From the PyMC model's variables to the parameters that `curves` takes."""
        raise NotImplementedError

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        """(draws, rows of the sample), on the data's own scale."""
        raise NotImplementedError

    def own_parameters(self, fit: Fit) -> Parameters:
        """Named draws of everything but the coefficients."""
        raise NotImplementedError

    def own_priors(self, sample: Sample) -> dict[str, str]:
        raise NotImplementedError

    def outcome_scale(self, sample: Sample) -> float:
        """The outcome's units in one unit of the sampled linear predictor."""
        return 1.0

    def reported(self, fit: Fit) -> Parameters:
        """Named draws in the data's own units."""
        covariates = fit.sample.covariates
        effect = ("log " if self.effect_on_log else "") + self.effect.replace("_", " ")
        beta = fit.parameters["beta"] / covariates.scales
        named = {f"{effect}, {name}": beta[:, column] for column, name in enumerate(covariates.names)}
        return named | self.own_parameters(fit)

    def priors(self, sample: Sample) -> dict[str, str]:
        """Each prior in words fit for a protocol."""
        effect = self.effect.replace("_", " ")
        default = f"Normal(0, {DEFAULT_SD})" + (" on the log" if self.effect_on_log else " outcome SDs")
        own = self._coefficient_priors(sample)
        words = {f"{effect}, treatment": default}
        words |= {f"{effect}, {name}": prior.describe(self.effect_on_log) for name, prior in own.items()}
        if set(sample.covariates.names[1:]) - set(own):
            words[f"{effect}, covariates"] = f"{default}, per 2 SD or between two levels"
        return words | self.own_priors(sample)

    def with_coefficients(
        self, sample: Sample, subjects: dict[str, Floats], fixed: dict[str, Any], constant: float
    ) -> GraphData:
        width = padded_size(sample.x.shape[1])
        mean, sd = np.zeros(width), np.ones(width)
        sd[: sample.x.shape[1]] = DEFAULT_SD
        for name, prior in self._coefficient_priors(sample).items():
            column = sample.covariates.names.index(name)
            per_unit = sample.covariates.scales[column] / self.outcome_scale(sample)
            mean[column], sd[column] = np.array(prior.normal(self.effect_on_log)) * per_unit
        return GraphData({"x": pad(sample.x, width)} | subjects, {"beta_mean": mean, "beta_sd": sd} | fixed, constant)

    def _coefficient_priors(self, sample: Sample) -> dict[str, Prior]:
        for name in self.covariate_effects:
            if name not in sample.covariates.names[1:]:
                hint = suggestion(name, sample.covariates.names[1:])
                raise InputError(f"Layer '{sample.name}' has a prior on '{name}', which its model lacks. {hint}")
        treatment = {} if self.treatment_prior is None else {"treatment": self.treatment_prior}
        return treatment | dict(self.covariate_effects)

    def as_family(self, family: "WorkingModel") -> "WorkingModel":
        """`family` with those of this model's priors that it also has."""
        shared = {f.name for f in fields(self)} & {f.name for f in fields(family)}
        priors = {name: getattr(self, name) for name in shared if isinstance(getattr(self, name), Prior | dict)}
        return replace(family, **priors)
