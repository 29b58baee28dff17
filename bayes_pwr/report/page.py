"""The self-contained HTML report."""

import base64

import jinja2
from matplotlib.figure import Figure

from bayes_pwr.inference.result import Result
from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.wording import verdict
from bayes_pwr.report import blocks, frame_blocks
from bayes_pwr.report.canvas import render
from bayes_pwr.report.plot import plot

_PLOTS = {
    "totals": {"win_ratio": "The win ratio"},
    "layers": {"flow": "The flow of pairs through the layers", "layers": "Each layer's contribution"},
    "strata": {"strata": "The win ratio in each stratum"},
    "variance": {"variance": "The sources of variance"},
}


def page(result: Result) -> str:
    record = result.to_dict()
    sections = [
        (block, [(_embedded(plot(result, kind)), words) for kind, words in _PLOTS.get(name, {}).items()])
        for name, block in blocks.of_result(record)
    ]
    for analysis in result.sensitivity.values():
        parts = list(frame_blocks.of_sensitivity(analysis))
        place = len(parts) - 1 if analysis.kind == "coarsening" else 0
        image = (_embedded(plot(analysis)), parts[place].title)
        sections += [(block, [image] * (k == place)) for k, block in enumerate(parts)]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_pwr.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        record=record,
        headline=blocks.headline(record),
        estimand=_estimand(record),
        verdict=verdict(record["success"]) if record.get("success") else None,
        warnings=[
            *result.warnings,
            *(w for analysis in result.sensitivity.values() for w in analysis.warnings),
        ],
        sections=sections,
    )


def _estimand(record: Record) -> str:
    layers = ", then ".join(
        f"{layer['name']} ({layer['better']} is better"
        + (f", by {layer['margin']:g} or more)" if layer["margin"] else ")")
        for layer in record["layers"]
    )
    when = "" if record["horizon"] is None else f", up to time {record['horizon']:.5g}"
    within = " of the same stratum" if record["strata"] else ""
    unseen = {
        "classical": "A pair that the observed data leave undecided in a layer goes on to the next.",
        "ipcw": "Decided pairs are weighted to stand in for censored ones.",
    }.get(
        record["method"],
        "Unseen outcomes come from working models, which assume ignorable censoring and missingness.",
    )
    return (
        f"The win ratio: the chance that a treated subject fares better than a control subject{within}, over the "
        f"chance that they fare worse, judged on {layers}{when}. {unseen}"
    )


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
