"""A success rule's type I error, power and assurance over sample sizes."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, UnsupportedError
from bayes_pwr.posterior.analysis import Analysis, Settings
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.results.posterior_estimate import SuccessRule
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.generator import key_of
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.study import STUDY_SAMPLING, mean_with_error
from bayes_pwr.working.families import Models, assign
from bayes_pwr.working.sampler import Sampling


def operating_characteristics(
    design: Design,
    *,
    sizes: Sequence[int],
    success: SuccessRule | None = None,
    prior: WinRatioPrior | None = None,
    model: Models = None,
    history: bool = False,
    replicates: int = 1000,
    draws: int = STUDY_SAMPLING.draws,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """How often the posterior meets the rule, for each total sample size.

    Type I error is with no effect in any layer, power with each effect at its median, and assurance with
    each effect drawn from its prior; with no uncertain effect, assurance is the power. A trial that cannot be
    analysed counts as no success, and in the column `failed`. `flagged` counts fits with divergences.
    """
    if not len(sizes):
        raise InputError("Give at least one sample size.")
    sampling = Sampling(draws, STUDY_SAMPLING.chains, STUDY_SAMPLING.tune)
    models = assign(design.simulate().cohort, model)
    settings = Settings(
        models, "all", "conditional", prior, success or SuccessRule(), sampling, seed, 1, False, history
    )
    mean, sd = design.effects.T
    truths = {"type_i_error": (0 * mean, 0 * sd), "power": (mean, 0 * sd), "assurance": (mean, sd)}
    keys, cells = {}, {}
    for n in dict.fromkeys(sizes):
        sized = design.replace(n=n)
        for measure, truth in truths.items():
            label = "power" if measure == "assurance" and not sd.any() else measure
            keys[n, measure] = zlib.crc32(label.encode(), key_of(sized))
            cells[keys[n, measure]] = partial(_replicate, sized, truth, settings)
    identity = (settings, "history") if history else settings
    results = Runner(replicates, seed, workers, scheduler, checkpoint, progress).run(cells, identity, 20)
    rows = []
    for (n, measure), key in keys.items():
        met, flagged = results[key].T
        rate, error = mean_with_error("rate", met == 1).values()
        counts = {"replicates": len(met), "failed": int(np.isnan(met).sum()), "flagged": int(np.nansum(flagged))}
        rows.append({"n": n, "measure": measure, "probability": rate, "mc_error": error} | counts)
    return pd.DataFrame(rows)


def _replicate(design: Design, truth: tuple[Floats, Floats], settings: Settings, rng: np.random.Generator) -> Floats:
    assert settings.success is not None
    trial, _ = design.generate(rng, rng.normal(*truth))
    try:
        analysis = Analysis.fit(trial.cohort, replace(settings, seed=int(rng.integers(2**31))))
        probability = analysis.weigh().probability_above(settings.success.above).probability
    except UnsupportedError:
        raise
    except InputError:
        return np.full(2, np.nan)
    diverged = any(fit.divergences for fit in analysis.fits.values())
    return np.array([probability > settings.success.probability, diverged], dtype=float)
