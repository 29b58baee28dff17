"""The paper's simulated trial: death, then first hospitalisation."""

from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, require_number, require_whole
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.running import stream
from bayes_pwr.simulation.generator import complete_win_ratio, go_missing
from bayes_pwr.trial.specification.layers import TimeToEvent
from bayes_pwr.trial.trial import Trial

_LAYERS = (
    TimeToEvent("death", time="death_time", status="death", terminal=True),
    TimeToEvent("hospitalisation", time="hospital_time", status="hospital"),
)
_POPULATION = 2_000_000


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
        require_whole("n", self.n, 20, limits.SUBJECTS)
        for name, value in asdict(self).items():
            require_number(name, value, above=0 if name in ("horizon", "t_max", "lethality") else -np.inf)
            object.__setattr__(self, name, int(value) if name == "n" else float(value))
        require_number("rho", self.rho, above=-1, below=1)
        for name in ("missing", "dropout", "dropout_from"):
            if not 0 <= getattr(self, name) < 1:
                raise InputError(f"{name} is a share from 0 to below 1, not {getattr(self, name):g}.")

    def simulate(self, seed: int = 1) -> Trial:
        """One simulated trial."""
        return self.generate(stream(seed))[0]

    def oracle_win_ratio(self, seed: int = 1) -> float:
        """The classical win ratio of `simulate(seed)` had nothing been censored or missing."""
        return self.generate(stream(seed))[1]

    def population_win_ratio(self) -> float:
        """From two million simulated subjects; its error is about 0.2%."""
        return _population(replace(self, missing=0, dropout=0, n=20)) if self.effect else 1.0

    def describe(self) -> dict[str, Any]:
        """The settings that name it in a study's table and checkpoint."""
        return asdict(self)

    def generate(self, rng: np.random.Generator) -> tuple[Trial, float]:
        """One trial as it was seen, and its win ratio had nothing been censored or missing."""
        columns, death, hospital = self._latent(self.n, rng)
        leaves = rng.uniform(self.dropout_from * self.t_max, self.t_max, self.n)
        leaves = np.where(rng.random(self.n) < self.dropout, leaves, self.t_max)
        followed = np.minimum(death, leaves)
        log_odds = 0.3 * columns["x1"] + 1.2 * columns["risk"] + 1.2 * (1 - columns["arm"])
        missing = go_missing(log_odds, followed >= self.landmark, self.missing, rng)
        outcomes = {
            "death_time": followed,
            "death": (death <= leaves).astype(float),
            "hospital_time": np.where(missing, np.nan, np.minimum(hospital, followed)),
            "hospital": np.where(missing, np.nan, hospital <= followed),
        }
        trial = Trial(
            pd.DataFrame(columns | outcomes), arm="arm", treatment=1, control=0, horizon=self.horizon,
            covariates=["x1", "x2", "risk"], layers=_LAYERS,
        )  # fmt: skip
        return trial, self._oracle(columns["arm"], death, hospital)

    def _latent(self, n: int, rng: np.random.Generator) -> tuple[dict[str, Floats], Floats, Floats]:
        arm, risk = (rng.random((2, n)) < 0.5).astype(float)
        x1, x2, first, other = rng.standard_normal((4, n))
        second = self.rho * first + np.sqrt(1 - self.rho**2) * other
        shared = 0.5 * x1 - 0.3 * x2
        death = -log_ndtr(first) / (np.where(risk, 0.04, 0.02) * np.exp(shared + 0.4 * risk))
        rate = np.where(risk, 1.6, 0.1) * np.exp(shared + 0.5 * risk + self.effect * arm * (-0.1 - 1.2 * risk))
        hospital = (-log_ndtr(second) / rate) ** (1 / 0.6)
        death = np.where(hospital < death, hospital + (death - hospital) / self.lethality, death)
        return {"arm": arm, "x1": x1, "x2": x2, "risk": risk}, death, hospital

    def _oracle(self, arm: Floats, death: Floats, hospital: Floats) -> float:
        death = np.where(death <= self.horizon, death, np.inf)
        hospital = np.where(hospital <= np.minimum(death, self.horizon), hospital, np.inf)
        return complete_win_ratio(arm == 1, [death, hospital], [Rule(layer.name, k) for k, layer in enumerate(_LAYERS)])


@cache
def _population(scenario: Scenario) -> float:
    columns, death, hospital = scenario._latent(_POPULATION, stream(0))
    return scenario._oracle(columns["arm"], death, hospital)
