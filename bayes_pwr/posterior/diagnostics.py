"""R-hat, effective sizes and divergences, checked on every run."""

from collections.abc import Iterable

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import Caution, counted
from bayes_pwr.pairs.statistics import rankable
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.results.posterior_estimate import Convergence, Diagnostics
from bayes_pwr.working import compat

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400


def diagnose(analysis: Analysis) -> tuple[Diagnostics, list[Caution]]:
    """The worst values of each working model and of the win ratio; and warnings."""
    chains, warnings = analysis.settings.sampling.chains, []
    parts = [_worst("win ratio", [rankable(analysis.batch().log_win_ratio)], chains, 0)]
    for fit in analysis.fits.values():
        parts.append(_worst(f"model of {fit.name}", fit.model.reported(fit).values(), chains, fit.divergences))
    for part in parts:
        faults = []
        if part.r_hat > MOST_R_HAT:
            faults.append(f"R-hat {part.r_hat:.4f} (above {MOST_R_HAT})")
        if (size := np.fmin(part.ess_bulk, part.ess_tail)) < LEAST_EFFECTIVE_SIZE:
            faults.append(f"effective size {size:.0f} (below {LEAST_EFFECTIVE_SIZE})")
        if part.divergences:
            faults.append(counted(part.divergences, "divergence"))
        if faults:
            remedy = "Do not report this result. Raise `draws` and `tune`, or simplify the model."
            warnings.append(Caution("bad_fit", f"BAD FIT: the {part.part} has {', '.join(faults)}. {remedy}"))
    return Diagnostics(ok=not warnings, divergences=sum(p.divergences for p in parts), parts=tuple(parts)), warnings


def _worst(part: str, series: Iterable[Floats], chains: int, divergences: int) -> Convergence:
    checks = [compat.convergence(values.reshape(chains, -1)) for values in series if np.ptp(values) > 0]
    r_hat, bulk, tail = np.array(checks or [(np.nan,) * 3]).T
    r_hat, bulk, tail = np.fmax.reduce(r_hat), np.fmin.reduce(bulk), np.fmin.reduce(tail)
    return Convergence(part=part, r_hat=r_hat, ess_bulk=bulk, ess_tail=tail, divergences=divergences)
