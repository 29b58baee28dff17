"""What an analysis found and how it was made, at no particular interval level."""

from collections.abc import Iterable, Mapping
from functools import cache
from importlib import metadata
from platform import python_version
from typing import Any, Self

import numpy as np
from immutabledict import immutabledict
from pydantic import Field, InstanceOf

from bayes_pwr.errors import Caution, InputError
from bayes_pwr.pairs.statistics import by_layer, log, overall
from bayes_pwr.records import ByName, Number, Record, Remarks, strict
from bayes_pwr.results.effects import Effect
from bayes_pwr.results.evidence import Draws, Evidence
from bayes_pwr.results.findings import FewEvents, has_no_width, no_width_warning, without_empty_intervals
from bayes_pwr.results.intervals import DEFAULT_LEVEL, Intervals, LayerQuantities, Quantities, Quantity, benefit_of
from bayes_pwr.results.subgroups import Interaction, Subgroup, at_level
from bayes_pwr.results.total_effects import TotalEffect
from bayes_pwr.trial.description.by_arm import ByArm
from bayes_pwr.trial.description.overview import DeclaredLayer, Sizes, TrialFacts
from bayes_pwr.trial.trial import Trial
from bayes_pwr.version import __version__
from bayes_pwr.working_models.base import Fit

FORMAT_VERSION = 1
NO_INTERVAL = Caution(
    "no_interval",
    "Half or more of the comparison lies in strata of one pair, where nothing shows how subjects vary, so there is "
    "no interval and no probability. Merge the strata, or leave `strata` out.",
)
# Which of a quantity's estimate, lower and upper limit exist.
_ALL, _ESTIMATE_ALONE, _NOTHING = np.array([[1, 1, 1], [1, np.nan, np.nan], [np.nan] * 3])


class Stratum(Record):
    """A stratum's name, its arms' sizes, and its weight in the whole trial."""

    name: str
    n: Sizes
    weight: float


class ModelUsed(Record):
    """One layer's working model, as it was fitted."""

    layer: str
    model: str
    covariates: tuple[str, ...]
    subjects: int
    priors: ByName[str] = immutabledict()
    parameters: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: Fit, **more: Any) -> Self:
        """The record of a fit, with any more fields."""
        return cls(layer=fit.name, model=fit.model.label, covariates=fit.terms, subjects=len(fit.subjects), **more)


class Robustness(Record):
    """The point estimate under flexible models with history, against that under the planned ones."""

    win_ratio: Number
    planned_win_ratio: Number
    chance_log_sd: Number
    causes: tuple[str, ...]


class Approximations(Record):
    """The checks of resampled paths, and of stochastic EM. A step that was not needed has none."""

    resampled_share: Number = np.nan
    resampling_unevenness: Number = np.nan
    em_log_change: Number = np.nan


class Resamples(Record):
    """The number of bootstrap resamples, and how many of them had each kind of trouble."""

    replicates: int
    separated: int
    failed: int
    infinite: int
    undefined: int


class PValue(Record):
    """A test's statistic and its two-sided p-value."""

    statistic: Number
    p: Number


class Permutation(Record):
    """A permutation test's p-value, with its Monte Carlo error."""

    p: float
    mc_error: float
    permutations: int


class Tests(Record):
    """The classical method's tests of no effect."""

    wald: PValue
    finkelstein_schoenfeld: PValue | None
    permutation: Permutation | None = None


class Adjustment(Record):
    """Under a flat prior."""

    unadjusted_win_ratio: Number
    unadjusted_log_sd: Number
    log_sd: Number
    sd_reduction: Number


class FileUsed(Record):
    """A data file's name and the hash of its bytes."""

    name: str
    sha256: str


class PlanUsed(Record):
    """The plan that an analysis was run from, and its files."""

    text: str
    files: ByName[FileUsed]
    model: str | None
    unused: tuple[str, ...] = ()  # what was asked for, but plays no part in this method


class Estimate(Record):
    """What one method found in one trial, with the evidence from which intervals of any level derive."""

    inline = ("trial", "remarks")

    format_version: int
    method: str
    trial: TrialFacts
    remarks: Remarks
    interval: str | None  # its kind
    layers: tuple[DeclaredLayer, ...]
    strata: tuple[Stratum, ...]
    versions: ByName[str]
    settings: ByName[bool | int | float | str]  # the arguments that rerun it
    bootstrap: Resamples | None = None
    working_models: tuple[ModelUsed, ...] = ()
    effects: tuple[Effect, ...] = ()
    total_effects: tuple[TotalEffect, ...] = ()  # of the layers whose `effects` are conditional
    robust_check: Robustness | None = None
    approximations: Approximations | None = None
    tests: Tests | None = None
    adjustment: Adjustment | None = None
    subgroups: tuple[Subgroup, ...] = ()
    interactions: tuple[Interaction, ...] = ()
    by_arm: ByArm | None = None
    plan: PlanUsed | None = None
    few_events: FewEvents | None = None  # of a frequentist interval
    evidence: InstanceOf[Evidence] = Field(exclude=True)
    from_subjects: bool = Field(default=True, exclude=True)  # intervals rest on how subjects vary, not on models alone

    @classmethod
    def of(
        cls, trial: Trial, method: str, evidence: Evidence, interval: str | None, from_subjects: bool = True
    ) -> Self:
        """What every method says of its evidence. The rest is added with `replace` and `adding`."""
        cohort = trial.cohort
        reading = trial.reading
        remarks = trial.reading.remarks
        if interval and from_subjects and cohort.mostly_single_pairs:
            interval = None
            remarks = remarks.plus([NO_INTERVAL])
        sizes = trial.alone.cohort.sizes
        strata = tuple(
            Stratum(name=name, n=Sizes(treatment=int(treated), control=int(control)), weight=weight)
            for name, (treated, control), weight in zip(trial.stratum_names, sizes, cohort.pooling, strict=False)
        )
        estimate = cls(
            format_version=FORMAT_VERSION, method=method, trial=reading.trial, interval=interval, strata=strata,
            remarks=remarks.plus(_if_degenerate(evidence, remarks)), layers=reading.hierarchy, versions=_versions(),
            settings={}, evidence=evidence, from_subjects=from_subjects, by_arm=trial.alone.by_arm,
        )  # fmt: skip
        return estimate._with_doubts(trial) if interval else estimate

    def _with_doubts(self, trial: Trial) -> Self:
        """With warnings of the intervals that are no findings."""
        few_events = None if isinstance(self.evidence, Draws) else FewEvents.of(trial)
        empty = has_no_width(self.evidence.limits(by_layer, None, DEFAULT_LEVEL)["net_benefit"])
        empty_layers = [layer.name for layer, is_empty in zip(self.layers, empty, strict=True) if is_empty]
        estimate = self.adding([no_width_warning(empty_layers)]) if empty_layers else self
        return estimate.adding([few_events.warning], few_events=few_events) if few_events else estimate

    def findings(self, intervals: Intervals) -> Intervals:
        """The intervals as they are printed and plotted: without those that rest on a handful of events."""
        if self.few_events is None:
            return intervals
        subgroups = [f"{one.column} = {one.value}" for one in self.subgroups]
        return self.few_events.withheld_from(intervals, [stratum.name for stratum in self.strata], subgroups)

    def adding(self, remarks: Iterable[str] = (), settings: Mapping[str, Any] | None = None, **parts: Any) -> Self:
        """A copy with more remarks and settings, and with these fields replaced."""
        settings = {**self.settings, **strict(settings or {})}
        return self.replace(remarks=self.remarks.plus(remarks), settings=settings, **parts)

    def given_for(self, effect: Effect) -> tuple[str, ...]:
        """What a treatment effect is conditional on. A result saved by version 0.2 has only the terms that show it."""
        if effect.given or effect.term != "treatment":
            return effect.given
        has_history = any(other.layer == effect.layer and other.term != "treatment" for other in self.effects)
        return ("the other layers",) if has_history else ()

    @property
    def log_sd(self) -> float:
        """The SD of the log win ratio; NaN if there is no interval."""
        return self.evidence.log_sd if self.interval else np.nan

    def intervals(self, level: float = DEFAULT_LEVEL) -> Intervals:
        """Every quantity with its interval at this level."""
        whole = self._quantities(None, level, _ALL if self.interval else _ESTIMATE_ALONE)
        whole["win_ratio"] = whole["win_ratio"].replace(log_sd=self.log_sd)
        strata = []
        for s, stratum in enumerate(self.strata):
            sizes = stratum.n.treatment, stratum.n.control
            shown = _NOTHING if 0 in sizes else _ESTIMATE_ALONE if sizes == (1, 1) and self.from_subjects else _ALL
            strata.append(Quantities(**self._quantities(s, level, shown)))
        further = self.evidence.further(whole["win_ratio"], level)
        further |= benefit_of(whole["net_benefit"])._asdict()
        if "effects" in self.model_fields_set:
            further["effects"] = self.evidence.ratios_of_effects(level)
        if self.total_effects:
            further["total_effects"] = tuple(effect.at_level(level) for effect in self.total_effects)
        if self.subgroups:
            found = at_level(self.subgroups, self.interactions, self.evidence.subgroup_logs, level)
            further["subgroups"], further["interactions"] = found
        return Intervals(level=level, strata=tuple(strata), **whole, **further)

    def _quantities(self, stratum: int | None, level: float, shown: np.ndarray) -> dict[str, Any]:
        totals, parts = (self.evidence.limits(statistics, stratum, level) for statistics in (overall, by_layer))
        if not isinstance(self.evidence, Draws):
            totals = without_empty_intervals(totals)
            parts = without_empty_intervals(parts)
        layers = tuple(
            LayerQuantities(name=layer.name, **{name: Quantity.of(part[:, k] * shown) for name, part in parts.items()})
            for k, layer in enumerate(self.layers)
        )
        return {"layers": layers, **{name: Quantity.of(values * shown) for name, values in totals.items()}}


def nothing_decided(remarks: Remarks) -> InputError:
    """The refusal of a trial in which every pair ties, with the trial's warnings as hints."""
    hints = remarks.warnings or ["Check the event codes, the margins and the horizon."]
    return InputError(" ".join(["No pair of subjects is decided in any layer, so the win ratio is 0/0.", *hints]))


def _if_degenerate(evidence: Evidence, remarks: Remarks) -> Iterable[Caution]:
    ratio = evidence.limits(overall, None, DEFAULT_LEVEL)["win_ratio"][0]
    if np.isnan(ratio):
        raise nothing_decided(remarks)
    if np.isinf(log(ratio)):
        words = f"Treatment {'loses' if ratio else 'wins'} no pair, so the win ratio is {ratio:g}"
        remedy = "Report the net benefit or the win odds."
        yield Caution("degenerate_ratio", f"{words} and its interval says little. {remedy}")


@cache
def _versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "pandas", "numba", "pymc", "nutpie", "arviz")
    return {"bayes-pwr": __version__, "python": python_version()} | {name: metadata.version(name) for name in packages}
