"""The PyMC model that a user's `build` returns, with each subject's likelihood weighed where it must be."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from typing_extensions import override

from bayes_pwr.errors import InputError
from bayes_pwr.working_models.base import Parameters
from bayes_pwr.working_models.custom import rehearsal
from bayes_pwr.working_models.custom.base import HISTORY, Custom, CustomFit
from bayes_pwr.working_models.custom.likelihood_terms import LikelihoodTerms
from bayes_pwr.working_models.graph import DEFAULT_SD, Graph
from bayes_pwr.working_models.layer_data import LayerData, training_data
from bayes_pwr.working_models.sampling import compat
from bayes_pwr.working_models.variables import dimensions_of


class CustomGraph(Graph):
    """A custom model with its training set."""

    model: Custom

    @cached_property
    def data(self) -> LayerData:
        """The training set, as `build` gets it without `history`."""
        return training_data(self.training)

    @property
    def history_names(self) -> tuple[str, ...]:
        """The terms by which other layers multiply a time's or a count's rate."""
        return self.training.endpoint_data.covariates.names[len(self.training.columns) :]

    @override
    def build(self, pm: Any) -> Any:
        # A `CustomModel` that was accepted by an earlier release must still be, so it gets a warning instead.
        if self.model.gets_layer_data and (mismatch := self.mismatch):
            raise InputError(mismatch)
        return self.model_to_sample(pm)

    def model_to_sample(self, pm: Any) -> Any:
        """The user's model, with whatever the package adds to it."""
        model = self.model.pymc_model(pm, self.data)
        if self.training.is_weighted and (self.training.weights != 1).any():
            self.likelihood_terms(pm, self.data).raise_to(pm, model, self.training.weights)
        return model

    def likelihood_terms(self, pm: Any, data: LayerData) -> LikelihoodTerms:
        """Those of the user's model of these data."""
        return LikelihoodTerms.of(partial(self.model.pymc_model, pm), data, self.model.name)

    def log_ratios_of_history(self, pm: Any, model: Any) -> Any:
        """Declare a coefficient for each term of history in the model. Without any, the vector is empty."""
        if not self.history_names:
            return pm.math.zeros(0)
        model.add_coord("term_of_history", self.history_names)
        with model:
            return pm.Normal(HISTORY, 0, DEFAULT_SD, dims="term_of_history")

    @cached_property
    def mismatch(self) -> str | None:
        """How `build` and its NumPy twin disagree, if they do."""
        return rehearsal.mismatch(compat.pymc(), self.model, self.data, self.of_variables)

    def of_variables(self, draws: Parameters) -> CustomFit:
        """The fit that holds these draws, with nothing checked or worked out from them."""
        n_draws = len(next(iter(draws.values())))
        beta = np.zeros((n_draws, self.training.x.shape[1]))
        if HISTORY in draws:
            beta[:, len(self.training.columns) :] = draws[HISTORY]
        priors = {"all parameters": f"as written in {type(self.model).__name__}.build"}
        if self.history_names:
            priors[f"{self.model.measure_of_history}, history"] = f"Normal(0, {DEFAULT_SD}) on the log"
        return CustomFit(
            model=self.model,
            training=self.training,
            parameters=draws,
            priors=priors,
            coefficients_of_columns=beta,
            intercept=np.zeros(n_draws),
            dimensions={},
        )

    @override
    def fit(self, draws: Parameters) -> CustomFit:
        fit = self.of_variables(draws)
        self.model.require_valid(fit.select(slice(20)), self.training.x[:20])
        if not self.model.gets_layer_data:
            return fit
        model = self.model.pymc_model(compat.pymc(), self.data)
        with_dimensions = model.named_vars_to_dims.keys() & draws.keys()
        dimensions = {name: dimensions_of(model, name, draws[name].shape[1:]) for name in with_dimensions}
        return replace(fit, dimensions=dimensions)
