"""The answer at other discounts of the external controls, and the discount at which it tips."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.errors import Caution, InputError, UnsupportedError, announced
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.diagnostics import diagnose
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.running import track
from bayes_pwr.sensitivity.borrowing_grid import over_weights
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.sensitivity.tipping import lead, tipping_point
from bayes_pwr.trial.specification.external import require_discount

_DEFAULTS = (0.1, 0.25, 0.5, 0.75)


def vary_discount(posterior: Posterior, discounts: Sequence[float] | None = None) -> Sensitivity:
    """Run the whole analysis again at other discounts of the external controls.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.
    discounts : list of float, optional
        The discounts to try. The analysis is always run at 0, 1 and its own. Several sources all take each one.

    Returns
    -------
    Sensitivity
        The tables are "discounts"; "tipping", which has the least discount whose verdict is not that of the trial
        alone; and "grid", which has the probability of success at each discount and prior weight. That is the weight on
        the external controls being alike, and in further rows the one on the informative part of any `prior`.
    """
    main = MainAnalysis(posterior)
    sources = main.trial.specification.plan.sources
    if not sources:
        raise UnsupportedError("The trial has no external controls.")
    reruns = _Reruns(main, planned={source.discount for source in sources})
    # A single arm has nothing to stand on at a discount of 0.
    grid = _grid(discounts, reruns.planned, from_zero=not main.trial.cohort.is_single_arm)
    remarks = reruns.remarks
    if len(sources) > 1:
        remarks.append("Each row gives every source the same discount.")

    rows = [
        reruns.row(discount) for discount in track(grid, len(grid), main.analysis.settings.label("Other discounts"))
    ]
    try:
        tipping = reruns.tipping_discount(grid)
    except InputError as error:
        tipping = np.nan
        remarks.append(Caution("rerun_refused", f"The tipping discount could not be found: {error}"))
    else:
        if rows[0]["met"] is not None:
            remarks.append(_tipping_note(grid[0], rows[0]["met"], tipping))
    tables = {"discounts": pd.DataFrame(rows), "tipping": pd.DataFrame({"discount": [tipping]})}

    analysed = {row["discount"]: reruns.analysis_at(row["discount"]) for row in rows if row["met"] is not None}
    try:
        tables["grid"] = over_weights(main, analysed)
    except InputError as error:
        remarks.append(Caution("rerun_refused", f"The prior weight could not be varied: {error}"))
    return announced(main.result("discount", tables, remarks))


class _Reruns:
    """The analysis at each discount that is asked for, and the remarks on those reruns."""

    def __init__(self, main: MainAnalysis, planned: set[float]) -> None:
        self.main = main
        self.planned = planned
        self.remarks: list[str] = []
        self._runs = dict(main.analysis.runs)  # a model that two discounts share is sampled once
        self._analyses: dict[float, Analysis] = {}

    def analysis_at(self, discount: float) -> Analysis:
        main = self.main
        if self.planned == {discount}:
            return main.analysis
        if discount not in self._analyses:
            analysis = main.analysis.refitted(main.trial.at_discount(discount).cohort, self._runs)
            _, sampler_warnings = diagnose(analysis)
            self.remarks.extend(main.new_warnings(f"Discount {discount:.3g}", sampler_warnings))
            self._analyses[discount] = analysis
        return self._analyses[discount]

    def row(self, discount: float) -> dict[str, Any]:
        try:
            weighted = self.analysis_at(discount).weigh()
        except InputError as error:
            weighted = None
            self.remarks.append(Caution("rerun_refused", f"Discount {discount:g}: {error} Its row is left empty."))
        return {"discount": discount} | self.main.row(weighted)

    def tipping_discount(self, grid: Sequence[float]) -> float:
        """The least discount whose verdict is not that of the grid's first; NaN if there is none."""
        least = grid[0]
        if least == 1:
            return np.nan
        # Those of the grid are looked up, as a rounding error would cost another rerun.
        by_step = {discount - least: discount for discount in grid}

        def lead_at(step: float) -> float:
            return lead(self.analysis_at(by_step.get(step, least + step)).weigh(), self.main.analysis.conditions)

        return least + tipping_point(lead_at, limit=1.0 - least, unit=1.0, steps=by_step)


def _grid(discounts: Sequence[float] | None, planned: set[float], from_zero: bool) -> list[float]:
    """The checked discounts to run, in order. They include 1, the planned ones, and 0 if that can be run."""
    if discounts is None:
        discounts = _DEFAULTS
    for discount in discounts:
        require_discount(discount)
    return sorted(float(discount) for discount in {0, 1, *planned, *discounts} if discount or from_zero)


def _tipping_note(least: float, met_at_least: bool, tipping: float) -> str:
    """A note on the verdict at the least discount, and on the one that changes it."""
    verdict = "meets" if met_at_least else "does not meet"
    setting = f"At a discount of {least:g}" if least else "Alone"
    opening = f"{setting}, the trial {verdict} the success rule."
    if np.isnan(tipping):
        return f"{opening} No {'higher ' if least else ''}discount changes that."
    return f"{opening} That changes at a discount of {tipping:.2f}."
