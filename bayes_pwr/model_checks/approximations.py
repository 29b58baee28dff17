"""Checks of the two steps in drawing unseen outcomes that are not exact: resampled paths, and stochastic EM."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, quoted
from bayes_pwr.model_checks.em_second_start import other_start, totals_with_history
from bayes_pwr.model_checks.remarks import standard_error_of, with_a_plug_in
from bayes_pwr.prediction.history import HistoryPredictor, outcome_model
from bayes_pwr.prediction.point import Averaged, in_batches, simulated
from bayes_pwr.prediction.predictor import Predictor, posterior_modes
from bayes_pwr.running import child_seed, stream
from bayes_pwr.working_models.base import Fit, WorkingModel

_PATHS_OF_EACH_SUBJECT = 20
# The bias of resampling is of the order of its unevenness, in SDs of what is drawn.
_TOO_UNEVEN = 0.05
_FURTHER_ROUNDS = 8
_COMPLETIONS = 100
# In standard errors of the log win ratio.
_TOO_MUCH_DRIFT = 0.25
_OF_PATHS, _OF_EM, _OF_COMPLETIONS = range(3)


class Resampling(NamedTuple):
    """How much the drawn paths rest on importance weights, over their subjects and some draws of the parameters."""

    share: float  # of the paths that were resampled, and so are not exact
    unevenness: float  # the mean over all paths, where an exact one has 0

    @classmethod
    def of(cls, predictor: Predictor, cohort: Cohort, seed: int) -> Self | None:
        """Draw some paths, and measure their resampling. The result is None if every path is exact."""
        simulators = [simulator for simulator in predictor.simulators(cohort) if simulator.seen.conditioned.any()]
        if not simulators:
            return None
        n_draws = next(iter(predictor.fits.values())).n_draws
        draws = np.linspace(0, n_draws - 1, _PATHS_OF_EACH_SUBJECT).astype(int)
        rng = stream(seed, _OF_PATHS)
        parts = []
        for simulator in simulators:
            for batch in in_batches(draws, cohort):
                parts.append(simulator.run(batch, rng).unevenness.ravel())
        unevenness = np.concatenate(parts)  # NaN where a path is exact
        resampled = ~np.isnan(unevenness)
        if not resampled.any():
            return None
        return cls(share=float(resampled.mean()), unevenness=float(np.nan_to_num(unevenness).mean()))

    def remarks(self) -> Iterator[str]:
        """A note, or a warning if the approximation may matter."""
        fact = f"Of the subjects' drawn courses, {self.share:.1%} were picked by importance weights, an approximation."
        size = f"Its error is of the order of {self.unevenness:.2g} SD of a drawn value"
        if self.unevenness > _TOO_UNEVEN:
            remedy = "Look for outlying scores after missed visits, or list fewer visits."
            yield Caution("rough_resampling", f"{fact} {size}, which may matter. {remedy}")
        else:
            yield f"{fact} {size}, which is too small to matter."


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
        """Run EM further, and measure the change. The result is None if no model was fitted on drawn histories."""
        on_drawn_histories = [e for e, fit in predictor.fits.items() if _has_copies(fit)]
        if not on_drawn_histories:
            return None
        history = isinstance(predictor, HistoryPredictor)
        endpoints = list(predictor.fits) if history else on_drawn_histories
        modes = {e: _at_mode(predictor.fits[e]) for e in endpoints}
        model = outcome_model(list(map(with_a_plug_in, models)), "all", history, child_seed(seed, _OF_EM))
        model = replace(model, drawn_from=other_start(modes), further_rounds=_FURTHER_ROUNDS)
        further = model.fit(cohort, endpoints, posterior_modes)

        def averaged(fits: Mapping[int, Fit]) -> Averaged:
            refitted = predictor.with_fits({**predictor.fits, **fits})
            return simulated(refitted, cohort, _COMPLETIONS, stream(seed, _OF_COMPLETIONS))

        before = averaged(modes)
        after = averaged(further.fits)
        with np.errstate(invalid="ignore"):
            change = float(after.tally.log_win_ratio - before.tally.log_win_ratio)
        standard_error = standard_error_of(log_sd, cohort, before.tally)
        totals = tuple(modes[e].name for e in totals_with_history(modes))
        noise_sd = float(np.sqrt(before.noise + after.noise))
        return cls(change, noise_sd, standard_error, totals)

    def remarks(self) -> Iterator[str]:
        """A note, or a warning if EM has not settled."""
        fact = "Some models are fitted on drawn histories, by stochastic EM."
        rounds = f"{_FURTHER_ROUNDS} more rounds"
        if self.totals:
            rounds += " from another start"
        ratio_change = np.expm1(self.change)
        in_errors = abs(self.change) / max(self.standard_error, 1e-12)
        moved = f"{rounds} move the win ratio by {ratio_change:+.1%}, or {in_errors:.2f} of a standard error"

        if abs(self.change) > _TOO_MUCH_DRIFT * self.standard_error + 2 * self.noise_sd:
            yield Caution("em_unsettled", f"{fact} It has not settled: {moved}. {self._remedy()}")
        elif np.isfinite(self.change):
            yield f"{fact} It has settled: {moved}."

    def _remedy(self) -> str:
        if not self.totals:
            return "The data say little of those histories. Compare other seeds, and the analysis without them."
        cause = f"The totals in {quoted(self.totals)} say little of how other layers change their rate."
        return f"{cause} Give the dates of their events, or report that the result depends on this."


def _has_copies(fit: Fit) -> bool:
    return any(part.training.has_copies for part in fit.parts)


def _at_mode(fit: Fit) -> Fit:
    """The fit with each of its parts at its posterior mode. A model without one has its stand-in's."""

    def at_mode(_: int, part: Fit) -> Fit:
        model = with_a_plug_in(part.model)
        if part.training.split is not None:
            model = model.for_history()
        return model.mode(part.training)

    return fit.with_parts(at_mode)
