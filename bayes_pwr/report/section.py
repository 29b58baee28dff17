"""A titled table of text, which the terminal and the HTML page both show; and those of a trial's data."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_pwr.trial.overview import TrialFacts

_STATES = {
    "observed": "Event or value", "event_free": "Event-free", "ended_by_terminal": "Ended by terminal",
    "censored": "Censored", "missing": "Missing",
}  # fmt: skip


@dataclass(frozen=True)
class Section:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[str] = ()
    text_columns: int = 1  # how many columns hold words, not numbers


def headline(trial: TrialFacts) -> str:
    horizon = "no horizon" if trial.horizon is None else f"horizon {trial.horizon:.5g}"
    treatment = f"Treatment '{trial.arms.treatment}' (n = {trial.n.treatment:,})"
    return f"{treatment} against control '{trial.arms.control}' (n = {trial.n.control:,}); {horizon}."


def coarsening(trial: TrialFacts) -> Section:
    rows = [[row.layer, row.arm, *(f"{getattr(row, state):,}" for state in _STATES)] for row in trial.coarsening]
    return Section("What was observed by the horizon", ["Layer", "Arm", *_STATES.values()], rows, text_columns=2)
