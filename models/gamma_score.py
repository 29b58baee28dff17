"""A model of your own for a positive score: gamma regression, with a shrunken effect of each group of any grouping.

Name it in a continuous layer with model = "gamma", and give the command --model-file models/gamma_score.py.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import bayes_pwr as bp


class GammaScore(bp.CustomScore):
    name = "gamma"

    def build(self, data: bp.LayerData) -> pm.Model:
        with pm.Model(coords={"column": data.columns, **data.group_names}) as model:
            linear = pm.Normal("level", np.log(data.value.mean()), 2) + data.x @ pm.Normal("beta", dims="column")
            for grouping, group in data.groups.items():
                sd = pm.LogNormal(f"{grouping}_sd", -2, 1)
                effects = pm.Deterministic(
                    f"{grouping}_effects", sd * pm.Normal(f"{grouping}_z", dims=grouping), dims=grouping
                )
                linear += effects[group]
            shape = pm.LogNormal("shape", 2, 1.5)
            pm.Gamma("value", alpha=shape, beta=shape / pm.math.exp(linear), observed=data.value)
        return model

    def linear(self, draws: Mapping[str, np.ndarray], data: bp.LayerData) -> np.ndarray:
        linear = draws["level"][:, None] + draws["beta"] @ data.x.T
        for grouping, group in data.groups.items():
            linear += draws[f"{grouping}_effects"][:, group]
        return linear

    def distribution(self, draws: Mapping[str, np.ndarray], linear: np.ndarray, data: bp.LayerData) -> Any:
        shape = draws["shape"][:, None]
        return stats.gamma(shape, scale=np.exp(linear) / shape)
