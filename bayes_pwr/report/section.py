"""A titled table of text, which the terminal and the HTML page both show; and those of a trial's data."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from bayes_pwr.errors import quoted
from bayes_pwr.trial.description.overview import TrialFacts

_STATES = {
    "observed": "Event or value", "event_free": "Event-free", "ended_by_terminal": "Ended by terminal",
    "censored": "Censored", "missing": "Missing",
}  # fmt: skip


@dataclass(frozen=True)
class Section:
    """A titled table and some lines of text, for the terminal and the page alike."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[str] = ()
    text_columns: int = 1  # how many columns hold words, not numbers


def headline(trial: TrialFacts) -> str:
    """One line on the arms, their sizes, the horizon and how subjects count."""
    horizon = "no horizon" if trial.horizon is None else f"horizon {trial.horizon:.5g} {trial.time_unit or ''}".strip()
    treatment = f"Treatment '{trial.arms.treatment}' (n = {trial.n.treatment:,})"
    control = f"control '{trial.arms.control}' (n = {trial.n.control:,})"
    return "; ".join([f"{treatment} against {control}", horizon, *_how_they_count(trial)]) + "."


def _how_they_count(trial: TrialFacts) -> Iterator[str]:
    if trial.cutoff:
        yield f"as of {trial.cutoff}"
    if trial.external:
        yield f"{trial.external.subjects:,} external controls at a discount of {trial.external.discount:g}"
    if trial.matched:
        yield f"{trial.matched.number:,} matched sets ('{trial.matched.column}')"
    if trial.cluster:
        yield f"{trial.cluster.number:,} clusters ('{trial.cluster.column}')"
    if trial.weights:
        yield f"weighted by '{trial.weights}', taken as known"
    if trial.pooling:
        yield "strata pooled " + ("by their pairs" if trial.pooling == "pairs" else "equally")
    if trial.adjust:
        yield f"adjusted for {quoted(trial.adjust)}"


def notes_section(notes: Iterable[str]) -> Section:
    """The notes as a list."""
    return Section("Notes", [], [], [f"- {note}" for note in notes])


def with_unit(label: str, unit: str | None) -> str:
    """A label with its unit in brackets, if it has one."""
    return f"{label} ({unit})" if unit else label


def of_trial(trial: TrialFacts) -> Iterator[tuple[str, Section]]:
    """The sections on who was seen, at which visits, and why others left, each with its name."""
    yield "coarsening", _coarsening(trial)
    if trial.visits:
        yield "visits", _visits(trial)
    if trial.reasons:
        yield "reasons", _reasons(trial)


def _visits(trial: TrialFacts) -> Section:
    states = {
        "recorded": "Recorded",
        "gap": "Gap",
        "missed": "Followed, no more values",
        "left": "Left",
        "ended_by_terminal": "Ended by terminal",
    }
    if not all("missed" in row.model_fields_set for row in trial.visits):
        # A result saved by version 0.2 counts both as `left`.
        states = {state: "None from here on" if state == "left" else words for state, words in states.items()}
        del states["missed"]
    rows = [[r.layer, f"{r.time:g}", r.arm, *(f"{getattr(r, state):,}" for state in states)] for r in trial.visits]
    return Section(
        "Visits", ["Layer", with_unit("Time", trial.time_unit), "Arm", *states.values()], rows, text_columns=3
    )


def _reasons(trial: TrialFacts) -> Section:
    rows = [
        [
            row.reason or "(none)",
            "yes" if row.withdrawal else "no",
            f"{row.treatment:,} ({row.treatment_unseen:,})",
            f"{row.control:,} ({row.control_unseen:,})",
        ]
        for row in trial.reasons
    ]
    line = "In brackets: those with an unseen outcome after their last record."
    return Section("Why subjects left", ["Reason", "Withdrawal", "Treatment", "Control"], rows, [line], 2)


def _coarsening(trial: TrialFacts) -> Section:
    rows = [[row.layer, row.arm, *(f"{getattr(row, state):,}" for state in _STATES)] for row in trial.coarsening]
    return Section("What was observed by the horizon", ["Layer", "Arm", *_STATES.values()], rows, text_columns=2)
