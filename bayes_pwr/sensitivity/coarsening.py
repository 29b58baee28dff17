"""Departures from ignorable censoring and missingness."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Bools
from bayes_pwr.cohort.endpoint_data import EventTime, Measurement
from bayes_pwr.columns.cells import Code, as_codes
from bayes_pwr.errors import Caution, InputError, UnsupportedError, announced, quoted, require_choice, require_number
from bayes_pwr.posterior.analysis import Analysis
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.posterior.reweighting import ConflictError
from bayes_pwr.records import Json
from bayes_pwr.results.sensitivity import Sensitivity
from bayes_pwr.results.success_rule import least_excess
from bayes_pwr.running import track
from bayes_pwr.sensitivity.main_analysis import MainAnalysis
from bayes_pwr.sensitivity.shift_grid import ShiftGrid
from bayes_pwr.sensitivity.tipping import lead, tipping_point

_MULTIPLIERS = (1 / 3, 1 / 2, 2 / 3, 1.0, 1.5, 2.0, 3.0)
_STEPS = (-1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
_SCALES = {"time": "hazard multiplier", "count": "rate multiplier", "continuous": "shift in the mean"}
# A departure of this many SDs of a score, or this much on a log scale, leaves nothing to chance.
_FURTHEST_IN_SDS = 1e6
_FURTHEST_ON_THE_LOG = 40.0
# The draws of this many shifts an arm are held at once.
_BLOCK = 12


def vary_coarsening(
    posterior: Posterior,
    layer: str | None = None,
    *,
    treatment: Sequence[float] | None = None,
    control: Sequence[float] | None = None,
    applies_to: str = "both",
    reasons: Code | Sequence[Code] | None = None,
    search: bool = True,
) -> Sensitivity:
    """Let the unseen outcomes of a layer differ from what the main analysis expects.

    The working models are not sampled again.

    Parameters
    ----------
    posterior : Posterior
        The main analysis, from `fit`.
    layer : str, optional
        The layer that departs. By default each does in turn.
    treatment, control : list of float, optional
        Each arm's departures: multipliers of a hazard or an event rate, or shifts in a score's mean or a grade's log
        odds.
    applies_to : {"both", "censored", "missing"}
        Whether outcomes depart after dropout, where they are missing, or both.
    reasons : list or "all", optional
        In a trial with a `reason` column, those who depart. By default they are the withdrawals.
    search : bool
        Search for each tipping point. Otherwise it is only interpolated within the grid.

    Returns
    -------
    Sensitivity
        The tables are "grid" and "tipping". For each control departure, the second has the treatment arm's at which the
        verdict changes.
    """
    main = MainAnalysis(posterior)
    require_choice("applies_to", applies_to, ("both", "censored", "missing"))
    main.require_support("vary_coarsening")
    departing_reasons = _reasons(main, reasons)
    layers = _departing_layers(main, layer, applies_to, departing_reasons)
    scales = {reruns.scale for reruns in layers}
    if len(scales) > 1 and (treatment is not None or control is not None):
        raise InputError("The layers' departures have different scales. Name the `layer` that the values are for.")

    grids = [pd.DataFrame(reruns.grid(treatment, control, applies_to, search)) for reruns in layers]
    points = []
    remarks = []
    for reruns, layer_grid in zip(layers, grids, strict=True):
        layer_points = pd.DataFrame(reruns.tipping(layer_grid, search))
        points.append(layer_points)
        remarks.append(reruns.in_words(layer_grid, layer_points))
    remarks.append(_who_departs(departing_reasons))

    grid = pd.concat(grids, ignore_index=True)
    tipping = pd.concat(points, ignore_index=True)
    if grid["probability"].isna().any() or (search and (tipping["tips"] == "unknown").any()):
        message = "Some departures conflict too strongly with the prior on the win ratio, and are left empty."
        remarks.append(Caution("rerun_refused", message))
    return announced(main.result("coarsening", {"grid": grid, "tipping": tipping}, remarks))


def _departing_layers(
    main: MainAnalysis, layer: str | None, applies_to: str, reasons: tuple[str, ...] | None
) -> list["_LayerReruns"]:
    """The named layer, or else every layer, in which somebody's outcome can depart. There must be one."""
    layers = []
    for e in _endpoints(main.analysis, layer):
        affected = _affected(main, e, applies_to, reasons)
        if affected.any():
            layers.append(_LayerReruns(main, e, affected))
    if not layers:
        unseen = "censored or missing" if applies_to == "both" else applies_to
        where = f"layer {layer!r}" if layer else "any layer"
        if reasons is not None:
            where += " after a withdrawal"
        raise UnsupportedError(f"Nothing is {unseen} in {where}, so nothing can depart.")
    return layers


def _who_departs(reasons: tuple[str, ...] | None) -> str:
    if reasons is None:
        return "Everybody with an unseen outcome departs, also those who were censored when the study ended."
    return f"Only those who left for {quoted(reasons)} depart. Other unseen outcomes stay as they were."


def _endpoints(analysis: Analysis, layer: str | None) -> list[int]:
    """The endpoint of the named layer, or else all that have a working model."""
    if layer is None:
        return list(analysis.fits)
    e = analysis.cohort.endpoint_of(layer)
    partner = analysis.cohort.endpoint_data[e].partner
    if partner is not None and partner in analysis.fits and e not in analysis.fits:
        raise InputError(f"Layer '{layer}' follows from '{analysis.fits[partner].name}'. Vary that layer instead.")
    return [e]


def _reasons(main: MainAnalysis, reasons: Code | Sequence[Code] | None) -> tuple[str, ...] | None:
    """The reasons for leaving of those who depart, or None if everybody does."""
    if isinstance(reasons, str) and reasons == "all":
        return None
    if main.trial.reasons is None:
        if reasons is not None:
            raise InputError("`reasons` needs a trial with a `reason` column. Name that column.")
        return None
    if reasons is None:
        return main.trial.reasons.withdrawals
    return as_codes(reasons)


def _affected(main: MainAnalysis, e: int, applies_to: str, reasons: tuple[str, ...] | None) -> Bools:
    """The subjects whose outcome in this endpoint departs."""
    cohort = main.analysis.cohort
    status = cohort.status[e]
    if applies_to == "censored":
        unseen = status.censored
    elif applies_to == "missing":
        unseen = status.missing
    else:
        unseen = status.unseen

    endpoint = cohort.endpoint_data[e]
    if isinstance(endpoint, EventTime):
        unseen = unseen & ~endpoint.undated
    if reasons is None or main.trial.reasons is None:
        return unseen
    return unseen & cohort.open_ended(e) & main.trial.reasons.among(reasons)


def _score_unit(endpoint: Measurement) -> float:
    """A score's SD to two digits, or 1 if it has none.

    A shift is of the score itself, also where its ratio to the baseline is compared.
    """
    values = endpoint.series[:, endpoint.compared] if endpoint.relative else endpoint.value
    rounded_sd = float(f"{values.std():.2g}")
    if rounded_sd == 0:
        return 1.0
    return rounded_sd


def _blocks(shifts: Sequence[float]) -> list[list[float]]:
    """The distinct shifts in order, in blocks whose draws can be held at once."""
    distinct = sorted(set(shifts))
    return [distinct[start : start + _BLOCK] for start in range(0, len(distinct), _BLOCK)]


class _Cell(NamedTuple):
    """The result at one pair of shifts."""

    row: Json
    lead: float  # on the success rule; NaN if the rerun was refused


class _Tipping(NamedTuple):
    """The treatment arm's shift at which the verdict changes, at one shift in control."""

    shift: float
    tips: str  # "yes", "never" or "unknown"
    limit_probability: float = np.nan  # at the furthest shift, where even that does not tip


class _LayerReruns:
    """One endpoint's reruns. Shifts are on the linear predictor, and departures on the users' scale."""

    def __init__(self, main: MainAnalysis, e: int, affected: Bools) -> None:
        self.main = main
        self.e = e
        self.affected = affected
        cohort = main.analysis.cohort
        fit = main.analysis.fits[e]
        kind = cohort.endpoint_data[e].kind
        self.name = fit.name
        self.scale = _SCALES.get(kind, "shift in the log odds")
        self.multiplies = kind in ("time", "count")

        if kind == "continuous":
            self.unit = _score_unit(fit.training.endpoint_data)
            furthest = _FURTHEST_IN_SDS * self.unit
        else:
            self.unit = 1.0
            furthest = _FURTHEST_ON_THE_LOG
        # A higher hazard brings an earlier time; every other shift brings a higher outcome.
        shift_lowers_outcome = kind == "time"
        self.worst = furthest if cohort.higher_wins(e) == shift_lowers_outcome else -furthest
        self._cells: dict[tuple[float, float], _Cell] = {}

    def grid(
        self, treatment: Sequence[float] | None, control: Sequence[float] | None, applies_to: str, search: bool
    ) -> Iterator[Json]:
        """A row for each pair of the two arms' departures."""
        treatment = self._departures(treatment)
        control = self._departures(control)
        for departure in (*treatment, *control):
            require_number(f"A {self.scale}", departure, above=0 if self.multiplies else -np.inf)
        if not treatment or not control:
            raise InputError("Give at least one departure for each arm.")

        treatment_shifts = [self._shift(departure) for departure in treatment]
        control_shifts = [self._shift(departure) for departure in control]
        if search:
            # Every search starts at no departure, and may go to a limit. Under a prior, a limit takes many batches.
            treatment_shifts.append(0.0)
            if not self.main.analysis.settings.has_prior:
                treatment_shifts += [self.worst, -self.worst]
        self._draw(treatment_shifts, control_shifts, f"Departures in {self.name}")

        labels = {"layer": self.name, "applies_to": applies_to, "scale": self.scale}
        distinct_treatment = sorted(set(map(float, treatment)))
        distinct_control = sorted(set(map(float, control)))
        for in_treatment, in_control in product(distinct_treatment, distinct_control):
            cell = self._at(self._shift(in_treatment), self._shift(in_control))
            yield labels | {"treatment": in_treatment, "control": in_control} | cell.row

    def tipping(self, grid: pd.DataFrame, search: bool) -> Iterator[Json]:
        """A row for each of the grid's departures in control, with the treatment arm's at which the verdict changes."""
        lines = list(grid.groupby("control"))
        label = self.main.analysis.settings.label(f"Tipping points in {self.name}") if search else None
        for control, line in track(lines, len(lines), label):
            point = self._search(line, self._shift(control)) if search else self._interpolate(line)
            yield {
                "layer": self.name,
                "scale": self.scale,
                "control": control,
                "treatment": self._departure(point.shift),
                "tips": point.tips,
                "limit_probability": point.limit_probability,
            }

    def in_words(self, grid: pd.DataFrame, tipping: pd.DataFrame) -> str:
        """A note on how often the rule is met, and on where it tips with no departure in control."""
        met = grid["met"].dropna()
        note = f"Layer '{self.name}': the success rule is met in {met.sum()} of {len(met)} departures."
        if len(met) < len(grid):
            note += f" Another {len(grid) - len(met)} could not be run."
        no_departure = self._departure(0.0)
        for row in tipping[tipping["control"] == no_departure].to_dict("records"):
            if row["tips"] == "yes":
                note += f" With none in control, the verdict changes at a {self.scale} of {row['treatment']:.3g}."
            elif row["tips"] == "never":
                case = "worst" if self._at(0.0, 0.0).lead > 0 else "best"
                note += f" With none in control, even the {case} case for treatment does not change the verdict."
        return note

    def _departures(self, given: Sequence[float] | None) -> list[float]:
        """One arm's departures: those given, or else the usual ones for this scale."""
        if given is not None:
            return list(np.atleast_1d(given))
        if self.multiplies:
            return list(_MULTIPLIERS)
        return [step * self.unit for step in _STEPS]

    def _shift(self, departure: float) -> float:
        return float(np.log(departure) if self.multiplies else departure)

    def _departure(self, shift: float) -> float:
        return float(np.exp(shift)) if self.multiplies else shift

    def _at(self, treatment: float, control: float) -> _Cell:
        """The result at a pair of shifts, which is drawn only once."""
        if (treatment, control) not in self._cells:
            self._draw([treatment], [control])
        return self._cells[treatment, control]

    def _draw(self, treatment: Sequence[float], control: Sequence[float], label: str | None = None) -> None:
        """Find and keep the result at every pair of these shifts, a block at a time."""
        main = self.main
        for treatment_block, control_block in product(_blocks(treatment), _blocks(control)):
            grid = ShiftGrid(main.analysis, self.e, self.affected, treatment_block, control_block, label)
            for shifts in product(treatment_block, control_block):
                try:
                    weighted = grid.weigh(*shifts)
                    self._cells[shifts] = _Cell(main.row(weighted), lead(weighted, main.analysis.conditions))
                except ConflictError:
                    self._cells[shifts] = _Cell(main.row(None), np.nan)

    def _search(self, line: pd.DataFrame, control: float) -> _Tipping:
        """The tipping point from further reruns; or from the grid's line alone, if one of them is refused."""

        def lead_at(treatment: float) -> float:
            cell = self._at(treatment, control)
            if np.isnan(cell.lead):
                raise ConflictError
            return cell.lead

        try:
            limit = self.worst if lead_at(0.0) > 0 else -self.worst
            steps = [self._shift(departure) for departure in line["treatment"]]
            if self.main.analysis.settings.has_prior:
                # The limit may conflict with the prior where a nearer departure, which tips already, does not.
                steps += list(np.copysign(self.unit * 2.0 ** np.arange(4), limit))
            shift = tipping_point(lead_at, limit, self.unit, steps)
        except ConflictError:
            return self._interpolate(line)
        if np.isnan(shift):
            return _Tipping(shift, "never", self._at(limit, control).row["probability"])
        return _Tipping(shift, "yes")

    def _interpolate(self, line: pd.DataFrame) -> _Tipping:
        """The change of verdict that is nearest to no departure, interpolated on the probit scale between cells."""
        line = line.dropna(subset="probability")
        shifts = np.array([self._shift(departure) for departure in line["treatment"]])
        excess = least_excess(self.main.rule, line)
        changes = np.flatnonzero(np.diff(excess > 0))
        roots = shifts[changes] - excess[changes] * np.diff(shifts)[changes] / np.diff(excess)[changes]
        if len(roots) == 0:
            return _Tipping(np.nan, "unknown")
        return _Tipping(float(min(roots, key=abs)), "yes")
