"""The self-contained HTML report: the answer, each arm, the comparison, its sensitivity, and last the models."""

import base64
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from bayes_pwr.monitoring.result import Interim
from bayes_pwr.posterior.posterior import Posterior
from bayes_pwr.report import all_analyses, frame_sections, result_sections
from bayes_pwr.report.answer import answer, in_clinical_terms
from bayes_pwr.report.canvas import render
from bayes_pwr.report.estimand_words import estimand
from bayes_pwr.report.plot import plot
from bayes_pwr.report.section import Section, headline
from bayes_pwr.results.result import Result
from bayes_pwr.results.sensitivity import Sensitivity

# Each figure's name, and what it shows.
FIGURES = {
    "predictions": "The chance of success at each final size",
    "composite": "Each arm's outcomes, from the worst to the best",
    "events": "Events over time in each arm, with the numbers at risk",
    "scores": "The distribution of scores and totals in each arm",
    "win_ratio": "The win ratio",
    "flow": "The flow of pairs through the layers",
    "layers": "Each layer's contribution",
    "strata": "The win ratio in each stratum",
    "subgroups": "The win ratio in each subgroup",
    "sensitivity": "The win ratio in every analysis",
    "sensitivity_priors": "The chance of success against the weight on the earlier trial",
    "sensitivity_discount": "The chance of success against the discount of the external controls",
    "sensitivity_coarsening": "The chance of success at each departure",
    "sensitivity_predictive": "The working models' predictions against what was observed",
    "effects": "The treatment's effect over time in each working model",
    "variance": "The sources of variance",
}
_PARTS = {
    "The two arms": ("composite", "events", "scores", "coarsening", "visits", "reasons"),
    "The comparison": ("totals", "benefit", "tests", "adjustment", "layers", "strata", "subgroups"),
    "What was borrowed": ("prior", "earlier_trials", "external"),
    "Sensitivity": (),
    "Models and their checks": ("effects", "variance", "model_priors", "diagnostics"),
}
_PARTS_OF_A_LOOK = {
    "The prediction": ("predictions", "progress"),
    "The data so far": ("events", "layers"),
    "What was borrowed": _PARTS["What was borrowed"],
}
_PLOTS = {"totals": ("win_ratio",), "layers": ("flow", "layers")}
_CURVES = "The curves allow for censoring, and take a terminal event as a competing risk. They join points that are"
_CURVES += " five or more events apart, so that no subject's time shows."


class Block(NamedTuple):
    """A section of the page, with its figures by name."""

    section: Section
    figures: dict[str, Figure]


def parts_of(result: Result) -> dict[str, list[Block]]:
    """The page's blocks under the title of each part. Empty parts are left out."""
    sections = dict(result_sections.of_result(result))
    layout = _PARTS_OF_A_LOOK if isinstance(result, Interim) else _PARTS
    parts = {part: [_block(result, k, sections[k]) for k in names if k in sections] for part, names in layout.items()}
    parts["Sensitivity"] = list(_of_sensitivity(result))
    return {part: blocks for part, blocks in parts.items() if blocks}


def _block(result: Result, name: str, section: Section) -> Block:
    kinds = [kind for kind in _PLOTS.get(name, (name,)) if kind in FIGURES]
    arms = result.estimate.by_arm
    if arms and name == "events":
        kinds = [*(kinds if arms.curves else []), *(["scores"] if arms.distributions and not arms.scores else [])]
        section = replace(section, lines=[_CURVES] if arms.curves else [])
    if (arms and name == "scores" and not arms.distributions) or (name == "layers" and isinstance(result, Interim)):
        kinds = []
    if name in ("composite", "subgroups"):
        # Their pictures have the numbers.
        section = replace(section, rows=[])
    return Block(section, {kind: plot(result, kind) for kind in kinds})


def _of_sensitivity(result: Result) -> Iterator[Block]:
    """The forest, and then only what it does not show. Another method's result has no row in it, so gets the tables."""
    if sentence := all_analyses.sentence(result):
        yield Block(Section("Every analysis", [], [], [sentence]), {"sensitivity": plot(result, "sensitivity")})
    for analysis in result.analyses:
        if isinstance(result, Posterior):
            yield from _beyond_the_forest(analysis)
        else:
            yield from (Block(section, {}) for section in frame_sections.of_sensitivity(analysis))


def _beyond_the_forest(analysis: Sensitivity) -> Iterator[Block]:
    kind = analysis.kind
    sections = list(frame_sections.of_sensitivity(analysis))
    figures = {}
    section = Section(sections[0].title, [], [], analysis.notes)
    if kind in ("coarsening", "predictive", "discount"):
        figures[f"sensitivity_{kind}"] = plot(analysis)
    if kind == "coarsening":
        section = replace(section, title="Departures from ignorable coarsening")
    if kind == "priors":
        worth = analysis.table[["prior", "effective_subjects", "conflict_p"]].round({"effective_subjects": 0})
        section = frame_sections.of_frame(section.title, worth, analysis.notes)
        if len(analysis.tables.get("weights", ())):
            figures["sensitivity_priors"] = plot(analysis, "weights")
    if section.rows or section.lines or figures:
        yield Block(section, figures)
    if kind in ("models", "pseudo_subjects"):
        yield from (Block(further, {}) for further in sections[1:])


def page(result: Result, parts: dict[str, list[Block]]) -> str:
    """The whole report, as the text of one HTML file."""
    loader = jinja2.PackageLoader("bayes_pwr.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    first, *rest = answer(result)
    is_look = isinstance(result, Interim)
    return environment.get_template("report.html").render(
        result=result,
        estimate=result.estimate,
        title="Interim report" if is_look else "Win ratio analysis",
        is_look=is_look,
        answer=[first, *rest] if is_look else [first, in_clinical_terms(result), *rest],
        headline=headline(result.estimate.trial),
        estimand=estimand(result.estimate),
        verdict=result_sections.verdict_of(result),
        warnings=result_sections.warnings_of(result),
        parts=parts,
        embedded=_embedded,
        shows=FIGURES,
    )


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
