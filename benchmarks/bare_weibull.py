"""The yardstick for a whole analysis: import PyMC and sample one bare Weibull layer of the same size."""

import numpy as np
import pymc as pm

rng = np.random.default_rng(1)
x = rng.integers(2, size=(426, 2)) - 0.5
log_time, event = np.log(rng.exponential(size=426)), (rng.random(426) < 0.25).astype(float)

with pm.Model():
    level, log_shape = pm.Normal("level", 0, 2.5), pm.Normal("log_shape", 0, 0.75)
    log_hazard = level + x @ pm.Normal("beta", 0, 2.5, shape=2) + pm.math.exp(log_shape) * log_time
    pm.Potential("log_likelihood", (event * (log_hazard + log_shape) - pm.math.exp(log_hazard)).sum())
    pm.sample(1000, chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False)
