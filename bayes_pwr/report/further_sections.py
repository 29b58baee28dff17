"""The benefit in clinical terms, the tests, the adjustment and the subgroups, as titled tables of text."""

from collections.abc import Iterator
from math import nan

from bayes_pwr.report.section import Section
from bayes_pwr.results.estimate import Adjustment, Tests
from bayes_pwr.results.intervals import benefit_of, in_words
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import figure, number_needed, p_value, with_interval

TESTS = {"wald": "Wald", "finkelstein_schoenfeld": "Finkelstein-Schoenfeld", "permutation": "Permutation"}


def of_further(result: Result) -> Iterator[tuple[str, Section]]:
    """The sections on benefit in clinical terms, tests, adjustment and subgroups, each with its name."""
    line = "The probability counts a tie as half. The number needed to treat is one over the net benefit."
    yield "benefit", Section("In clinical terms", ["", "Estimate"], benefit_rows(result), [line])
    if result.estimate.tests:
        yield "tests", _tests(result.estimate.tests)
    if result.estimate.adjustment:
        yield "adjustment", _adjustment(result.estimate.adjustment, result)
    if result.estimate.subgroups:
        yield "subgroups", _subgroups(result)


def benefit_rows(result: Result) -> list[list[str]]:
    """The probability of a better outcome and the number needed to treat, as rows of a table."""
    better, needed = benefit_of(result.intervals.net_benefit)
    return [
        ["Probability of a better outcome", with_interval(better, 3)],
        ["Number needed to treat", number_needed(needed)],
    ]


def _tests(tests: Tests) -> Section:
    rows = []
    lines = []
    for name, found in tests:
        if found:
            rows.append([TESTS[name], figure(getattr(found, "statistic", nan)), p_value(found.p).lstrip("= ")])
    if shuffled := tests.permutation:
        lines.append(
            f"From {shuffled.permutations:,} permutations, with a Monte Carlo error of {shuffled.mc_error:.2g}."
        )
    return Section("Tests of no effect", ["Test", "Statistic", "Two-sided p"], rows, lines)


def _adjustment(adjustment: Adjustment, result: Result) -> Section:
    flat = result.intervals.prior
    lines = []
    adjusted = flat.flat_win_ratio.estimate if flat else result.win_ratio
    rows = [
        ["Adjusted", figure(adjusted), figure(adjustment.log_sd, 3)],
        ["Unadjusted", figure(adjustment.unadjusted_win_ratio), figure(adjustment.unadjusted_log_sd, 3)],
    ]
    if 0 <= adjustment.sd_reduction < 1:
        worth = f"as {(1 - adjustment.sd_reduction) ** -2 - 1:.0%} more subjects would"
        lines.append(f"Adjustment cuts the SD by {adjustment.sd_reduction:.1%}, {worth}.")
    lines.append("Both estimate the same win ratio, that of the whole arms.")
    title = "Precision gained by adjustment" + (" (flat prior)" if getattr(result.estimate, "prior", None) else "")
    return Section(title, ["", "Win ratio", "SD of log"], rows, lines)


def _subgroups(result: Result) -> Section:
    estimate = result.estimate
    intervals = result.intervals
    rows = []
    lines = []
    for one, found in zip(estimate.subgroups, intervals.subgroups, strict=True):
        ratios = with_interval(found.win_ratio), with_interval(found.shrunk_win_ratio)
        rows.append([one.column, one.value, f"{one.n.treatment} / {one.n.control}", *ratios])
    for interaction, tested in zip(estimate.interactions, intervals.interactions, strict=True):
        spread = f"the SD between its subgroups' log win ratios is {with_interval(tested.heterogeneity)}"
        words = f"interaction p {p_value(tested.p)}; {spread}" if tested.df else "too few subgroups have an interval"
        lines.append(f"'{interaction.column}': {words}.")
    lines.append(
        "A shrunk estimate borrows from its column's other subgroups, under a half-normal prior of scale "
        f"{interaction.prior_scale:g} on that SD. It is the better guess, as the most extreme subgroup is often so by "
        "chance. The p-values do not allow for testing several columns."
    )
    lacking = {"adjustment": estimate.adjustment, "prior on the win ratio": getattr(estimate, "prior", None)}
    if unlike := " or ".join(name for name, part in lacking.items() if part):
        lines.append(f"Unlike the whole trial, the subgroups have no {unlike}, so they need not centre on it.")
    header = ["Column", "Value", "Subjects", f"Win ratio ({in_words(intervals.level)})", "Shrunk"]
    return Section("Subgroups", header, rows, lines, 2)
