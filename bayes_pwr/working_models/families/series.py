"""A score or a grade that is fitted visit by visit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from typing_extensions import override

from bayes_pwr.arrays import Floats, Ints
from bayes_pwr.cohort.endpoint_data import EndpointData, Measurement
from bayes_pwr.cohort.followed import Visit
from bayes_pwr.working_models.base import Fit, Parameters, WorkingModel
from bayes_pwr.working_models.families.bends import Bend
from bayes_pwr.working_models.graph import DEFAULT_SD
from bayes_pwr.working_models.ranks import Ranks
from bayes_pwr.working_models.training import Training


class Step(NamedTuple):
    """One visit's regression.

    Its terms are the covariates, the baseline, their bends, the `scores`, the `events`, and last the bend in the
    layer's latest visit.
    """

    visit: Visit
    ranks: Ranks
    baseline: Ranks | None
    scores: tuple[Visit, ...]  # the layer's own earlier visits, and each other layer's latest
    events: dict[int, Floats]  # by endpoint, its terms after each number of events
    # A flexible score near a floor or a ceiling is no straight line in what it was before.
    baseline_bend: Bend | None = None
    covariate_bends: tuple[tuple[int, Bend], ...] = ()  # by column, which then holds its normal score
    visit_bend: tuple[Visit, Bend] | None = None


def is_series(endpoint: EndpointData, model: WorkingModel) -> bool:
    """Whether it is fitted so even without `history`."""
    return isinstance(endpoint, Measurement) and (endpoint.recorded is not None or model.by_arm)


@dataclass(frozen=True, kw_only=True)
class SeriesFit(Fit):
    """`training` is that of the compared visit on the covariates alone."""

    steps: tuple[Step, ...]
    members: tuple[Fit, ...]  # a step's one fit, or its treatment and its control arm's

    @classmethod
    def of(cls, model: WorkingModel, training: Training, steps: Sequence[Step], members: Sequence[Fit]) -> Self:
        """One fit from those of its visits, which are its `members`."""
        priors = {name: words for member in members for name, words in member.priors.items()}
        if priors and model.by_arm:
            priors = {name: words for name, words in priors.items() if not name.startswith(model.effect_words)}
            priors["each arm's coefficients"] = f"Normal(0, {DEFAULT_SD}), per 2 SD of a covariate or 1 SD of a score"
        # The members are independent, so together they are one chain whose energy is the sum of theirs.
        shared = [name for name in ("diverging", "energy", "lp", "n_steps") if name in members[0].sampler]
        sampler = {name: np.sum([member.sampler[name] for member in members], axis=0) for name in shared}
        sampler |= {"diverging": sampler["diverging"] > 0} if sampler else {}
        limiting = any(member.limiting for member in members)
        return cls(
            model, training, {}, limiting=limiting, priors=priors, sampler=sampler, steps=tuple(steps),
            members=tuple(members),
        )  # fmt: skip

    @property
    @override
    def parts(self) -> tuple[Fit, ...]:
        return self.members

    @override
    def with_parts(self, change: Callable[[int, Fit], Fit]) -> Fit:
        return self.of(self.model, self.training, self.steps, [change(k, one) for k, one in enumerate(self.members)])

    def member(self, step: int, arm: int) -> Fit:
        """Arm 0 is treatment."""
        return self.members[2 * step + arm if self.model.by_arm else step]

    @property
    @override
    def n_draws(self) -> int:
        return self.members[0].n_draws

    @property
    @override
    def subjects(self) -> Ints:
        return np.unique(np.concatenate([member.training.rows for member in self.members]))

    @property
    @override
    def terms(self) -> tuple[str, ...]:
        names = (name for member in self.members for name in member.training.endpoint_data.covariates.names)
        return tuple(name for name in dict.fromkeys(names) if name != "treatment")

    @override
    def select(self, draws: Ints | slice) -> Fit:
        return replace(self, members=tuple(member.select(draws) for member in self.members))

    @override
    def reported(self) -> Parameters:
        named = ((member.name.removeprefix(self.name).strip(", "), member.reported()) for member in self.members)
        return {f"{part}, {name}".lstrip(", "): draws for part, own in named for name, draws in own.items()}

    def log_likelihood(self, rows: Ints) -> Floats:
        """Each subject's over all visits. Over drawn earlier values it is the mean of the copies'."""
        subjects, place = np.unique(self.subjects[rows], return_inverse=True)
        total = np.zeros((len(subjects), self.n_draws))
        for member in self.members:
            own = np.flatnonzero(np.isin(member.training.rows, subjects))
            each = member.log_likelihood(own) * member.training.weights[own]
            np.add.at(total, np.searchsorted(subjects, member.training.rows[own]), each.T)
        return total[place].T
