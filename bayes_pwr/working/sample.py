"""The subjects and columns that one layer's working model is fitted on."""

from dataclasses import dataclass

import numpy as np

from bayes_pwr.arrays import Bools, Floats, Ints
from bayes_pwr.errors import InputError
from bayes_pwr.trial.data import MEASURED, Covariates, TrialData


@dataclass(frozen=True)
class Sample:
    name: str
    rows: Ints
    covariates: Covariates  # of every subject, without the columns that this sample cannot estimate
    dropped: tuple[str, ...]
    x: Floats
    value: Floats
    event: Floats  # times: 0 or 1
    exposure: Floats  # counts
    levels: tuple[float, ...]
    horizon: float
    widened: bool  # nobody in an arm reached this layer, so everybody was used
    zero_time: float  # where an event at time 0 enters a parametric fit

    @property
    def positive_time(self) -> Floats:
        return np.where(self.value > 0, self.value, self.zero_time)

    @property
    def x_with_intercept(self) -> Floats:
        return np.column_stack([np.ones(len(self.x)), self.x])


def reached(data: TrialData, endpoint: int) -> Bools:
    """Subjects with no observed event by the horizon in a higher layer."""
    eligible = np.ones(len(data), dtype=bool)
    for higher in range(endpoint):
        # A count's own first event is no reason to leave its events out.
        if data.outcomes[higher].kind == "time" and data.partner(higher) != endpoint:
            eligible &= ~np.isfinite(data.status[higher].known)
    return eligible


def select_sample(data: TrialData, endpoint: int, fit_on: str) -> Sample:
    outcome = data.outcomes[endpoint]
    used = ~np.isnan(outcome.value)
    restricted = endpoint > 0 and (fit_on == "reached" or outcome.kind in MEASURED)
    widened = False
    if restricted:
        narrow = used & reached(data, endpoint)
        # A score has no other `fit_on` to turn to, as when everybody in an arm has recovered.
        widened = outcome.kind in MEASURED and not (narrow[data.treated].any() and narrow[~data.treated].any())
        used, restricted = used if widened else narrow, not widened
    event = np.zeros(len(data), dtype=bool) if outcome.event is None else outcome.event
    exposure = np.ones(len(data)) if outcome.exposure is None else outcome.exposure
    zero_time = 0.0
    if outcome.kind == "time":
        used &= event | (outcome.value > 0)
        zero_time = np.min(outcome.value, where=outcome.value > 0, initial=2 * data.horizon) / 2
        zero_time = zero_time if (outcome.value > 0).any() else data.horizon / 2
    used &= exposure > 0
    arms = {"": used, " in the treatment arm": used & data.treated, " in the control arm": used & ~data.treated}
    for arm, members in arms.items():
        if not members.any():
            among, remedy = (" who reached it", 'Set fit_on = "all"') if restricted else ("", "Remove the layer")
            raise InputError(
                f"Layer '{outcome.name}' is missing for everybody{arm}{among}, so no working model can be "
                f"fitted to it. {remedy}, or use the classical method."
            )
    rows = np.flatnonzero(used)
    x = outcome.covariates.matrix(data.treated)[rows]
    kept = _estimable(x)
    return Sample(
        name=outcome.name,
        rows=rows,
        covariates=outcome.covariates.only(kept),
        dropped=tuple(name for column, name in enumerate(outcome.covariates.names) if column not in kept),
        x=x[:, kept],
        value=outcome.value[rows],
        event=event[rows].astype(float),
        exposure=exposure[rows],
        levels=outcome.levels,
        horizon=data.horizon,
        widened=widened,
        zero_time=zero_time,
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
