"""The answer under other priors on the win ratio, and the weight on an earlier trial at which it tips."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_pwr.errors import Caution, InputError, announced
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.priors_in_force import PriorsInForce
from bayes_pwr.posterior.reweighting import ConflictError, describe
from bayes_pwr.posterior.verdict import verdict_on
from bayes_pwr.posterior.win_ratio_prior import Parted, WinRatioPrior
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
    main_prior = main.analysis.settings.prior
    if priors is None:
        priors = {
            f"sceptical of {_DEFAULT_TARGET}": WinRatioPrior.sceptical(_DEFAULT_TARGET),
            f"enthusiastic about {_DEFAULT_TARGET}": WinRatioPrior.enthusiastic(_DEFAULT_TARGET),
        }
    given = list(priors.values())
    if historical:
        given.append(historical)
    if not all(isinstance(prior, WinRatioPrior) for prior in given):
        raise InputError("Each prior must be a WinRatioPrior.")

    in_force = main.analysis.priors
    named_priors = [("flat", PriorsInForce())]
    if in_force:
        named_priors.append((MAIN, in_force))
    named_priors += [(name, replace(in_force, overall=prior)) for name, prior in priors.items()]
    remarks: list[str] = []
    if in_force.by_layer:
        remarks.append("Every row but the flat one keeps the priors on layers, whose worth is not shown.")
    rows = [_prior_row(main, name, prior, remarks) for name, prior in named_priors]
    tables = {"priors": pd.DataFrame(rows)}

    if historical is not None:
        tables |= _weight_tables(main, Parted(historical), remarks)
    elif main_prior is not None:
        tables |= _weight_tables(main, Parted.of(main_prior), remarks)
    else:
        remarks.append("There is no historical prior, so there is no tipping point in its weight.")
    return announced(main.result("priors", tables, remarks))


def _prior_row(main: MainAnalysis, name: str, priors: PriorsInForce, remarks: list[str]) -> dict[str, Any]:
    """The answer under one prior, and what the prior is worth. A refusal adds a remark."""
    analysis = main.analysis
    try:
        weighted = analysis.weigh(priors)
    except ConflictError as error:
        weighted = None
        remarks.append(Caution("rerun_refused", f"Prior '{name}': {error}"))

    if priors.overall is None:
        worth = {"effective_subjects": 0.0, "conflict_p": np.nan}
    elif weighted is None:
        worth = {"effective_subjects": np.nan, "conflict_p": np.nan}
    else:
        borrowing = describe(priors, 0, weighted, analysis.worth)
        worth = {"effective_subjects": borrowing.effective_subjects, "conflict_p": borrowing.conflict_p}
    return {"prior": name} | main.row(weighted) | worth


def _weight_tables(main: MainAnalysis, mixture: Parted, remarks: list[str]) -> dict[str, pd.DataFrame]:
    """The answer at historical weights from 0 to 1, and the weight at which it tips. Findings add remarks."""
    analysis = main.analysis
    rows: list[dict[str, Any]] = []
    batches = 1
    # From the hardest weight down, and on the same draws throughout, so that the curve is smooth.
    for weight in np.linspace(1, 0, 21).round(2):
        priors = replace(analysis.priors, overall=mixture.at(weight))
        try:
            weighted = analysis.weigh(priors, at_least=batches)
        except ConflictError as error:
            remarks.append(Caution("rerun_refused", f"Historical weight {weight:g}: {error}"))
            continue
        batches = len(weighted.weights) // weighted.batch_size
        last_component = describe(priors, 0, weighted, analysis.worth).components[-1]
        # The last component is the vague one, which is absent at a weight of 1.
        posterior_weight = 1 - last_component.posterior_weight if weight < 1 else 1.0
        rows.append({"weight": weight, "posterior_weight": posterior_weight} | main.row(weighted))
    rows.reverse()

    tipping = np.nan
    if rows:
        tipping, remark = _tipping_weight(main, mixture, batches, lowest=rows[0], highest=rows[-1])
        remarks.append(remark)
    return {"weights": pd.DataFrame(rows), "tipping": pd.DataFrame({"weight": [tipping]})}


def _tipping_weight(
    main: MainAnalysis, mixture: Parted, batches: int, lowest: Mapping[str, Any], highest: Mapping[str, Any]
) -> tuple[float, str]:
    """The weight between two rows' at which the verdict changes, or NaN; and a remark that says so."""
    if lowest["met"] == highest["met"]:
        how_many = "every" if lowest["met"] else "no"
        return np.nan, f"The success rule is met at {how_many} historical weight tried."

    def excess_probability(weight: float) -> float:
        analysis = main.analysis
        priors = replace(analysis.priors, overall=mixture.at(weight))
        weighted = analysis.weigh(priors, at_least=batches)
        verdict = verdict_on(weighted, analysis.conditions)
        return min(condition.probability - condition.required for condition in (verdict, *verdict.also))

    try:
        tipping = brentq(excess_probability, lowest["weight"], highest["weight"], xtol=1e-4)
    except ConflictError as error:
        return np.nan, Caution("rerun_refused", f"The tipping weight could not be found: {error}")
    side = "above" if highest["met"] else "below"
    return tipping, f"The success rule is met when the historical component's weight is {side} {tipping:.2f}."
