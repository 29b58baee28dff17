"""The protocol for a user's own PyMC model of a time layer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.errors import InputError
from bayes_pwr.pairs.curves import SurvivalCurves
from bayes_pwr.working.base import Fit, Gap, Parameters, WorkingModel
from bayes_pwr.working.graph import GraphData
from bayes_pwr.working.sample import Sample
from bayes_pwr.working.weibull import Weibull


@dataclass(frozen=True, kw_only=True)
class CustomModel(WorkingModel):
    """Subclass this, set `name`, and write `build` and `log_survival`.

    Times are in units of the horizon. The first column of `x` is the arm, +1/2 for treatment and -1/2
    for control; the others are centred and scaled covariates.
    """

    name: ClassVar[str] = "custom"

    def __post_init__(self) -> None:
        if self.covariate_effects:
            raise InputError(f"The {self.name} model sets its priors in `build`, and takes no covariate_effects.")

    def build(self, x: Floats, time: Floats, event: Floats) -> Any:
        """A `pymc.Model` for x (subjects, columns), positive times, and 0/1 events."""
        raise InputError(f"The custom model '{self.name}' needs a `build` method.")

    def log_survival(self, draws: Mapping[str, Floats], x: Floats, time: Floats) -> Floats:
        """log S(time | x) in NumPy, (draws, subjects), for `time` of that shape.

        `draws` holds the model's variables by name, with the draw as the first axis.
        """
        raise InputError(f"The custom model '{self.name}' needs a `log_survival` method.")

    def for_maximum_likelihood(self) -> WorkingModel:
        return Weibull()

    def curves(self, fit: Fit, gap: Gap) -> SurvivalCurves:
        return SurvivalCurves(gap.start, gap.end, lambda time: self._checked(fit, gap.x, time), gap.shift, fit.n_draws)

    def graph_data(self, sample: Sample) -> GraphData:
        return GraphData()

    def graph_key(self, data: GraphData) -> None:
        return None

    def pymc_model(self, pm: Any, sample: Sample, data: GraphData) -> Any:
        model = self.build(sample.x.copy(), sample.positive_time / sample.horizon, sample.event.copy())
        if not isinstance(model, pm.Model):
            raise InputError(f"`build` of the custom model '{self.name}' must return a pymc.Model.")
        return model

    def from_draws(self, sample: Sample, draws: Parameters) -> Fit:
        fit = Fit(self, sample, draws)
        times = np.array([1e-100, 0.25, 0.5, 1.0]) * sample.horizon
        curve = np.stack([self._checked(fit.select(slice(20)), sample.x[:20], time) for time in times])
        if (np.diff(curve, axis=0) > 1e-9).any() or (curve > 1e-9).any():
            raise InputError(
                f"`log_survival` of the custom model '{self.name}' must be at most 0 and fall with time. "
                "Return the logarithm of the survival function."
            )
        return fit

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        x, time, step = fit.sample.x[rows], fit.sample.positive_time[rows], 1e-4
        fall = self._checked(fit, x, time * (1 - step)) - self._checked(fit, x, time * (1 + step))
        log_hazard = np.log(np.maximum(fall, 1e-300) / (2 * step * time))
        return fit.sample.event[rows] * log_hazard + self._checked(fit, x, time)

    def reported(self, fit: Fit) -> Parameters:
        flat = {name: values.reshape(len(values), -1) for name, values in fit.parameters.items()}
        return {
            name if values.shape[1] == 1 else f"{name}[{k}]": column
            for name, values in flat.items()
            if values.shape[1] < len(fit.sample.rows)
            for k, column in enumerate(values.T)
        }

    def priors(self, sample: Sample) -> dict[str, str]:
        return {"all parameters": f"as written in {type(self).__name__}.build"}

    def _checked(self, fit: Fit, x: Floats, time: Floats) -> Floats:
        shape = (fit.n_draws, len(x))
        result = np.asarray(self.log_survival(fit.parameters, x, np.broadcast_to(time / fit.sample.horizon, shape)))
        if result.shape != shape or np.isnan(result).any():
            raise InputError(
                f"`log_survival` of the custom model '{self.name}' must return numbers of shape "
                f"(draws, subjects) = {shape}; it gave shape {result.shape}, or NaN."
            )
        return result
