"""The answer under other priors on the win ratio, and the weight on an earlier trial at which it tips."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_pwr.errors import Caution, InputError, announced
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.reweighting import ConflictError, Weighted, describe, reweight
from bayes_pwr.posterior.win_ratio_prior import VAGUE_LOG_SD, WinRatioPrior
from bayes_pwr.results.sensitivity import MAIN, Sensitivity
from bayes_pwr.sensitivity.main_analysis import MainAnalysis

_DEFAULT_TARGET = 1.5


def vary_prior(
    posterior: Posterior, priors: Mapping[str, WinRatioPrior] | None = None, *, historical: WinRatioPrior | None = None
) -> Sensitivity:
    """Give the answer under the flat prior, the main one, and others.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.
    priors : dict, optional
        Each `WinRatioPrior` by name. By default they are sceptical and enthusiastic about 1.5.
    historical : WinRatioPrior, optional
        This is mixed with a vague component at weights from 0 to 1. It defaults to the main prior, whose widest
        component, unless it is from several trials, is then the vague one.

    Returns
    -------
    Sensitivity
        The tables are "priors", "weights" and "tipping".
    """
    main = MainAnalysis(posterior)
    analysis = main.analysis
    main_prior = main.analysis.settings.prior
    if priors is None:
        sceptical = WinRatioPrior.sceptical(_DEFAULT_TARGET)
        enthusiastic = WinRatioPrior.enthusiastic(_DEFAULT_TARGET)
        priors = {f"sceptical of {_DEFAULT_TARGET}": sceptical, f"enthusiastic about {_DEFAULT_TARGET}": enthusiastic}
    if not all(isinstance(prior, WinRatioPrior) for prior in (*priors.values(), *([historical] if historical else []))):
        raise InputError("Each prior must be a WinRatioPrior.")
    rows = []
    remarks: list[str] = []
    for name, prior in [("flat", None), *([(MAIN, main_prior)] if main_prior else []), *priors.items()]:
        weighted = None
        worth = {"effective_subjects": 0.0 if prior is None else np.nan, "conflict_p": np.nan}
        try:
            weighted = reweight(analysis.batch, analysis.settings.sampling.chains, prior)
        except ConflictError as error:
            remarks.append(Caution("rerun_refused", f"Prior '{name}': {error}"))
        if prior and weighted:
            borrowing = describe(prior, weighted, analysis.cohort.worth)
            worth = {"effective_subjects": borrowing.effective_subjects, "conflict_p": borrowing.conflict_p}
        rows.append({"prior": name} | main.row(weighted) | worth)
    tables = {"priors": pd.DataFrame(rows)}

    vague: tuple[float, ...] = (1.0, VAGUE_LOG_SD)
    if historical is None and main_prior is not None:
        parts = list(main_prior.components)
        parts = parts if main_prior.synthesis else sorted(parts, key=lambda component: component[1])
        informed = main_prior.synthesis.components if main_prior.synthesis else max(len(parts) - 1, 1)
        historical = WinRatioPrior(parts[:informed])
        vague = parts[-1][:2] if parts[informed:] else vague
    if historical is None:
        remarks.append("There is no historical prior, so there is no tipping point in its weight.")
    else:
        tables |= _tipping(main, historical, vague, remarks)
    return announced(main.result("priors", tables, remarks))


def _tipping(
    main: MainAnalysis, historical: WinRatioPrior, vague: tuple[float, ...], remarks: list[str]
) -> dict[str, pd.DataFrame]:
    analysis = main.analysis
    rule = main.rule
    batches = 1

    def at(weight: float) -> tuple[WinRatioPrior, Weighted]:
        parts = [(median, sd, share * weight) for median, sd, share in historical.components] + [(*vague, 1 - weight)]
        prior = WinRatioPrior([part for part in parts if part[2] > 0])
        return prior, reweight(analysis.batch, analysis.settings.sampling.chains, prior, batches)

    rows: list[dict[str, Any]] = []
    # From the hardest weight down, and on the same draws throughout, so that the curve is smooth.
    for weight in np.linspace(1, 0, 21).round(2):
        try:
            prior, weighted = at(weight)
        except ConflictError as error:
            remarks.append(Caution("rerun_refused", f"Historical weight {weight:g}: {error}"))
            continue
        batches = len(weighted.weights) // weighted.batch_size
        last = describe(prior, weighted, analysis.cohort.worth).components[-1].posterior_weight
        rows.insert(0, {"weight": weight, "posterior_weight": 1 - last if weight < 1 else 1.0} | main.row(weighted))
    tipping = np.nan
    if rows and rows[0]["met"] != rows[-1]["met"]:
        try:
            ends = rows[0]["weight"], rows[-1]["weight"]
            tipping = brentq(lambda weight: main.row(at(weight)[1])["probability"] - rule.probability, *ends, xtol=1e-4)
        except ConflictError as error:
            remarks.append(Caution("rerun_refused", f"The tipping weight could not be found: {error}"))
        else:
            side = "above" if rows[-1]["met"] else "below"
            remarks.append(f"The success rule is met when the historical component's weight is {side} {tipping:.2f}.")
    elif rows:
        remarks.append(f"The success rule is met at {'every' if rows[0]['met'] else 'no'} historical weight tried.")
    return {"weights": pd.DataFrame(rows), "tipping": pd.DataFrame({"weight": [tipping]})}
