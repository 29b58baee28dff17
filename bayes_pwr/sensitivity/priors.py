"""The answer under other priors on the win ratio, and the weight on an earlier trial at which it tips."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayes_pwr.errors import InputError
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.inference.bayes import weigh_under
from bayes_pwr.inference.posterior import Posterior
from bayes_pwr.inference.result import announce
from bayes_pwr.inference.reweighting import ConflictError, Weighted, describe
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.success import SuccessRule
from bayes_pwr.inference.win_ratio_prior import VAGUE_LOG_SD, WinRatioPrior
from bayes_pwr.sensitivity.result import Sensitivity, outcome, verdicts_of

_DEFAULT_TARGET = 1.5


def vary_prior(
    posterior: Posterior,
    priors: Mapping[str, WinRatioPrior] | None = None,
    *,
    historical: WinRatioPrior | None = None,
) -> Sensitivity:
    """The flat prior, the main one and the named `priors` (by default sceptical and enthusiastic about 1.5).

    `historical` is mixed with a vague component at weights from 0 to 1. It defaults to the main prior,
    whose widest component is then the vague one. The tables are "priors", "weights" and "tipping".
    """
    analysis, rule = verdicts_of(posterior)
    main = analysis.settings.prior
    if priors is None:
        priors = {
            f"sceptical of {_DEFAULT_TARGET}": WinRatioPrior.sceptical(_DEFAULT_TARGET),
            f"enthusiastic about {_DEFAULT_TARGET}": WinRatioPrior.enthusiastic(_DEFAULT_TARGET),
        }
    if not all(isinstance(prior, WinRatioPrior) for prior in (*priors.values(), *([historical] if historical else []))):
        raise InputError("Each prior must be a WinRatioPrior.")
    rows, notes, warnings = [], [], []
    for name, prior in [("flat", None), *([("main analysis", main)] if main else []), *priors.items()]:
        weighted, worth = None, {"effective_subjects": 0.0 if prior is None else np.nan, "conflict_p": np.nan}
        try:
            weighted = weigh_under(analysis, prior)
        except ConflictError as error:
            warnings.append(f"Prior '{name}': {error}")
        if prior and weighted:
            facts = describe(prior, weighted, len(analysis.data))[0]
            worth = {key: facts[key] for key in worth}
        rows.append({"prior": name} | outcome(weighted, rule) | worth)
    tables = {"priors": pd.DataFrame(rows)}

    vague: tuple[float, ...] = (1.0, VAGUE_LOG_SD)
    if historical is None and main is not None:
        *narrow, widest = sorted(main.components, key=lambda component: component[1])
        historical, vague = (WinRatioPrior(narrow), widest[:2]) if narrow else (main, vague)
    if historical is None:
        notes.append("There is no historical prior, so there is no tipping point in its weight.")
    else:
        tables |= _tipping(analysis, rule, historical, vague, notes, warnings)
    result = Sensitivity("priors", tables, rule, notes, warnings)
    announce(result.warnings)
    return result


def _tipping(
    analysis: Analysis,
    rule: SuccessRule,
    historical: WinRatioPrior,
    vague: tuple[float, ...],
    notes: list[str],
    warnings: list[str],
) -> dict[str, pd.DataFrame]:
    batches = 1

    def at(weight: float) -> tuple[WinRatioPrior, Weighted]:
        parts = [(median, sd, share * weight) for median, sd, share in historical.components] + [(*vague, 1 - weight)]
        prior = WinRatioPrior([part for part in parts if part[2] > 0])
        return prior, weigh_under(analysis, prior, batches)

    rows: list[Record] = []
    # From the hardest weight down, and on the same draws throughout, so that the curve is smooth.
    for weight in np.linspace(1, 0, 21).round(2):
        try:
            prior, weighted = at(weight)
        except ConflictError as error:
            warnings.append(f"Historical weight {weight:g}: {error}")
            continue
        batches = len(weighted.weights) // weighted.batch_size
        last = describe(prior, weighted, len(analysis.data))[0]["components"][-1]["posterior_weight"]
        rows.insert(0, {"weight": weight, "posterior_weight": 1 - last * (weight < 1)} | outcome(weighted, rule))
    tipping = np.nan
    if rows and rows[0]["met"] != rows[-1]["met"]:
        try:
            tipping = brentq(
                lambda weight: at(weight)[1].probability(rule.above) - rule.probability,
                rows[0]["weight"],
                rows[-1]["weight"],
                xtol=1e-4,
            )
        except ConflictError as error:
            warnings.append(f"The tipping weight could not be found: {error}")
        else:
            side = "above" if rows[-1]["met"] else "below"
            notes.append(f"The success rule is met when the historical component's weight is {side} {tipping:.2f}.")
    elif rows:
        notes.append(
            f"The success rule is {'met at every' if rows[0]['met'] else 'met at no'} historical weight tried."
        )
    return {"weights": pd.DataFrame(rows), "tipping": pd.DataFrame({"weight": [tipping]})}
