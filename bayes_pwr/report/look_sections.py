"""An interim look, as titled tables of text."""

from collections.abc import Iterator

from bayes_pwr.report.section import Section
from bayes_pwr.results.look import Look
from bayes_pwr.results.wording import figure

# A smaller share would print as 0%.
_LEAST_LOSS_SHOWN = 0.005


def of_look(look: Look) -> Iterator[tuple[str, Section]]:
    """The sections of an interim look, each with its name."""
    yield "predictions", _predictions(look)
    yield "progress", _progress(look)


def _predictions(look: Look) -> Section:
    has_dates = any(prediction.final_analysis for prediction in look.predictions)
    header = ["If enrolment", "Chance of success", "Monte Carlo error"]
    if has_dates:
        header.append("Final analysis")

    rows = []
    for k, prediction in enumerate(look.predictions):
        course = "stops now, at" if k == 0 else "goes on to"
        row = [f"{course} {prediction.size:,}", figure(prediction.estimate, 3), figure(prediction.mc_error, 3)]
        if has_dates:
            row.append(prediction.final_analysis or "-")
        rows.append(row)
    needed = look.rule or f"P(win ratio > {look.above:g}) > {look.probability:g}"
    rule = f"Success is {needed} in the final analysis."
    return Section("Predictive probability of success", header, rows, [rule])


def _progress(look: Look) -> Section:
    rows = []
    for progress in look.progress:
        counts = [progress.enrolled, progress.complete, progress.in_follow_up, progress.lost]
        rows.append([progress.arm, *(f"{count:,}" for count in counts)])

    losses = [f"{loss.share:.0%} in '{loss.layer}'" for loss in look.losses if loss.share >= _LEAST_LOSS_SHOWN]
    if losses:
        line = f"Of subjects to come, the share lost is predicted to be {', '.join(losses)}."
    else:
        line = "No further losses are predicted."
    return Section("Follow-up so far", ["Arm", "Enrolled", "Complete", "In follow-up", "Lost"], rows, [line])
