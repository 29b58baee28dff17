"""R-hat, effective sizes and divergences, checked on every run."""

import numpy as np

from bayes_pwr.errors import Caution, counted
from bayes_pwr.pairs.statistics import rankable
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.convergence import LEAST_EFFECTIVE_SIZE, MOST_R_HAT, worst
from bayes_pwr.results.posterior_estimate import Diagnostics


def diagnose(analysis: Analysis) -> tuple[Diagnostics, list[Caution]]:
    """The worst values of each working model and of the win ratio; and warnings."""
    chains, warnings = analysis.settings.sampling.chains, []
    parts = [worst("win ratio", [rankable(analysis.batch().log_win_ratio)], chains, 0)]
    parts += analysis.convergence.values()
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
