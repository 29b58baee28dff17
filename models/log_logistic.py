"""A model of your own for a time: log-logistic survival, S(t) = 1 / (1 + exp(level + x·beta) t^shape).

bayes-pwr analyze models/pbc.toml --model-file models/log_logistic.py --model log_logistic
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm

import bayes_pwr as bp


class LogLogistic(bp.CustomTime):
    name = "log_logistic"

    def build(self, data: bp.LayerData) -> pm.Model:
        with pm.Model(coords={"column": data.columns}) as model:
            level = pm.Normal("level", -1, 2.5)
            beta = pm.Normal("beta", 0, 2.5, dims="column")
            shape = pm.LogNormal("shape", 0, 0.75)
            log_odds = level + data.x @ beta + shape * np.log(data.time)
            log_survival = -pm.math.log1pexp(log_odds)
            log_hazard = pm.math.log(shape / data.time) + log_odds + log_survival
            pm.Potential("log_likelihood", data.event * log_hazard + log_survival)
        return model

    def log_survival(self, draws: Mapping[str, np.ndarray], data: bp.LayerData, time: np.ndarray) -> np.ndarray:
        log_odds = draws["level"][:, None] + draws["beta"] @ data.x.T + draws["shape"][:, None] * np.log(time)
        return -np.logaddexp(0, log_odds)

    def further_ratios(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"odds ratio": np.exp(draws["beta"][:, 0])}
