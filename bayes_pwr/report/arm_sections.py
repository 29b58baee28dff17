"""Each arm's own description, as titled tables of text."""

from collections.abc import Iterator
from math import floor, isnan, log10

from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.trial.description.by_arm import ByArm, Outcome


def of_arms(estimate: Estimate) -> Iterator[tuple[str, Section]]:
    """None for a result of version 0.1."""
    if (arms := estimate.by_arm) is None:
        return
    yield "composite", _composite(arms, estimate)
    if arms.rates:
        yield "events", _rates(arms, estimate.trial.time_unit)
    if arms.scores:
        rows = [[row.layer, row.arm, f"{row.values:,}", _number(row.mean), _number(row.sd)] for row in arms.scores]
        line = "Recorded values only, as compared: with a baseline, the change. Levels that are words count from 0."
        yield "scores", Section("Scores and grades", ["Layer", "Arm", "Values", "Mean", "SD"], rows, [line], 2)


def outcome_label(outcome: Outcome) -> str:
    """What a table or a plot calls one outcome of the composite."""
    if outcome.layer is None or outcome.label == "event":
        return outcome.layer or outcome.label
    return f"{outcome.layer}: {outcome.label}"


def _composite(arms: ByArm, estimate: Estimate) -> Section:
    trial = estimate.trial
    rows = [
        [outcome_label(row), *(f"{getattr(row, arm):,} ({getattr(row, arm) / n:.0%})" for arm, n in trial.n)]
        for row in arms.composite
    ]
    by = "over all follow-up" if trial.horizon is None else f"by {trial.when(trial.horizon)}"
    line = f"Each subject counts once, under the most important outcome seen {by}, from the worst to the best."
    line += " Nothing is predicted or weighted here, so a censored subject may have had a worse one."
    return Section("The whole composite", ["Outcome", "Treatment", "Control"], rows, [line])


def _rates(arms: ByArm, unit: str | None) -> Section:
    """Per the power of ten that makes the highest rate 10 or more."""
    highest = max((row.rate for row in arms.rates if row.rate > 0), default=10)
    per = 10 ** max(1 - floor(log10(highest)), 0)
    rows = []
    for row in arms.rates:
        counts = f"{row.subjects_with_events:,} of {row.subjects:,}", f"{row.events:,}"
        rows.append([row.layer, row.arm, *counts, _number(row.time_at_risk), _number(row.rate * per)])
    header = ["Layer", "Arm", "Subjects with events", "Events", with_unit("Time at risk", unit)]
    return Section(
        "Events", [*header, f"Rate per {per:,} {unit or 'time units'}" if per > 1 else "Rate"], rows, text_columns=2
    )


def _number(value: float) -> str:
    return "-" if isnan(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"
