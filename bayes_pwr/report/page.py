"""The self-contained HTML report."""

import base64

import jinja2
from matplotlib.figure import Figure

from bayes_pwr.report import frame_sections, result_sections
from bayes_pwr.report.canvas import render
from bayes_pwr.report.estimand_words import estimand
from bayes_pwr.report.plot import plot
from bayes_pwr.report.section import headline
from bayes_pwr.results.result import Result

_PLOTS = {
    "totals": {"win_ratio": "The win ratio"},
    "layers": {"flow": "The flow of pairs through the layers", "layers": "Each layer's contribution"},
    "strata": {"strata": "The win ratio in each stratum"},
    "effects": {"effects": "The treatment's effect over time in each working model"},
    "variance": {"variance": "The sources of variance"},
}


def page(result: Result) -> str:
    sections = []
    for name, section in result_sections.of_result(result):
        sections.append((section, [(_embedded(plot(result, k)), words) for k, words in _PLOTS.get(name, {}).items()]))
    for analysis in result.analyses:
        parts = list(frame_sections.of_sensitivity(analysis))
        illustrated = parts[-1] if analysis.kind == "coarsening" else parts[0]
        sections += [(part, [(_embedded(plot(analysis)), part.title)] if part is illustrated else []) for part in parts]
    loader = jinja2.PackageLoader("bayes_pwr.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template("report.html").render(
        result=result,
        estimate=result.estimate,
        headline=headline(result.estimate.trial),
        estimand=estimand(result.estimate),
        verdict=result_sections.verdict_of(result),
        warnings=[*result.warnings, *(warning for analysis in result.analyses for warning in analysis.warnings)],
        sections=sections,
    )


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
