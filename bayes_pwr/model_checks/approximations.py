"""Checks of the two steps in drawing unseen outcomes that are not exact: resampled paths, and stochastic EM."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, quoted
from bayes_pwr.model_checks.em_second_start import other_start, totals_with_history
from bayes_pwr.model_checks.remarks import rough_log_sd
from bayes_pwr.prediction.history import HistoryPredictor, outcome_model
from bayes_pwr.prediction.point import in_batches, simulated
from bayes_pwr.prediction.predictor import Predictor, posterior_modes
from bayes_pwr.running import child_seed, stream
from bayes_pwr.working_models.base import WorkingModel

_PATHS_OF_EACH_SUBJECT = 20
# The bias of resampling is of the order of its unevenness, in SDs of what is drawn.
_TOO_UNEVEN = 0.05
_FURTHER_ROUNDS = 8
_COMPLETIONS = 100
# In standard errors of the log win ratio.
_TOO_MUCH_DRIFT = 0.25
_OF_PATHS, _OF_EM, _OF_COMPLETIONS = range(3)


class Resampling(NamedTuple):
    """Over the subjects whose paths are drawn, at draws of the parameters."""

    share: float  # of the paths that were resampled, and so are not exact
    unevenness: float  # the mean over all paths, where an exact one has 0

    @classmethod
    def of(cls, predictor: Predictor, cohort: Cohort, seed: int) -> Self | None:
        """None if every path is exact."""
        simulators = [simulator for simulator in predictor.simulators(cohort) if simulator.seen.conditioned.any()]
        if not simulators:
            return None
        n_draws = next(iter(predictor.fits.values())).n_draws
        draws = np.linspace(0, n_draws - 1, _PATHS_OF_EACH_SUBJECT).astype(int)
        rng = stream(seed, _OF_PATHS)
        parts = [one.run(part, rng).unevenness.ravel() for one in simulators for part in in_batches(draws, cohort)]
        unevenness = np.concatenate(parts)
        resampled = ~np.isnan(unevenness)
        return cls(float(resampled.mean()), float(np.nan_to_num(unevenness).mean())) if resampled.any() else None

    def remarks(self) -> Iterator[str]:
        """A note, or a warning if the approximation may matter."""
        words = f"Of the subjects' drawn courses, {self.share:.1%} were picked by importance weights, an approximation."
        size = f"Its error is of the order of {self.unevenness:.2g} SD of a drawn value"
        if self.unevenness > _TOO_UNEVEN:
            remedy = "Look for outlying scores after missed visits, or list fewer visits."
            yield Caution("rough_resampling", f"{words} {size}, which may matter. {remedy}")
        else:
            yield f"{words} {size}, which is too small to matter."


class Drift(NamedTuple):
    """How far further rounds of stochastic EM move the log win ratio."""

    change: float
    noise_sd: float  # from the completions that measure it
    standard_error: float  # of the analysis
    totals: tuple[str, ...] = ()  # the layers for whose sake the rounds had another start

    @classmethod
    def of(
        cls, predictor: Predictor, cohort: Cohort, models: Sequence[WorkingModel], log_sd: float, seed: int
    ) -> Self | None:
        """None if no model was fitted on drawn histories."""
        drawn = [e for e, fit in predictor.fits.items() if any(part.training.has_copies for part in fit.parts)]
        if not drawn:
            return None
        history = isinstance(predictor, HistoryPredictor)
        endpoints = list(predictor.fits) if history else drawn
        modes = {e: predictor.fits[e].with_parts(lambda _, part: part.model.mode(part.training)) for e in endpoints}
        model = outcome_model(models, "all", history, child_seed(seed, _OF_EM))
        model = replace(model, drawn_from=other_start(modes), further_rounds=_FURTHER_ROUNDS)
        further = model.fit(cohort, endpoints, posterior_modes)
        before, after = (
            simulated(
                predictor.with_fits({**predictor.fits, **fits}), cohort, _COMPLETIONS, stream(seed, _OF_COMPLETIONS)
            )
            for fits in (modes, further.fits)
        )
        with np.errstate(invalid="ignore"):
            change = float(after.tally.log_win_ratio - before.tally.log_win_ratio)
        error = log_sd if np.isfinite(log_sd) else rough_log_sd(cohort, before.tally)
        totals = tuple(modes[e].name for e in totals_with_history(modes))
        return cls(change, float(np.sqrt(before.noise + after.noise)), error, totals)

    def remarks(self) -> Iterator[str]:
        """A note, or a warning if EM has not settled."""
        words = "Some models are fitted on drawn histories, by stochastic EM."
        rounds = f"{_FURTHER_ROUNDS} more rounds{' from another start' if self.totals else ''}"
        moved = f"{rounds} move the win ratio by {np.expm1(self.change):+.1%}"
        moved += f", or {abs(self.change) / max(self.standard_error, 1e-12):.2f} of a standard error"
        if abs(self.change) > _TOO_MUCH_DRIFT * self.standard_error + 2 * self.noise_sd:
            remedy = "The data say little of those histories. Compare other seeds, and the analysis without them."
            if self.totals:
                cause = f"The totals in {quoted(self.totals)} say little of how other layers change their rate."
                remedy = f"{cause} Give the dates of their events, or report that the result depends on this."
            yield Caution("em_unsettled", f"{words} It has not settled: {moved}. {remedy}")
        elif np.isfinite(self.change):
            yield f"{words} It has settled: {moved}."
