"""A model of your own for a grade: the covariates multiply the odds of each level against the one below it.

Name it in a layer with model = "adjacent_categories", and give the command --model-file models/adjacent_categories.py.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from scipy.special import softmax

import bayes_pwr as bp


class AdjacentCategories(bp.CustomGrade):
    name = "adjacent_categories"

    def build(self, data: bp.LayerData) -> pm.Model:
        steps = np.arange(len(data.levels))
        with pm.Model(coords={"column": data.columns, "level": data.levels}) as model:
            linear = data.x @ pm.Normal("beta", 0, 2.5, dims="column")
            log_odds = pm.ZeroSumNormal("log_odds", 2.5, dims="level")
            pm.Categorical("grade", logit_p=log_odds + linear[:, None] * steps, observed=data.grade)
        return model

    def chances(self, draws: Mapping[str, np.ndarray], linear: np.ndarray, data: bp.LayerData) -> np.ndarray:
        steps = np.arange(len(data.levels))
        return softmax(draws["log_odds"][:, None, :] + linear[:, :, None] * steps, axis=2)
