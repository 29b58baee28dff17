"""R-hat, effective sizes and divergences, checked on every run."""

from collections.abc import Iterator

import numpy as np

from bayes_pwr.errors import Caution, counted
from bayes_pwr.pairs.statistics import rankable
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.convergence import LEAST_EFFECTIVE_SIZE, MOST_R_HAT, worst
from bayes_pwr.results.posterior_estimate import Convergence, Diagnostics


def diagnose(analysis: Analysis) -> tuple[Diagnostics, list[Caution]]:
    """The worst values of each working model and of the win ratio; and one warning for all that fail."""
    chains = analysis.settings.sampling.chains
    parts = [worst("win ratio", [rankable(analysis.batch().log_win_ratio)], chains, 0)]
    parts += analysis.convergence.values()
    faults = [f"the {part.part} has {', '.join(found)}" for part in parts if (found := list(_faults(part)))]
    remedy = "Do not report this result. Raise `draws` and `tune`, or simplify the model."
    warnings = [Caution("bad_fit", f"BAD FIT: {'; '.join(faults)}. {remedy}")] if faults else []
    return Diagnostics(ok=not warnings, divergences=sum(p.divergences for p in parts), parts=tuple(parts)), warnings


def _faults(part: Convergence) -> Iterator[str]:
    """Each figure is rounded away from its limit, so that it never seems to equal it."""
    if part.r_hat > MOST_R_HAT:
        yield f"R-hat {np.ceil(part.r_hat * 1e4) / 1e4:.4f} (above {MOST_R_HAT})"
    if (size := np.fmin(part.ess_bulk, part.ess_tail)) < LEAST_EFFECTIVE_SIZE:
        yield f"effective size {np.floor(size):.0f} (below {LEAST_EFFECTIVE_SIZE})"
    if part.divergences:
        yield counted(part.divergences, "divergence")
