"""The answer in sentences, and the one screen that the terminal shows."""

from collections.abc import Iterator
from dataclasses import replace
from math import isnan

from bayes_pwr.errors import counted, listing, quoted
from bayes_pwr.monitoring.result import Interim
from bayes_pwr.report import all_analyses, look_sections
from bayes_pwr.report.further_sections import TESTS, benefit_rows
from bayes_pwr.report.result_sections import assumptions, cell, label, method_in_words, verdict_of
from bayes_pwr.report.section import Section
from bayes_pwr.results.intervals import benefit_of, in_words
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import (
    figure,
    number_needed,
    of_look,
    p_value,
    percent,
    priors_in_words,
    robust_estimate,
    with_interval,
)


def answer(result: Result) -> list[str]:
    """What both the report and the terminal start with."""
    priors = priors_in_words(result.estimate, result.intervals)
    if isinstance(result, Interim):
        so_far = " ".join([result.interpretation, *robust_estimate(result.estimate)])
        return [*of_look(result.estimate), so_far, *priors]
    tests = [f"{TESTS[str(name)]} p {p_value(p)}" for name, p in result.tests()["p"].items() if not isnan(p)]
    lines = [result.interpretation, verdict_of(result), *priors]
    lines.append(f"Two-sided tests: {'; '.join(tests)}." if tests else None)
    return [line for line in (*lines, all_analyses.sentence(result)) if line]


def in_clinical_terms(result: Result) -> str:
    """Two sentences: the chance of faring better, and the number needed to treat."""
    better, needed = benefit_of(result.intervals.net_benefit)
    chance = f"The chance that the treated subject fares better, with a tie as half, is {percent(better.estimate)}."
    return f"{chance} The number needed to treat for one net win is {number_needed(needed)}."


def one_screen(result: Result) -> Iterator[Section]:
    """What follows the answer and the warnings. A sensitivity analysis's range takes the place of the layers."""
    if isinstance(result, Interim):
        yield from (replace(section, title="") for _, section in look_sections.of_look(result.estimate.interim))
        return
    rows = [[label(name), cell(result.intervals, name)] for name in ("win_ratio", "net_benefit", "win_odds")]
    header = f"Estimate ({in_words(result.intervals.level)} interval)" if result.estimate.interval else "Estimate"
    yield Section("", [method_in_words(result), header], [*rows, *benefit_rows(result)])
    lines = [*assumptions(result), *_further(result)]
    if ranges := all_analyses.ranges(result):
        yield Section("", ["Sensitivity to", "Analyses", "Win ratios", "Other verdict"], ranges, lines)
        return
    rows = [
        [k.name, figure(k.win.estimate, 3), figure(k.loss.estimate, 3), cell(k, "net_benefit"), cell(k, "win_ratio")]
        for k in result.intervals.layers
    ]
    yield Section("", ["Layer", "Win", "Loss", "Net benefit", "Win ratio"], rows, lines)


def _further(result: Result) -> Iterator[str]:
    unused = list(result.estimate.plan.unused if result.estimate.plan else ())
    if result.method == "classical" and result.estimate.trial.after_leaving:
        unused.append("`after_leaving`")
    if unused:
        yield f"The {result.method} method does not use {'; '.join(unused)}."
    if (adjustment := result.estimate.adjustment) and not isnan(gain := adjustment.sd_reduction):
        change = f"{'cuts' if gain >= 0 else 'raises'} the SD by {abs(gain):.1%}"
        flat = ", and under a flat prior," if getattr(result.estimate, "prior", None) else ""
        yield f"Adjustment {change}; without it{flat} the win ratio is {figure(adjustment.unadjusted_win_ratio)}."
    if ratios := result.intervals.external_comparison:
        yield f"Without the external controls, the win ratio is {with_interval(ratios.trial_alone)}."
    pairs = zip(result.estimate.interactions, result.intervals.interactions, strict=True)
    if tested := [f"{quoted([one.column])} p {p_value(found.p)}" for one, found in pairs]:
        yield f"Interaction with subgroups: {listing(tested)}."


def the_rest(result: Result, names: list[str]) -> str:
    """The line that says how to see the sections that one screen leaves out."""
    notes = f" ({counted(len(result.notes), 'note')})" if result.notes else ""
    return f"For more{notes}, add --full, or --show with any of: {', '.join(names)}."
