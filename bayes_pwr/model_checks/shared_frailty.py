"""What a reader must be told about a shared frailty: who shares it, and how well it was integrated out."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_pwr.errors import Caution, quoted
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.shared_frailty.model import SharedFit, sharing_of
from bayes_pwr.working_models.shared_frailty.quadrature import FINE_GRID

_DRAWS_CHECKED = 25
_SUBJECTS_AT_ONCE = 500
# An error in the log-likelihood with this SD over the posterior moves no parameter by more than as much of its SD.
_TOO_ROUGH = 0.25


def frailty_remarks(fits: Mapping[int, Fit]) -> Iterator[str]:
    """Notes and warnings on the shared frailty, if these fits have one."""
    shared = sharing_of(fits)
    if shared is None:
        return
    sharing = quoted(fit.name for fit in fits.values() if isinstance(fit, SharedFit))
    note = f"Layers {sharing} share one frailty, so each subject's record in one predicts the others."
    others = [fit.name for fit in fits.values() if not isinstance(fit, SharedFit)]
    if others:
        note += f" The unseen outcomes of {quoted(others)} are predicted without it; `history` would tie those in too."
    yield note

    error = quadrature_error(shared)
    if error > _TOO_ROUGH:
        doubt = f"The integral over the frailty is too rough here: it may move a parameter by {error:.1g} SD or more."
        yield Caution("rough_quadrature", f"{doubt} Do not rely on this result. Use `history`, or add covariates.")
    else:
        size = f"at most about {error:.1g} of its SD"
        yield f"The frailty is integrated out by quadrature, which moves a parameter by {size}."


def quadrature_error(fit: SharedFit) -> float:
    """The SD, over some draws, of the log-likelihood's distance from that on a fine grid. A constant does no harm."""
    sharing = fit.sharing.select(np.linspace(0, fit.n_draws - 1, _DRAWS_CHECKED).astype(int))
    weight = fit.together.cohort.likelihood_powers
    error = np.zeros(_DRAWS_CHECKED)
    for start in range(0, len(weight), _SUBJECTS_AT_ONCE):
        rows = np.arange(start, min(start + _SUBJECTS_AT_ONCE, len(weight)))
        records = {e: of_layer.take(rows) for e, of_layer in fit.together.records.items()}
        error += (sharing.dependence(records) - sharing.dependence(records, FINE_GRID)) @ weight[rows]
    return float(error.std())
