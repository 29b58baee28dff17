"""A model of your own for a count: some subjects never have an event, and the others' are negative binomial.

Name it in a count layer with model = "zero_inflated", and give the command --model-file models/zero_inflated.py.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm

import bayes_pwr as bp


class ZeroInflated(bp.CustomCount):
    name = "zero_inflated"

    def build(self, data: bp.LayerData) -> pm.Model:
        with pm.Model(coords={"column": data.columns}) as model:
            rate = pm.math.exp(pm.Normal("level", 0, 2.5) + data.x @ pm.Normal("beta", 0, 2.5, dims="column"))
            at_risk = pm.Beta("at_risk", 2, 2)
            variance = pm.LogNormal("variance", -0.5, 1)
            mean = rate * data.exposure
            pm.ZeroInflatedNegativeBinomial("count", psi=at_risk, mu=mean, alpha=1 / variance, observed=data.count)
        return model

    def event_rate(self, draws: Mapping[str, np.ndarray], data: bp.LayerData) -> bp.EventRate:
        rate = np.exp(draws["level"][:, None] + draws["beta"] @ data.x.T)
        at_risk = draws["at_risk"][:, None]
        return bp.EventRate(rate, draws["variance"], multiples=[0, 1], chances=[1 - at_risk, at_risk])
