"""The subjects and columns that one endpoint's working model is fitted on."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import EventTime, History, Measurement
from bayes_pwr.errors import InputError

FIT_ON = ("all", "reached")
H = TypeVar("H", bound=History)


@dataclass(frozen=True)
class Training(Generic[H]):
    history: H  # of these rows and columns alone
    x: Floats  # (subjects, columns)
    rows: Ints
    columns: list[int]
    dropped: tuple[str, ...]  # the columns that these subjects cannot estimate
    horizon: float
    widened: bool  # nobody in an arm reached this layer, so everybody was used
    zero_time: float  # where an event at time 0 enters a parametric fit

    @property
    def positive_time(self) -> Floats:
        return np.where(self.history.value > 0, self.history.value, self.zero_time)

    @property
    def x_with_intercept(self) -> Floats:
        return np.column_stack([np.ones(len(self.x)), self.x])


def reached(cohort: Cohort, endpoint: int) -> Bools:
    """Subjects with no observed event by the horizon in a higher layer."""
    eligible = np.ones(len(cohort), dtype=bool)
    for higher, status in zip(cohort.histories[:endpoint], cohort.status, strict=False):
        # A count's own first event is no reason to leave its events out.
        if isinstance(higher, EventTime) and higher.partner != endpoint:
            eligible &= ~np.isfinite(status.known)
    return eligible


def select_training(cohort: Cohort, endpoint: int, fit_on: str) -> Training:
    history = cohort.histories[endpoint]
    arms = {" in the treatment arm": cohort.treated, " in the control arm": ~cohort.treated}
    used, narrow = history.informative, history.informative & reached(cohort, endpoint)
    restricted, widened = endpoint > 0 and fit_on == "reached", False
    if endpoint > 0 and isinstance(history, Measurement):
        # A score has no other `fit_on` to turn to, as when everybody in an arm has recovered.
        restricted = all(narrow[members].any() for members in arms.values())
        widened = not restricted
    used = narrow if restricted else used
    for whom, members in {"": used, **arms}.items():
        if not used[members].any():
            among, remedy = (" who reached it", 'Set fit_on = "all"') if restricted else ("", "Remove the layer")
            problem = f"is missing for everybody{whom}{among}, so no working model can be fitted to it"
            raise InputError(f"Layer '{history.name}' {problem}. {remedy}, or use the classical method.")
    rows = np.flatnonzero(used)
    x = history.covariates.matrix(cohort.treated)[rows]
    kept = _estimable(x)
    positive = history.value[history.value > 0]
    return Training(
        history=replace(history, covariates=history.covariates.only(kept)).take(rows),
        x=x[:, kept],
        rows=rows,
        columns=kept,
        dropped=tuple(name for column, name in enumerate(history.covariates.names) if column not in kept),
        horizon=cohort.horizon,
        widened=widened,
        zero_time=min(positive.min() / 2, cohort.horizon) if len(positive) else cohort.horizon / 2,
    )


def _estimable(x: Floats) -> list[int]:
    """The columns that are neither constant nor a combination of earlier ones."""
    kept = list(range(x.shape[1]))
    centred = x - x.mean(axis=0)
    while True:
        new_part = np.abs(np.diag(np.linalg.qr(centred[:, kept], mode="r")))
        redundant = np.flatnonzero(new_part < 1e-6 * np.sqrt(len(x)))
        if not len(redundant):
            return kept[: len(new_part)]
        del kept[redundant[0]]
