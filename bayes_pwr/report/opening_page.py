"""The report's first page, which a clinician can read alone."""

from collections import Counter
from collections.abc import Iterator

from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.report import all_analyses
from bayes_pwr.report.answer import in_clinical_terms, tests_in_words, without_external_controls
from bayes_pwr.report.course_sections import in_favour_cells, time_gained
from bayes_pwr.report.layer_words import rule_in_words
from bayes_pwr.report.quantity_words import cell
from bayes_pwr.report.result_sections import verdict_of
from bayes_pwr.report.section import Section, headline, with_unit
from bayes_pwr.results.result import Result
from bayes_pwr.results.wording import (
    answer_sentence,
    by_the_horizon,
    figure,
    of_layer_weights,
    opponent,
    priors_in_words,
    robust_estimate,
    what_drives_it,
)

ANSWER = "The answer"


def opening_page(result: Result) -> Iterator[Section]:
    """The question, the answer, what drives it, the time gained, what was borrowed, and what could overturn it."""
    estimate = result.estimate
    yield _in_words("The question", _question(result), headline(estimate.trial))
    sentence = answer_sentence(estimate, result.intervals)
    yield _in_words(ANSWER, sentence, verdict_of(result), tests_in_words(result), in_clinical_terms(result))
    if len(estimate.layers) > 1:
        yield _drivers(result)
    if result.intervals.time_in_favour:
        yield _in_words("The time gained", time_gained(result))
    if isinstance(result, Posterior):
        yield _in_words("What was borrowed", *_borrowed(result))
    yield _in_words("What could overturn it", *_doubts(result))


def _in_words(title: str, *lines: str | None) -> Section:
    return Section(title, [], [], [line for line in lines if line])


def _question(result: Result) -> str:
    trial = result.estimate.trial
    period = by_the_horizon(result.estimate)
    layers = ", then on ".join(f"{layer.name} ({rule_in_words(layer, trial)})" for layer in result.estimate.layers)
    order = "first on" if len(result.estimate.layers) > 1 else "on"
    question = f"{period}, does a treated subject fare better than {opponent(result.estimate)}?"
    return f"{question} They are compared {order} {layers}."


def _drivers(result: Result) -> Section:
    """Each layer's part, with its time in favour if there is one."""
    header = ["Decided by", "Pairs won", "Pairs lost", "Net benefit"]
    rows = []
    for layer in result.intervals.layers:
        shares = [f"{figure(100 * share.estimate, 1)}%" for share in (layer.win, layer.loss)]
        rows.append([layer.name, *shares, cell(layer, "net_benefit")])
    if result.intervals.time_in_favour:
        header.append(with_unit("Time in favour", result.estimate.trial.time_unit))
        rows = [[*row, time] for row, time in zip(rows, in_favour_cells(result), strict=True)]
    sentences = [*of_layer_weights(result.estimate), *what_drives_it(result.estimate, result.intervals)]
    meaning = "A layer's net benefit is the share of all pairs that are won there, less the share that are lost."
    return Section("What drives it", header, rows, [" ".join([*sentences, meaning])])


def _borrowed(result: Posterior) -> Iterator[str]:
    estimate = result.estimate
    lines = [*priors_in_words(estimate, result.intervals), *without_external_controls(result)]
    if lines:
        yield from lines
    elif estimate.trial.external:
        yield "External controls were borrowed, as the line on the trial above says."
    else:
        yield "Nothing: no earlier trial, stated belief or external control enters the answer."


def _doubts(result: Result) -> Iterator[str]:
    estimate = result.estimate
    sensitivity = all_analyses.sentence(result)
    if sensitivity:
        yield sensitivity
    unseen_by_layer: Counter[str] = Counter()
    for states in estimate.trial.coarsening:
        unseen_by_layer[states.layer] += states.censored + states.missing
    unseen = [f"'{layer}' in {count:,}" for layer, count in unseen_by_layer.items() if count]
    if unseen:
        subjects = estimate.trial.n.treatment + estimate.trial.n.control
        how_many = f"Some outcomes of the {subjects:,} subjects were not fully seen: {', '.join(unseen)}."
        risk = "The answer could change if those subjects fared otherwise than the analysis assumes."
        yield " ".join([how_many, risk, *robust_estimate(estimate)])
    else:
        yield "Every outcome was seen, so the answer leans on no model of unseen ones."
    if not sensitivity:
        yield "No sensitivity analysis is set against the answer in this report."
