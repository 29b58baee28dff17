"""What a trial's data hold, and what about them a reader should know before any model is fitted."""

from collections.abc import Iterator

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.cohort.histories import EventTime, History, Measurement, Status
from bayes_pwr.errors import Caution, counted, quoted
from bayes_pwr.records import Record, Remarks
from bayes_pwr.trial.leaving import Assumed, ReasonCount


class Sizes(Record):
    treatment: int
    control: int


class Arms(Record):
    treatment: str
    control: str


class LeftOut(Record):
    subjects: int
    rows: int


class States(Record):
    """The subjects of one arm in one layer. The five states add up to the arm."""

    layer: str
    type: str
    arm: str
    observed: int
    event_free: int
    ended_by_terminal: int
    censored: int
    missing: int


class Attendance(Record):
    """The subjects of one arm at one visit. The four states add up to the arm."""

    layer: str
    time: float
    arm: str
    recorded: int
    gap: int  # recorded at a later visit
    left: int
    ended_by_terminal: int


class TrialFacts(Record):
    horizon: float | None
    n: Sizes
    arms: Arms
    left_out: LeftOut
    coarsening: tuple[States, ...]
    data_hash: str
    visits: tuple[Attendance, ...] = ()
    reasons: tuple[ReasonCount, ...] = ()
    after_leaving: tuple[Assumed, ...] = ()


class DeclaredLayer(Record):
    name: str
    type: str
    better: str
    margin: float


class Reading(Record):
    inline = ("trial", "remarks")

    trial: TrialFacts
    hierarchy: tuple[DeclaredLayer, ...]
    remarks: Remarks


_FEW_SUBJECTS = 10
_FEW_EVENTS = 10


def coarsening(cohort: Cohort) -> Iterator[States]:
    for layer in cohort.layers:
        kind, status = cohort.histories[layer.endpoint].kind, cohort.status[layer.endpoint]
        observed = np.isfinite(status.known)
        settled = ~observed & ~status.censored & ~status.missing
        states = {
            "observed": observed,
            "event_free": settled & np.isinf(cohort.stop),
            "ended_by_terminal": settled & np.isfinite(cohort.stop),
            "censored": status.censored,
            "missing": status.missing,
        }
        for arm, members in (("treatment", cohort.treated), ("control", ~cohort.treated)):
            counts = {state: int((mask & members).sum()) for state, mask in states.items()}
            yield States(layer=layer.name, type=kind, arm=arm, **counts)


def attendance(cohort: Cohort) -> Iterator[Attendance]:
    for layer in (one for one in cohort.histories if isinstance(one, Measurement) and one.has_visits):
        for k, time in enumerate(layer.visits[: layer.compared + 1]):
            recorded = ~np.isnan(layer.series[:, k])
            gap, ended = ~recorded & (layer.last_recorded > k), ~recorded & (cohort.stop <= time)
            states = {"recorded": recorded, "gap": gap, "left": ~(recorded | gap | ended), "ended_by_terminal": ended}
            for arm, members in (("treatment", cohort.treated), ("control", ~cohort.treated)):
                counts = {state: int((mask & members).sum()) for state, mask in states.items()}
                yield Attendance(layer=layer.name, time=time, arm=arm, **counts)


def remarks(cohort: Cohort, strata: tuple[str, ...]) -> Iterator[str]:
    """Notes and warnings that hold for every method."""
    yield from _of_sizes(cohort, strata)
    for history, status in zip(cohort.histories, cohort.status, strict=True):
        if np.isnan(history.value).all():
            yield Caution("empty_layer", f"Layer '{history.name}' is missing for everybody, so it decides no pair.")
            continue
        if not isinstance(history, Measurement):
            yield from _of_events(cohort, history, status)
        elif history.has_visits:
            continue
        elif kept := int((~np.isnan(history.value) & np.isfinite(cohort.stop)).sum()):
            whom = f"{counted(kept, 'subject')} with a terminal event by the horizon"
            yield f"Layer '{history.name}' has a value for {whom}; those values are used as recorded."
        yield from _of_vital_status(cohort, history, status)
    for layer in cohort.layers:
        if layer.margin > layer.horizon:
            words = f"Layer '{layer.name}' has a margin longer than the horizon, so it decides no pair."
            yield Caution("long_margin", words)


def _of_vital_status(cohort: Cohort, history: History, status: Status) -> Iterator[Caution]:
    for e, terminal in cohort.terminal.items():
        vital = cohort.status[e]
        lost_at = np.where(vital.censored | vital.missing, np.maximum(vital.seen_until, 0), np.inf)
        if isinstance(history, Measurement):
            if unsure := int((~np.isnan(history.value) & np.isinf(cohort.stop) & np.isfinite(lost_at)).sum()):
                yield Caution(
                    "possibly_dead",
                    f"Layer '{history.name}' has a value at the horizon for {counted(unsure, 'subject')} whose "
                    f"follow-up in '{terminal.name}' ends earlier or is missing, so they count as possibly dead before "
                    f"it. If the value shows that they were alive, extend their follow-up in '{terminal.name}' to the "
                    "horizon. If it was carried forward, leave it empty.",
                )
        elif longer := int((np.minimum(status.seen_until, cohort.horizon) > lost_at).sum()):
            yield Caution(
                "possibly_dead",
                f"Layer '{history.name}' follows {counted(longer, 'subject')} for longer than '{terminal.name}' does, "
                f"so they count as possibly dead while they were still seen. Extend their follow-up in "
                f"'{terminal.name}' to their last contact.",
            )


def _of_events(cohort: Cohort, history: History, status: Status) -> Iterator[Caution]:
    layer = f"Layer '{history.name}'"
    events = np.isfinite(status.known) if isinstance(history, EventTime) else history.value > 0
    arms = {"the treatment arm": cohort.treated, "the control arm": ~cohort.treated}
    if without := [name for name, members in arms.items() if not events[members].any()]:
        where = "either arm" if len(without) == 2 else without[0]
        yield Caution("no_events", f"{layer} has no events by the horizon in {where}.")
    if 0 < events.sum() < _FEW_EVENTS:
        words = f"layer '{history.name}' has events in only {counted(int(events.sum()), 'subject')} by the horizon."
        effect = "Its results rest on those few and on any priors, and its intervals are rough."
        yield Caution("sparse_data", f"Sparse data: {words} {effect}")
    longest = status.seen_until.max()
    if len(status.coarsened) and longest < cohort.horizon < np.inf:
        words = f"the horizon {cohort.horizon:g} is past all follow-up (longest {longest:g})."
        effect = "Beyond that, working models are pure extrapolation and other methods see nothing."
        yield Caution("extrapolation", f"{layer}: {words} {effect} Choose an earlier horizon.")


def _of_sizes(cohort: Cohort, strata: tuple[str, ...]) -> Iterator[Caution]:
    smaller = cohort.sizes.min(axis=1)
    if (smaller == 0).any():
        lonely = quoted(label for label, size in zip(strata, smaller, strict=True) if size == 0)
        subjects = counted(int(cohort.sizes[smaller == 0].sum()), "subject")
        yield Caution("one_arm_strata", f"Strata with one arm only form no pairs: {lonely} ({subjects}).")
    for arm, size in zip(("treatment", "control"), cohort.sizes.sum(axis=0), strict=True):
        if size < _FEW_SUBJECTS:
            effect = "Intervals learn an arm's variability from its own subjects, and will be too narrow."
            yield Caution("small_arm", f"The {arm} arm has only {counted(int(size), 'subject')}. {effect}")
    small = (smaller > 0) & (smaller < _FEW_SUBJECTS)
    if strata and cohort.sizes[small].sum() > 0.2 * len(cohort):
        words = f"{int(small.sum())} of the strata have fewer than {_FEW_SUBJECTS} subjects in an arm"
        yield Caution("small_strata", f"{words}, so intervals will be too narrow. Merge small strata.")
