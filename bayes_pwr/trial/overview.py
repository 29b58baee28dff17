"""What a trial's data hold, and what about them a reader should know before any model is fitted."""

from typing import Any

import numpy as np

from bayes_pwr.errors import counted, quoted
from bayes_pwr.trial.data import MEASURED, Outcome, Status, TrialData

_FEW_SUBJECTS = 10
_FEW_EVENTS = 10


def coarsening(data: TrialData) -> list[dict[str, Any]]:
    """Subjects per layer, arm and state. The five states add up to the arm."""
    rows = []
    for layer in data.layers:
        outcome, status = data.outcomes[layer.endpoint], data.status[layer.endpoint]
        observed = np.isfinite(status.known)
        settled = ~observed & ~status.censored & ~status.missing
        states = {
            "observed": observed,
            "event_free": settled & np.isinf(data.stop),
            "ended_by_terminal": settled & np.isfinite(data.stop),
            "censored": status.censored,
            "missing": status.missing,
        }
        for arm, members in (("treatment", data.treated), ("control", ~data.treated)):
            counts = {state: int((mask & members).sum()) for state, mask in states.items()}
            rows.append({"layer": layer.name, "type": outcome.kind, "arm": arm, **counts})
    return rows


def remarks(data: TrialData, strata: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """Notes and warnings that hold for every method."""
    notes, warnings = [], _size_warnings(data, strata)
    # Per terminal layer, when it lost sight of each subject.
    lost = {
        outcome.name: np.where(status.censored | status.missing, np.maximum(status.seen_until, 0), np.inf)
        for outcome, status in zip(data.outcomes, data.status, strict=True)
        if outcome.terminal
    }
    for outcome, status in zip(data.outcomes, data.status, strict=True):
        layer = f"Layer '{outcome.name}'"
        if np.isnan(outcome.value).all():
            warnings.append(f"{layer} is missing for everybody, so it decides no pair.")
        elif outcome.kind in MEASURED:
            measured, dead = ~np.isnan(outcome.value), np.isfinite(data.stop)
            if kept := int((measured & dead).sum()):
                notes.append(
                    f"{layer} has a value for {counted(kept, 'subject')} with a terminal event by the horizon; "
                    "those values are used as recorded."
                )
            for terminal, lost_at in lost.items():
                if unsure := int((measured & ~dead & np.isfinite(lost_at)).sum()):
                    warnings.append(
                        f"{layer} has a value at the horizon for {counted(unsure, 'subject')} whose follow-up in "
                        f"'{terminal}' ends earlier or is missing, so they count as possibly dead before it. If the "
                        f"value shows that they were alive, extend their follow-up in '{terminal}' to the horizon. "
                        "If it was carried forward, leave it empty."
                    )
        else:
            warnings += _follow_up_warnings(data, outcome, status)
            for terminal, lost_at in lost.items():
                if longer := int((np.minimum(status.seen_until, data.horizon) > lost_at).sum()):
                    warnings.append(
                        f"{layer} follows {counted(longer, 'subject')} for longer than '{terminal}' does, so they "
                        f"count as possibly dead while they were still seen. Extend their follow-up in '{terminal}' "
                        "to their last contact."
                    )
    for rule in data.layers:
        if data.outcomes[rule.endpoint].kind == "time" and rule.margin > data.horizon:
            warnings.append(f"Layer '{rule.name}' has a margin longer than the horizon, so it decides no pair.")
    return notes, warnings


def _follow_up_warnings(data: TrialData, outcome: Outcome, status: Status) -> list[str]:
    layer, warnings = f"Layer '{outcome.name}'", []
    events = np.isfinite(status.known) if outcome.kind == "time" else outcome.value > 0
    arms = {"the treatment arm": data.treated, "the control arm": ~data.treated}
    without = [name for name, members in arms.items() if not events[members].any()]
    if without:
        warnings.append(f"{layer} has no events by the horizon in {'either arm' if without[1:] else without[0]}.")
    if 0 < events.sum() < _FEW_EVENTS:
        warnings.append(
            f"Sparse data: layer '{outcome.name}' has events in only {counted(int(events.sum()), 'subject')} by "
            "the horizon. Its results rest on those few and on any priors, and its intervals are rough."
        )
    longest = status.seen_until.max()
    if len(status.coarsened) and longest < data.horizon < np.inf:
        warnings.append(
            f"{layer}: the horizon {data.horizon:g} is past all follow-up (longest {longest:g}). Beyond that, "
            "working models are pure extrapolation and other methods see nothing. Choose an earlier horizon."
        )
    return warnings


def _size_warnings(data: TrialData, strata: tuple[str, ...]) -> list[str]:
    warnings = []
    smaller = data.sizes.min(axis=1)
    if (smaller == 0).any():
        lonely = [label for label, size in zip(strata, smaller, strict=True) if size == 0]
        warnings.append(
            f"Strata with one arm only form no pairs: {quoted(lonely)} "
            f"({counted(int(data.sizes[smaller == 0].sum()), 'subject')})."
        )
    for arm, size in zip(("treatment", "control"), data.sizes.sum(axis=0), strict=True):
        if size < _FEW_SUBJECTS:
            warnings.append(
                f"The {arm} arm has only {counted(int(size), 'subject')}. Intervals learn an arm's variability "
                "from its own subjects, and will be too narrow."
            )
    small = (smaller > 0) & (smaller < _FEW_SUBJECTS)
    if strata and data.sizes[small].sum() > 0.2 * len(data):
        warnings.append(
            f"{int(small.sum())} of the strata have fewer than {_FEW_SUBJECTS} subjects in an arm, so intervals "
            "will be too narrow. Merge small strata."
        )
    return warnings
