"""What every method adds by estimating again: the precision that `adjust` gained, and the subgroups."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from bayes_pwr.arrays import Floats
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import Caution, InputError
from bayes_pwr.pairs.statistics import finite_sd, probability_above, quantiles
from bayes_pwr.records import Remarks
from bayes_pwr.results.estimate import Adjustment, Estimate
from bayes_pwr.results.evidence import Covariance
from bayes_pwr.results.subgroups import Interaction, Subgroup
from bayes_pwr.running import track
from bayes_pwr.trial.description.overview import Sizes
from bayes_pwr.trial.description.remarks import FEW_SUBJECTS, remarks_on
from bayes_pwr.trial.design.sampling import require_enough_clusters
from bayes_pwr.trial.trial import Trial

E = TypeVar("E", bound=Estimate)
_NOTICEABLE_LOSS = -0.05


class LogRatio(NamedTuple):
    """The log win ratio of a rerun, with its SD and warnings."""

    estimate: float = np.nan
    sd: float = np.nan
    draws: Floats = np.empty(0)  # or replicates
    freedom: float = np.inf
    warnings: tuple[Caution, ...] = ()

    @classmethod
    def of(cls, evidence: Covariance) -> Self:
        """From an estimate with a covariance."""
        return cls(float(evidence.point.log_win_ratio), evidence.log_sd, freedom=evidence.degrees_of_freedom)

    @classmethod
    def of_draws(cls, logs: Floats) -> Self:
        """From the median and the SD of draws or replicates."""
        return cls(float(quantiles(logs, (0.5,))[0]), finite_sd(logs), logs)


def with_adjustment(estimate: E, log_sd: float, unadjusted: LogRatio) -> E:
    """The estimate with the unadjusted one beside it, and the precision that `adjust` gained."""
    gain = 1 - log_sd / unadjusted.sd if estimate.interval and unadjusted.sd > 0 else np.nan
    found = Adjustment(
        unadjusted_win_ratio=np.exp(unadjusted.estimate), unadjusted_log_sd=unadjusted.sd, log_sd=log_sd,
        sd_reduction=gain,
    )  # fmt: skip
    words = (
        f"`adjust` makes the SD of the log win ratio {-gain:.0%} larger. Its terms may have outliers, or be too many."
    )
    return estimate.adding([Caution("adjustment_costs", words)] if gain < _NOTICEABLE_LOSS else [], adjustment=found)


def with_subgroups(estimate: E, trial: Trial, analyse: Callable[[Cohort, int], LogRatio], progress: bool = False) -> E:
    """`analyse` takes a subgroup and a key for its random numbers, which depends on its name alone."""
    if not trial.subgroups:
        return estimate
    cohort = trial.cohort.unadjusted
    records = []
    draws = []
    remarks = list(_notes(trial))
    each = [(one.column, value, one.level == k) for one in trial.subgroups for k, value in enumerate(one.values)]
    for column, value, members in track(each, len(each), "Subgroups" if progress else None):
        name = f"{column} = {value}"
        try:
            found = _analysed(cohort.subgroup(members), analyse, zlib.crc32(name.encode()))
        except (InputError, np.linalg.LinAlgError) as error:
            found = LogRatio(warnings=(Caution("subgroup_refused", f"{error} Its row is left empty."),))
        remarks += [warning.within(f"Subgroup {name}") for warning in found.warnings]
        n = Sizes(treatment=int(members[cohort.treated].sum()), control=int(members[~cohort.treated].sum()))
        record = Subgroup(column=column, value=value, n=n, log_estimate=found.estimate, log_sd=found.sd)
        if np.isfinite(found.freedom):
            record = record.replace(degrees_of_freedom=found.freedom)
        if estimate.method == "bayes":
            chance = probability_above(found.draws, np.ones(len(found.draws)), 1) if len(found.draws) else np.nan
            record = record.replace(probability=chance)
        records.append(record)
        draws.append(found.draws)
    most = max(map(len, draws))
    scale = trial.specification.plan.subgroup_heterogeneity
    logs = np.array([np.pad(own, (0, most - len(own)), constant_values=np.nan) for own in draws])
    interactions = tuple(Interaction(column=one.column, prior_scale=scale) for one in trial.subgroups)
    evidence = replace(estimate.evidence, subgroup_logs=logs)
    return estimate.adding(remarks, subgroups=tuple(records), interactions=interactions, evidence=evidence)


def _analysed(subgroup: Cohort, analyse: Callable[[Cohort, int], LogRatio], key: int) -> LogRatio:
    require_enough_clusters(subgroup)
    if subgroup.mostly_single_pairs:
        raise InputError("Half or more of it lies in strata of one pair, which give no interval.")
    found = analyse(subgroup, key)
    warnings = list(found.warnings)
    paired = subgroup.sizes[subgroup.pooling > 0]
    warnings += [one for one in Remarks.of(remarks_on(subgroup, ())).cautions if one.code == "extrapolation"]
    in_small_strata = 0 if subgroup.sampling_design.matched else paired[paired.min(axis=1) < FEW_SUBJECTS].sum()
    if paired.sum(axis=0).min() < FEW_SUBJECTS or in_small_strata > paired.sum() / 2:
        where = "an arm of most of its strata" if paired.sum(axis=0).min() >= FEW_SUBJECTS else "an arm"
        effect = "so its interval is too narrow, and the interaction test too eager"
        warnings.append(Caution("small_subgroup", f"It has under {FEW_SUBJECTS} subjects in {where}, {effect}."))
    wild = (~np.isfinite(found.draws)).sum() > 0.01 * len(found.draws)
    if wild or not np.isfinite(found.estimate) or found.sd < 1e-9:
        words = "It has too few wins or losses to be shrunk, or to enter the interaction test."
        return found._replace(sd=np.nan, warnings=(*warnings, Caution("small_subgroup", words)))
    return found._replace(warnings=tuple(warnings))


def _notes(trial: Trial) -> Iterator[str]:
    if trial.cohort.sampling_design.adjust is not None:
        yield "Subgroups are not adjusted."
    if trial.cohort.sampling_design.cluster is not None:
        yield "The interaction test takes subgroups to be independent, which is cautious if they share clusters."
