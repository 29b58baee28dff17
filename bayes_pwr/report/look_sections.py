"""An interim look and external controls, as titled tables of text."""

from collections.abc import Iterator

from bayes_pwr.report.section import Section
from bayes_pwr.results.intervals import Intervals, in_words
from bayes_pwr.results.look import Look
from bayes_pwr.results.posterior_estimate import PosteriorEstimate, Synthesis
from bayes_pwr.results.wording import figure, p_value, with_interval


def of_look(look: Look) -> Iterator[tuple[str, Section]]:
    """The sections of an interim look, each with its name."""
    dated = any(one.final_analysis for one in look.predictions)
    header = ["If enrolment", "Chance of success", "Monte Carlo error", *(["Final analysis"] if dated else [])]
    rows = [
        [f"{'goes on to' if k else 'stops now, at'} {one.size:,}", figure(one.estimate, 3), figure(one.mc_error, 3)]
        + ([one.final_analysis or "-"] if dated else [])
        for k, one in enumerate(look.predictions)
    ]
    rule = f"Success is P(win ratio > {look.above:g}) > {look.probability:g} in the final analysis."
    yield "predictions", Section("Predictive probability of success", header, rows, [rule])
    rows = [[arm.arm, *(f"{count:,}" for _, count in list(arm)[1:])] for arm in look.progress]
    losses = ", ".join(f"{one.share:.0%} in '{one.layer}'" for one in look.losses if one.share >= 0.005)
    line = (
        f"Of subjects to come, the share lost is predicted to be {losses}."
        if losses
        else "No further losses are predicted."
    )
    yield "progress", Section("Follow-up so far", ["Arm", "Enrolled", "Complete", "In follow-up", "Lost"], rows, [line])


def of_external(estimate: PosteriorEstimate, intervals: Intervals) -> Section:
    """The win ratio with and without the external controls, and how they compare with the trial's own."""
    found = estimate.external_comparison
    ratios = intervals.external_comparison
    borrowed = estimate.trial.external
    assert found and ratios and borrowed
    rows = [
        ["Treatment against all controls", with_interval(intervals.win_ratio)],
        ["Treatment against the randomised controls alone", with_interval(ratios.trial_alone)],
        ["Randomised against external controls", with_interval(ratios.randomised_against_external)],
    ]
    worth = f"count as {borrowed.subjects * borrowed.discount:,.0f} randomised ones"
    lines = [f"The {borrowed.subjects:,} external controls {worth}. The last row is 1 if the two kinds fare alike"]
    lines[0] += f" (p {p_value(found.conflict_p)}); an interval that holds 1 does not show that they do."
    if found.covariates:
        gaps = ", ".join(f"{one.term} {one.standardised:+.2f}" for one in found.covariates)
        lines.append(f"At baseline, external less randomised, in SDs: {gaps}.")
    return Section("External controls", ["", f"Win ratio ({in_words(intervals.level)})"], rows, lines)


def of_synthesis(synthesis: Synthesis) -> Section:
    """The earlier trials, and what they predict of a new one."""
    rows = [
        [one.name, f"{figure(one.estimate)} ({figure(one.lower)} to {figure(one.upper)})", in_words(one.level)]
        for one in synthesis.trials
    ]
    rows.append(["Predicted for a new trial", with_interval(synthesis.predicted_win_ratio), "95%"])
    line = f"The SD between trials' log win ratios is {with_interval(synthesis.between_trial_sd)}, under a half-normal"
    line += f" prior of scale {synthesis.heterogeneity:g}. Few trials say little of it, so that scale matters."
    return Section("Earlier trials", ["", "Win ratio", "Interval"], rows, [line])
