"""R-hat, effective sizes and divergences, checked on every run."""

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import counted
from bayes_pwr.inference.analysis import Analysis
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.pairs.statistics import rankable
from bayes_pwr.working import compat

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400


def diagnose(analysis: Analysis) -> tuple[Record, list[str]]:
    """The worst values of each working model and of the win ratio; and warnings."""
    log_ratio = analysis.batch().log_win_ratio(analysis.data.sizes)
    rows = [_row(analysis, "win ratio", [rankable(log_ratio)], 0)]
    rows += [
        _row(
            analysis,
            f"model of {fit.sample.name}",
            list(fit.model.reported(fit).values()),
            analysis.divergences[e],
        )
        for e, fit in analysis.fits.items()
    ]
    warnings = []
    for row in rows:
        size = np.fmin(row["ess_bulk"], row["ess_tail"])
        faults = [f"R-hat {row['r_hat']:.4f} (above {MOST_R_HAT})"] * bool(row["r_hat"] > MOST_R_HAT)
        faults += [f"effective size {size:.0f} (below {LEAST_EFFECTIVE_SIZE})"] * bool(size < LEAST_EFFECTIVE_SIZE)
        faults += [counted(row["divergences"], "divergence")] * bool(row["divergences"])
        if faults:
            warnings.append(
                f"BAD FIT: the {row['part']} has {', '.join(faults)}. Do not report this result. "
                "Raise `draws` and `tune`, or simplify the model."
            )
    return {"ok": not warnings, "divergences": sum(analysis.divergences.values()), "parts": rows}, warnings


def _row(analysis: Analysis, part: str, series: list[Floats], divergences: int) -> Record:
    chains = analysis.settings.sampling.chains
    checks = [compat.convergence(values.reshape(chains, -1)) for values in series if np.ptp(values) > 0]
    r_hat, bulk, tail = np.array(checks or [(np.nan,) * 3]).T
    return {
        "part": part,
        "r_hat": np.fmax.reduce(r_hat),
        "ess_bulk": np.fmin.reduce(bulk),
        "ess_tail": np.fmin.reduce(tail),
        "divergences": divergences,
    }
