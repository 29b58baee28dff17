"""A design's type I error, power and assurance over sample sizes; and with looks, when and how it stops."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError, require_number
from bayes_pwr.posterior.analysis import Settings
from bayes_pwr.posterior.win_ratio_prior import WinRatioPrior
from bayes_pwr.results.look import EXPECTED_SUCCESS, FUTILITY, VERDICTS, Bounds
from bayes_pwr.results.posterior_estimate import SuccessRule
from bayes_pwr.simulation.design import Design
from bayes_pwr.simulation.generator import key_of
from bayes_pwr.simulation.runner import Runner
from bayes_pwr.simulation.sequential_trial import Ending, Looks, SequentialTrial
from bayes_pwr.simulation.study import STUDY_SAMPLING, mean_with_error
from bayes_pwr.working_models.families.registry import Models, assign
from bayes_pwr.working_models.sampling.sampler import Sampling

MEASURES = ("type_i_error", "power", "assurance")
_BATCH = 20
# A mean of fewer trials has a Monte Carlo error that is itself mostly noise.
_FEWEST_STOPS = 10


def operating_characteristics(
    design: Design,
    *,
    sizes: Sequence[int],
    success: SuccessRule | None = None,
    prior: WinRatioPrior | None = None,
    pseudo_subjects: float | None = None,
    model: Models = None,
    history: bool = False,
    looks: Sequence[float] = (),
    futility: float | None = None,
    expected_success: float | None = None,
    drift: Sequence[float] = (),
    replicates: int = 1000,
    draws: int = STUDY_SAMPLING.draws,
    seed: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Find how often a design's posterior meets its success rule, at each sample size.

    Type I error is with no effect in any layer, power with each effect at its median, and assurance with each effect
    drawn from its prior. With no uncertain effect, assurance is the power.

    Parameters
    ----------
    design : Design
        The trial to simulate.
    sizes : list of int
        The numbers of subjects in both arms together.
    success, prior, model, history
        As for `fit`.
    looks : list of float
        The numbers enrolled at each interim look, or their shares of the size.
    futility, expected_success : float, optional
        The looks' bounds, as for `interim`.
    drift : list of float
        How much worse a design's external controls fare than its own, as multiples of its treatment's effects.
    pseudo_subjects, replicates, draws, seed, workers, scheduler, checkpoint, progress
        As for `run_study`.

    Returns
    -------
    DataFrame
        A trial that cannot be analysed counts as no success, and in the column `failed`. The column `flagged` counts
        fits with divergences.
    """
    runner = Runner(replicates, seed, workers, scheduler, checkpoint, progress)
    plan = Operating.of(
        design, runner, draws, success, prior, model, history, looks, futility, expected_success, drift, pseudo_subjects
    )
    return plan.table(sizes, MEASURES)


class Cell(NamedTuple):
    """One size, measure and drift of a design, at which trials are simulated."""

    n: int
    measure: str
    drift: float


@dataclass(frozen=True)
class Operating:
    """A design with its analysis and looks, ready to be simulated."""

    design: Design
    settings: Settings
    looks: Looks
    drifts: tuple[float, ...]
    runner: Runner

    @classmethod
    def of(
        cls, design: Design, runner: Runner, draws: int = STUDY_SAMPLING.draws, success: SuccessRule | None = None,
        prior: WinRatioPrior | None = None, model: Models = None, history: bool = False, looks: Sequence[float] = (),
        futility: float | None = None, expected_success: float | None = None, drift: Sequence[float] = (),
        pseudo_subjects: float | None = None,
    ) -> Self:  # fmt: skip
        """From the arguments of `operating_characteristics`."""
        if not isinstance(design, Design):
            problem = f"Trials are simulated from a Design, not from a {type(design).__name__}"
            raise InputError(f"{problem}. Make one with Design(...); or, to forecast a real trial, use `interim`.")
        for value in drift:
            require_number("Each `drift`", value)
        if any(drift) and not (design.borrows and design.effects[:, 0].any()):
            raise InputError("`drift` needs a design with `external` controls, and with effects to be a multiple of.")
        sampling = Sampling(draws, STUDY_SAMPLING.chains, STUDY_SAMPLING.tune)
        rule = success or SuccessRule()
        models = assign(design.simulate().cohort, model)
        runner = runner.with_pseudo_subjects(pseudo_subjects)
        settings = Settings(
            models, "all", "conditional", prior, rule, sampling, runner.seed, 1, False, history, runner.pseudo_subjects
        )
        drifts = tuple(sorted({0.0, *map(float, drift)}))
        return cls(design, settings, Looks(tuple(looks), Bounds(futility, expected_success)), drifts, runner)

    @property
    def rule(self) -> SuccessRule:
        """The success rule."""
        assert self.settings.success is not None
        return self.settings.success

    def at_threshold(self, probability: float) -> Self:
        """The same, with another probability in its success rule."""
        return replace(self, settings=replace(self.settings, success=replace(self.rule, probability=probability)))

    def within(self, folder: str) -> Self:
        """With its checkpoint in a folder of its own."""
        checkpoint = self.runner.checkpoint
        return replace(self, runner=replace(self.runner, checkpoint=checkpoint and Path(checkpoint) / folder))

    def endings(self, cells: Sequence[Cell], thresholds: Sequence[float], purpose: str) -> dict[Cell, Floats]:
        """(replicates, thresholds, the fields of an `Ending`). Each `purpose` has trials of its own."""
        keys = {cell: self._key(cell, purpose) for cell in cells}
        sequential_trials = {key: self._sequential_trial(cell, thresholds) for cell, key in keys.items()}
        found = self.runner.run(
            sequential_trials, (self.settings, self.settings.history, self.looks, thresholds), _BATCH
        )
        return {cell: found[key] for cell, key in keys.items()}

    def table(self, sizes: Sequence[int], measures: Sequence[str]) -> pd.DataFrame:
        """A row for each size, drift and measure."""
        if not len(sizes):
            raise InputError("Give at least one sample size.")
        cells = [Cell(n, measure, drift) for n in dict.fromkeys(sizes) for drift in self.drifts for measure in measures]
        if self.design.accrual is None and not self.design.borrows and not self.looks.at:
            return pd.DataFrame(self._rows_of_a_fixed_design(cells))
        rows = []
        for cell, values in self.endings(cells, [self.rule.probability], "").items():
            ends = pd.DataFrame(values[:, 0], columns=Ending._fields)
            met = np.where(ends["probability"].isna(), np.nan, ends["probability"] > self.rule.probability)
            row = _row(cell, met, ends["diverged"].to_numpy())
            if self.design.borrows:
                row |= {"drift": cell.drift, "drift_win_ratio": self._drift_win_ratios[cell.drift]}
            rows.append(row | (_stopping(ends, len(self.looks.at)) if self.design.accrual else {}))
            rows[-1] |= _accuracy(ends, self._truths[cell.measure], bool(self.looks.at))
        return pd.DataFrame(rows)

    def _rows_of_a_fixed_design(self, cells: Sequence[Cell]) -> Iterator[dict[str, Any]]:
        """Its checkpoint keeps two numbers a trial, as released."""
        self.looks.sizes(self.design)
        keys = {cell: self._key(cell, "") for cell in cells}
        work = {
            key: partial(_verdict, self._sequential_trial(cell, [self.rule.probability])) for cell, key in keys.items()
        }
        identity = (self.settings, "history") if self.settings.history else self.settings
        found = self.runner.run(work, identity, _BATCH)
        return (_row(cell, *found[key].T) for cell, key in keys.items())

    def _key(self, cell: Cell, purpose: str) -> int:
        same = cell.measure == "assurance" and not self.design.effects[:, 1].any()
        label = purpose + ("power" if same else cell.measure) + (f"{cell.drift!r}" if cell.drift else "")
        return zlib.crc32(label.encode(), key_of(self.design.replace(n=cell.n)))

    def _sequential_trial(self, cell: Cell, thresholds: Sequence[float]) -> SequentialTrial:
        mean, sd = self.design.effects.T
        sized = self.design.replace(n=cell.n)
        effects = {"type_i_error": (0 * mean, 0 * sd), "power": (mean, 0 * sd), "assurance": (mean, sd)}
        self.looks.sizes(sized)
        return SequentialTrial(sized, effects[cell.measure], cell.drift, self.settings, self.looks, tuple(thresholds))

    @cached_property
    def _truths(self) -> Mapping[str, float]:
        """Log win ratios. Under assurance each trial has its own."""
        return {"type_i_error": 0.0, "power": float(np.log(self.design.population_win_ratio())), "assurance": np.nan}

    @cached_property
    def _drift_win_ratios(self) -> Mapping[float, float]:
        """Of the randomised controls against the external ones."""
        return {drift: 1 / self.design.population_win_ratio(-drift) if drift else 1.0 for drift in self.drifts}


def _verdict(sequential_trial: SequentialTrial, rng: np.random.Generator) -> Floats:
    ending = Ending(*sequential_trial(rng)[0])
    verdict = np.array([ending.probability > sequential_trial.thresholds[0], ending.diverged], dtype=float)
    return np.full(2, np.nan) if np.isnan(ending.probability) else verdict


def _row(cell: Cell, met: Floats, flagged: Floats) -> dict[str, Any]:
    rate, error = mean_with_error("rate", met == 1).values()
    counts = {"replicates": len(met), "failed": int(np.isnan(met).sum()), "flagged": int(np.nansum(flagged))}
    return {"n": cell.n, "measure": cell.measure, "probability": rate, "mc_error": error} | counts


def _stopping(ends: pd.DataFrame, looks: int) -> dict[str, float]:
    found = mean_with_error("expected_size", ends["size"].to_numpy())
    found |= mean_with_error("expected_duration", ends["duration"].to_numpy())
    for look in range(1, looks + 1):
        for verdict in (FUTILITY, EXPECTED_SUCCESS):
            stopped = (ends["look"] == look) & (ends["verdict"] == verdict)
            found |= mean_with_error(f"{VERDICTS[verdict]}_{look}", stopped.to_numpy())
    return found | ({"failed_looks": int(ends["failed_looks"].sum())} if looks else {})


def _accuracy(ends: pd.DataFrame, truth: float, by_verdict: bool) -> dict[str, float]:
    """Of the last analysis's estimate. The bias is that of its geometric mean."""
    ends = ends[np.isfinite(ends["estimate"] - truth)]
    found = mean_with_error("coverage", ((ends["lower"] <= truth) & (truth <= ends["upper"])).to_numpy())
    parts = {f"_after_{VERDICTS[k]}": ends[ends["verdict"] == k] for k in (FUTILITY, EXPECTED_SUCCESS) if by_verdict}
    for suffix, part in {"": ends, **parts}.items():
        errors = part["estimate"].to_numpy() - truth
        mean, error = mean_with_error("", errors[:0] if suffix and len(errors) < _FEWEST_STOPS else errors).values()
        found |= {
            f"percent_bias{suffix}": 100 * np.expm1(mean),
            f"percent_bias{suffix}_mc_error": 100 * np.exp(mean) * error,
        }
    return found
