"""Departures from ignorable censoring and missingness."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_pwr.errors import Caution, InputError, UnsupportedError, announced, require_choice, require_number
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.reweighting import ConflictError
from bayes_pwr.records import Json
from bayes_pwr.results.posterior_estimate import SuccessRule
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.running import track
from bayes_pwr.sensitivity.main_analysis import MainAnalysis

_MULTIPLIERS = (1 / 3, 1 / 2, 2 / 3, 1.0, 1.5, 2.0, 3.0)
_STEPS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
_SCALES = {"time": "hazard multiplier", "count": "rate multiplier", "continuous": "shift in the mean"}


def vary_coarsening(
    posterior: Posterior,
    layer: str | None = None,
    *,
    treatment: Sequence[float] | None = None,
    control: Sequence[float] | None = None,
    applies_to: str = "both",
) -> Sensitivity:
    """Let the unseen outcomes of one layer (by default each in turn) differ from what the model expects.

    `treatment` and `control` list each arm's departures: multipliers of a hazard or an event rate, or shifts
    in a score's mean or a grade's log odds. `applies_to` is "censored" (after dropout), "missing" or "both".
    The working models are not sampled again. The tables are "grid" and "tipping".
    """
    main = MainAnalysis(posterior)
    analysis = main.analysis
    require_choice("applies_to", applies_to, ("both", "censored", "missing"))
    if not analysis.estimand.keeps_observed:
        others = "The bayes method's default estimand has."
        raise UnsupportedError(f"The standardised estimand has no unseen outcomes to shift. {others}")
    endpoints = [e for e in _endpoints(analysis, layer) if _affected(analysis, e, applies_to).any()]
    if not endpoints:
        what = {"both": "censored or missing"}.get(applies_to, applies_to)
        where = f"layer {layer!r}" if layer else "any layer"
        raise UnsupportedError(f"Nothing is {what} in {where}, so nothing can depart.")
    if len({_scale(analysis, e) for e in endpoints}) > 1 and (treatment is not None or control is not None):
        raise InputError("The layers' departures have different scales. Name the `layer` that the values are for.")
    grid = pd.DataFrame([row for e in endpoints for row in _grid(main, e, (treatment, control), applies_to)])
    lines = grid.groupby(["layer", "scale", "control"], sort=False)
    rows = [(*place, _crossing(line, main.rule)) for place, line in lines]
    tipping = pd.DataFrame(rows, columns=["layer", "scale", "control", "treatment"])
    met = grid.groupby("layer", sort=False)["met"]
    remarks = [f"Layer '{name}': the success rule is met in {m.sum()} of {len(m)} departures." for name, m in met]
    if grid["probability"].isna().any():
        words = "Some departures conflict too strongly with the prior on the win ratio, and are left empty."
        remarks.append(Caution("rerun_refused", words))
    return announced(main.result("coarsening", {"grid": grid, "tipping": tipping}, remarks))


def _endpoints(analysis: Analysis, layer: str | None) -> list[int]:
    if layer is None:
        return list(analysis.fits)
    e = analysis.cohort.endpoint_of(layer)
    count = analysis.cohort.histories[e].partner
    if count is not None and count in analysis.fits and e not in analysis.fits:
        raise InputError(f"Layer '{layer}' follows from '{analysis.fits[count].name}'. Vary that layer instead.")
    return [e]


def _affected(analysis: Analysis, e: int, applies_to: str) -> np.ndarray:
    status = analysis.cohort.status[e]
    return (status.censored & (applies_to != "missing")) | (status.missing & (applies_to != "censored"))


def _scale(analysis: Analysis, e: int) -> str:
    return _SCALES.get(analysis.cohort.histories[e].kind, "shift in the log odds")


def _grid(main: MainAnalysis, e: int, given: tuple[Sequence[float] | None, ...], applies_to: str) -> list[Json]:
    analysis = main.analysis
    fit, scale = analysis.fits[e], _scale(analysis, e)
    multiplies = scale.endswith("multiplier")
    unit = float(f"{fit.model.outcome_scale(fit.training):.2g}")
    default = _MULTIPLIERS if multiplies else [step * unit for step in _STEPS]
    arms = [default if values is None else list(np.atleast_1d(values)) for values in given]
    for value in (*arms[0], *arms[1]):
        require_number(f"A {scale}", value, above=0 if multiplies else -np.inf)
    cells = list(product(*(sorted(set(map(float, values))) for values in arms)))
    if not cells:
        raise InputError("Give at least one departure for each arm.")
    affected, quiet = _affected(analysis, e, applies_to), replace(analysis.settings, progress=False)
    rows = []
    for cell in track(cells, len(cells), analysis.settings.label(f"Departures in {fit.name}")):
        by_arm = np.log(cell) if multiplies else cell
        shift = np.where(analysis.cohort.treated, by_arm[0], by_arm[1]) * affected
        try:
            weighted = replace(analysis, settings=quiet, departure={e: shift}).weigh()
        except ConflictError:
            weighted = None
        place = {"layer": fit.name, "applies_to": applies_to, "scale": scale, "treatment": cell[0], "control": cell[1]}
        rows.append(place | main.row(weighted))
    return rows


def _crossing(line: pd.DataFrame, rule: SuccessRule) -> float:
    """The treatment arm's departure, nearest to none, at which the verdict changes; by interpolation."""
    line = line.dropna(subset="probability")
    multiplies = line["scale"].str.endswith("multiplier").all()
    x = np.log(line["treatment"].to_numpy()) if multiplies else line["treatment"].to_numpy()
    y = ndtri(line["probability"].to_numpy().clip(1e-6, 1 - 1e-6)) - ndtri(rule.probability)
    changes = np.flatnonzero(np.diff(y > 0))
    if not len(changes):
        return np.nan
    roots = x[changes] - y[changes] * np.diff(x)[changes] / np.diff(y)[changes]
    nearest = roots[np.abs(roots).argmin()]
    return float(np.exp(nearest) if multiplies else nearest)
