"""The log-normal accelerated-failure-time family: log T = intercept + x·beta + sigma·Z.

Times are in units of the horizon throughout, so that the fits and the default priors are free of the time unit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.histories import EventTime, Gap
from bayes_pwr.pairs.curves import SurvivalCurves
from bayes_pwr.working import newton
from bayes_pwr.working.base import Fit, Parameters, WorkingModel
from bayes_pwr.working.graph import DEFAULT_SD, Regression, Shapes, coefficients, normal
from bayes_pwr.working.prior import Prior
from bayes_pwr.working.training import Training

TREATMENT_ARM, CONTROL_ARM = 0.5, -0.5
# Each is a mean and an SD. The median lies past the horizon, as most subjects of most trials are event-free there.
DEFAULT_LOG_MEDIAN = (1.0, DEFAULT_SD)
DEFAULT_LOG_SIGMA = (0.0, 0.75)
# A fitted sigma below this is on its way to 0: the model passes through every event time.
VANISHING_SIGMA = 1e-5
# Added to a log median, this leaves no chance of an event at any time that a trial can have.
NEVER = 1e4


@dataclass(frozen=True, kw_only=True)
class LogNormal(WorkingModel):
    """Log-normal accelerated failure time.

    `time_ratio` is the treatment's times over the control's, so above 1 means later events. `median_survival` is
    the control arm's, at average covariates. `sigma` is the SD of log time.
    """

    name: ClassVar[str] = "lognormal"
    effect: ClassVar[str] = "time_ratio"

    time_ratio: Prior | None = None
    median_survival: Prior | None = None
    sigma: Prior | None = None

    def curves(self, fit: Fit, gap: Gap) -> SurvivalCurves:
        return SurvivalCurves(gap.start, gap.end, gap.x, gap.shift, partial(_log_survival, fit), fit.n_draws)

    def maximise(self, training: Training) -> Fit:
        log_time, event = _outcomes(training)
        n_columns = training.x.shape[1]
        if not event.any():
            no_events = {"intercept": np.array([np.inf]), "beta": np.zeros((1, n_columns)), "sigma": np.ones(1)}
            return Fit(self, training, no_events, limiting=True)

        objective = partial(_objective, training.x_with_intercept, log_time, event, training.weights)
        point, limiting = newton.maximise(objective, np.append(np.zeros(1 + n_columns), 1.0))
        sigma = 1 / point[-1]
        intercept, beta = point[0] * sigma, point[1:-1] * sigma
        parameters = {"intercept": np.array([intercept]), "beta": beta[None, :], "sigma": np.array([sigma])}

        for arm in (TREATMENT_ARM, CONTROL_ARM):
            in_arm = training.x[:, 0] == arm
            if in_arm.any() and not event[in_arm].any():
                # Newton stops once this arm's curve is flat over its follow-up, but it must stay flat to the horizon.
                # These two steps add up in this arm and cancel in the other.
                parameters["intercept"] += NEVER / 2
                parameters["beta"][:, 0] += NEVER * arm
                limiting = True
        return Fit(self, training, parameters, limiting=bool(limiting or sigma < VANISHING_SIGMA))

    def graph(self, training: Training) -> Regression:
        log_time, event = _outcomes(training)
        if self.median_survival is None:
            # Midway between the arms, so that the default favours neither.
            median_arm = 0.0
            median_mean, median_sd = DEFAULT_LOG_MEDIAN
            median_words = f"Normal({median_mean:g}, {median_sd:g}) on the log, in horizons, midway between the arms"
        else:
            median_arm = CONTROL_ARM
            median_mean, median_sd = self.median_survival.normal(on_log=True)
            median_mean -= np.log(training.horizon)
            median_words = self.median_survival.describe(on_log=True)
        if self.sigma is None:
            sigma_mean, sigma_sd = DEFAULT_LOG_SIGMA
            sigma_words = f"Normal({sigma_mean:g}, {sigma_sd:g}) on the log"
        else:
            sigma_mean, sigma_sd = self.sigma.normal(on_log=True)
            sigma_words = self.sigma.describe(on_log=True)

        # An exponential curve's median, with half an event added so that it is finite without events.
        crude_log_median = np.log(np.log(2) * np.exp(log_time).sum() / (event.sum() + 0.5))
        subjects = {"centred_log_time": log_time - crude_log_median, "event": event.astype(float)}
        subjects |= {"share": training.weights} if training.is_weighted else {}
        fixed = {
            "median_arm": median_arm,
            "median_mean": median_mean - crude_log_median,
            "median_sd": median_sd,
            "sigma_mean": sigma_mean,
            "sigma_sd": sigma_sd,
        }

        def parameters(draws: Parameters) -> Parameters:
            beta = draws["beta"]
            intercept = crude_log_median + draws["centred_log_median"] - median_arm * beta[:, 0]
            return {"intercept": intercept, "beta": beta, "sigma": np.exp(draws["log_sigma"])}

        priors = {"median survival": median_words, "sigma": sigma_words}
        return Regression(self, training, _declare, subjects, fixed, priors, parameters)

    def log_likelihood(self, fit: Fit, rows: Ints) -> Floats:
        _, event = _outcomes(fit.training)
        time = fit.training.positive_time[rows]
        z = _residual(fit, fit.training.x[rows], time)
        log_density = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * fit.parameters["sigma"][:, None] * time)
        return np.where(event[rows], log_density, special.log_ndtr(-z))

    def reported(self, fit: Fit) -> dict[str, Floats]:
        control_log_median = fit.parameters["intercept"] + CONTROL_ARM * fit.parameters["beta"][:, 0]
        return {
            **fit.coefficients(),
            "log median survival": control_log_median + np.log(fit.training.horizon),
            "sigma": fit.parameters["sigma"],
        }


def _outcomes(training: Training) -> tuple[Floats, np.ndarray]:
    """Each subject's log time, and whether it is an event's."""
    assert isinstance(training.history, EventTime)
    return np.log(training.positive_time / training.horizon), training.history.event


def _residual(fit: Fit, x: Floats, time: Floats) -> Floats:
    """The Z that would give each time, (draws, subjects)."""
    log_median = fit.parameters["intercept"][:, None] + fit.linear(x)
    return (np.log(time / fit.training.horizon) - log_median) / fit.parameters["sigma"][:, None]


def _log_survival(fit: Fit, x: Floats, time: Floats) -> Floats:
    return special.log_ndtr(-_residual(fit, x, time))


def _objective(
    design: Floats, log_time: Floats, event: np.ndarray, weight: Floats, point: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient and minus its Hessian.

    `point` holds the intercept and beta over sigma, then 1/sigma. In these the log-likelihood is concave.
    """
    scaled_coefficients, inverse_sigma = point[:-1], point[-1]
    if inverse_sigma <= 0:
        return -np.inf, np.zeros(len(point)), np.eye(len(point))
    z = inverse_sigma * log_time - design @ scaled_coefficients
    log_likelihood = (weight * np.where(event, np.log(inverse_sigma) - z**2 / 2, special.log_ndtr(-z))).sum()

    # The normal's density over its upper tail. Through erfcx it holds where both would underflow.
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    # Minus the first and second derivatives in z. The second lies in [0, 1], but for round-off in the far tail.
    slope = weight * np.where(event, z, hazard)
    curvature = weight * np.where(event, 1.0, np.clip(hazard * (hazard - z), 0, 1))

    n_events = weight @ event
    gradient = np.append(design.T @ slope, n_events / inverse_sigma - slope @ log_time)
    information = newton.bordered(
        newton.weighted_square(design, curvature),
        -design.T @ (curvature * log_time),
        n_events / inverse_sigma**2 + curvature @ log_time**2,
    )
    return log_likelihood, gradient, information


def _declare(pm: Any, data: Any, shapes: Shapes) -> Any:
    beta, linear = coefficients(pm, data, shapes)
    centred_log_median = normal(pm, "centred_log_median", data["median_mean"], data["median_sd"])
    log_sigma = normal(pm, "log_sigma", data["sigma_mean"], data["sigma_sd"])
    intercept = centred_log_median - data["median_arm"] * beta[0]
    z = (data["centred_log_time"] - intercept - linear) / pm.math.exp(log_sigma)
    log_density = -log_sigma - z**2 / 2
    # PyMC's normal log CDF goes through erfcx, so it and its gradient hold in the far tail.
    log_survival = pm.logcdf(pm.Normal.dist(), -z)
    each = data["event"] * log_density + (1 - data["event"]) * log_survival
    return pm.math.sum(data["share"] * each if "share" in data else each)
