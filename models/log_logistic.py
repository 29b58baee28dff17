"""A working model of your own: log-logistic survival, S(t) = 1 / (1 + exp(level + x·beta) t^shape).

bayes-pwr analyze models/pbc.toml --model-file models/log_logistic.py --model log_logistic
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm

import bayes_pwr as bp


class LogLogistic(bp.CustomModel):
    name = "log_logistic"

    def build(self, x: np.ndarray, time: np.ndarray, event: np.ndarray) -> pm.Model:
        with pm.Model() as model:
            level = pm.Normal("level", -1, 2.5)
            beta = pm.Normal("beta", 0, 2.5, shape=x.shape[1])
            shape = pm.LogNormal("shape", 0, 0.75)
            log_odds = level + x @ beta + shape * np.log(time)
            log_survival = -pm.math.log1pexp(log_odds)
            log_hazard = pm.math.log(shape / time) + log_odds + log_survival
            pm.Potential("log_likelihood", (event * log_hazard + log_survival).sum())
        return model

    def log_survival(self, draws: Mapping[str, np.ndarray], x: np.ndarray, time: np.ndarray) -> np.ndarray:
        log_odds = draws["level"][:, None] + draws["beta"] @ x.T + draws["shape"][:, None] * np.log(time)
        return -np.logaddexp(0, log_odds)
