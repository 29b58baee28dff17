"""The paper's simulated trial: death, then first hospitalisation."""

from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, require_number, require_whole
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.running import stream
from bayes_pwr.simulation.generator import complete_tally, go_missing, win_ratio_of
from bayes_pwr.trial.specification.layers import TimeToEvent
from bayes_pwr.trial.trial import Trial

_LAYERS = (
    TimeToEvent("death", time="death_time", status="death", terminal=True),
    TimeToEvent("hospitalisation", time="hospital_time", status="hospital"),
)
_POPULATION = 2_000_000
_HOSPITAL_SHAPE = 0.6  # of its Weibull time; that of death is 1


class _Latent(NamedTuple):
    """Subjects with their true event times, before any censoring."""

    baseline: dict[str, Floats]  # the columns of the arm and the covariates
    death: Floats
    hospital: Floats


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One cell of the paper's simulation study, whose layers are death and then the first hospitalisation.

    The paper gives no values for `rho`, `t_max`, `dropout_from` and `landmark`, so their defaults are ours.

    Parameters
    ----------
    missing : float
        The share whose hospitalisation is missing, among those who were followed to the `landmark`.
    dropout : float
        The share who drop out.
    n : int
        The number of subjects in both arms together.
    horizon : float
        The time at which outcomes are compared.
    rho : float
        The correlation of the normal variables behind the two times.
    t_max : float
        The end of follow-up.
    dropout_from : float
        The share of `t_max` from which subjects drop out, at a uniform time. It is the paper's f_D.
    landmark : float
        Only those who were followed for this long can go missing. It is the paper's L.
    effect : float
        Scales the treatment's log hazard ratios. The paper has 1.
    lethality : float
        Multiplies the hazard of death after a hospitalisation. The paper has 1.
    """

    missing: float = 0.0
    dropout: float = 0.0
    n: int = 150
    horizon: float = 5.0
    rho: float = 0.5
    t_max: float = 5.0
    dropout_from: float = 0.2
    landmark: float = 1.0
    effect: float = 1.0
    lethality: float = 1.0

    def __post_init__(self) -> None:
        require_whole("n", self.n, limits.SMALLEST_SIMULATED_TRIAL, limits.SUBJECTS)
        for name, value in asdict(self).items():
            if name in ("horizon", "t_max", "lethality"):
                require_number(name, value, above=0)
            else:
                require_number(name, value)
            # A setting's repr keys the random streams, so 1 and 1.0 must be written alike.
            number = int(value) if name == "n" else float(value)
            object.__setattr__(self, name, number)
        require_number("rho", self.rho, above=-1, below=1)
        for name in ("missing", "dropout", "dropout_from"):
            share = getattr(self, name)
            if not 0 <= share < 1:
                raise InputError(f"{name} is a share from 0 to below 1, not {share:g}.")

    def simulate(self, seed: int = 1) -> Trial:
        """One simulated trial."""
        return self.generate(stream(seed))[0]

    def oracle_win_ratio(self, seed: int = 1) -> float:
        """The classical win ratio of `simulate(seed)` had nothing been censored or missing."""
        return self.generate(stream(seed))[1]

    def population_win_ratio(self) -> float:
        """From two million simulated subjects; its error is about 0.2%."""
        if not self.effect:
            return 1.0
        # These three settings do not bear on the truth, so scenarios that differ only in them share one result.
        return _population_win_ratio(replace(self, missing=0, dropout=0, n=limits.SMALLEST_SIMULATED_TRIAL))

    def describe(self) -> dict[str, Any]:
        """The settings that name it in a study's table and checkpoint."""
        return asdict(self)

    def generate(self, rng: np.random.Generator) -> tuple[Trial, float]:
        """One trial as it was seen, and its win ratio had nothing been censored or missing."""
        latent = self._latent(self.n, rng)
        baseline, death, hospital = latent

        dropout_time = rng.uniform(self.dropout_from * self.t_max, self.t_max, self.n)
        drops_out = rng.random(self.n) < self.dropout
        censoring = np.where(drops_out, dropout_time, self.t_max)
        followed = np.minimum(death, censoring)

        log_odds = 0.3 * baseline["x1"] + 1.2 * baseline["risk"] + 1.2 * (1 - baseline["arm"])
        missing = go_missing(log_odds, followed >= self.landmark, self.missing, rng)
        outcomes = {
            "death_time": followed,
            "death": (death <= censoring).astype(float),
            "hospital_time": np.where(missing, np.nan, np.minimum(hospital, followed)),
            "hospital": np.where(missing, np.nan, hospital <= followed),
        }
        trial = Trial(
            pd.DataFrame(baseline | outcomes),
            arm="arm",
            treatment=1,
            control=0,
            horizon=self.horizon,
            covariates=["x1", "x2", "risk"],
            layers=_LAYERS,
        )
        return trial, self._oracle(latent)

    def _latent(self, n: int, rng: np.random.Generator) -> _Latent:
        """Draw n subjects, as in the "Data-generating mechanism" of Li, Lei and Dong.

        Each time is Weibull, (-log Φ(V) / rate)^(1 / shape), and the two normal variables V have the correlation `rho`.
        """
        arm, risk = (rng.random((2, n)) < 0.5).astype(float)
        x1, x2, death_normal, independent_normal = rng.standard_normal((4, n))
        hospital_normal = self.rho * death_normal + np.sqrt(1 - self.rho**2) * independent_normal
        covariate_effect = 0.5 * x1 - 0.3 * x2

        death_rate = np.where(risk, 0.04, 0.02) * np.exp(covariate_effect + 0.4 * risk)
        death = -log_ndtr(death_normal) / death_rate

        treatment_effect = self.effect * arm * (-0.1 - 1.2 * risk)
        hospital_rate = np.where(risk, 1.6, 0.1) * np.exp(covariate_effect + 0.5 * risk + treatment_effect)
        hospital = (-log_ndtr(hospital_normal) / hospital_rate) ** (1 / _HOSPITAL_SHAPE)

        # The time to death is exponential, so to multiply its hazard is to divide the time that is left.
        hastened_death = hospital + (death - hospital) / self.lethality
        death = np.where(hospital < death, hastened_death, death)
        return _Latent({"arm": arm, "x1": x1, "x2": x2, "risk": risk}, death, hospital)

    def _oracle(self, latent: _Latent) -> float:
        """The classical win ratio of the true times, up to the horizon."""
        death = np.where(latent.death <= self.horizon, latent.death, np.inf)
        at_risk_until = np.minimum(death, self.horizon)
        hospital = np.where(latent.hospital <= at_risk_until, latent.hospital, np.inf)
        rules = [Rule(layer.name, k) for k, layer in enumerate(_LAYERS)]
        return win_ratio_of(complete_tally(latent.baseline["arm"] == 1, [death, hospital], rules))


@cache
def _population_win_ratio(scenario: Scenario) -> float:
    return scenario._oracle(scenario._latent(_POPULATION, stream(0)))
