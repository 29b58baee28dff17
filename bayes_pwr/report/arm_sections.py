"""Each arm's own description, as titled tables of text."""

from collections.abc import Iterator
from math import floor, isnan, log10

from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.results.estimate import Estimate
from bayes_pwr.trial.description.by_arm import ByArm, Outcome
from bayes_pwr.trial.description.overview import TrialFacts


def of_arms(estimate: Estimate) -> Iterator[tuple[str, Section]]:
    """The sections that describe each arm, each with its name. A result of version 0.1 has none."""
    by_arm = estimate.by_arm
    if by_arm is None:
        return
    if by_arm.baseline:
        yield "baseline", _baseline(by_arm, estimate.trial)
    yield "composite", _composite(by_arm, estimate.trial)
    if by_arm.rates:
        yield "events", _rates(by_arm, estimate.trial.time_unit)
    if by_arm.scores:
        yield "scores", _scores(by_arm)


def outcome_label(outcome: Outcome) -> str:
    """What a table or a plot calls one outcome of the composite."""
    if outcome.layer is None or outcome.label == "event":
        return outcome.layer or outcome.label
    return f"{outcome.layer}: {outcome.label}"


def _baseline(by_arm: ByArm, trial: TrialFacts) -> Section:
    rows = []
    for row in by_arm.baseline:
        if row.kind == "mean":
            label = f"{row.column}, mean (SD)"
            cells = [f"{_number(arm.mean)} ({_number(arm.sd)})" for arm in (row.treatment, row.control)]
        else:
            label = f"{row.column}: {row.kind if row.level is None else row.level}"
            cells = [_with_share(row.treatment.subjects, trial.n.treatment)]
            cells.append(_with_share(row.control.subjects, trial.n.control))
        rows.append([label, *cells])
    header = ["", f"Treatment (n = {trial.n.treatment:,})", f"Control (n = {trial.n.control:,})"]
    line = "These are the baseline columns that the plan uses, as they were recorded and without weights."
    return Section("At baseline", header, rows, [line])


def _composite(by_arm: ByArm, trial: TrialFacts) -> Section:
    rows = []
    for outcome in by_arm.composite:
        treated = _with_share(outcome.treatment, trial.n.treatment)
        controls = _with_share(outcome.control, trial.n.control)
        rows.append([outcome_label(outcome), treated, controls])
    period = "over all follow-up" if trial.horizon is None else f"by {trial.when(trial.horizon)}"
    line = (
        f"Each subject counts once, under the most important outcome seen {period}, from the worst to the best. "
        "Nothing is predicted or weighted here, so a censored subject may have had a worse one."
    )
    return Section("The whole composite", ["Outcome", "Treatment", "Control"], rows, [line])


def _with_share(subjects: int, arm_size: int) -> str:
    return f"{subjects:,} ({subjects / arm_size:.0%})"


def _rates(by_arm: ByArm, unit: str | None) -> Section:
    """The events and their rates, per the power of ten that makes the highest rate 10 or more."""
    highest_rate = max((row.rate for row in by_arm.rates if row.rate > 0), default=10)
    per_time = 10 ** max(1 - floor(log10(highest_rate)), 0)
    rate_heading = "Rate"
    if per_time > 1:
        rate_heading += f" per {per_time:,} {unit or 'time units'}"
    header = ["Layer", "Arm", "Subjects with events", "Events", with_unit("Time at risk", unit), rate_heading]

    rows = []
    for row in by_arm.rates:
        with_events = f"{row.subjects_with_events:,} of {row.subjects:,}"
        rate = _number(row.rate * per_time)
        rows.append([row.layer, row.arm, with_events, f"{row.events:,}", _number(row.time_at_risk), rate])
    return Section("Events", header, rows, text_columns=2)


def _scores(by_arm: ByArm) -> Section:
    rows = [[row.layer, row.arm, f"{row.values:,}", _number(row.mean), _number(row.sd)] for row in by_arm.scores]
    line = "Recorded values only, as compared: with a baseline, the change. Levels that are words count from 0."
    return Section("Scores and grades", ["Layer", "Arm", "Values", "Mean", "SD"], rows, [line], text_columns=2)


def _number(value: float) -> str:
    if isnan(value):
        return "-"
    if 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.3g}"
