"""A result as titled tables of text, which the terminal and the HTML page both show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_pwr.inference.strict_json import Record
from bayes_pwr.inference.wording import figure, percent, verdict, with_interval

LABELS = {
    "win_ratio": "Win ratio", "net_benefit": "Net benefit", "win_odds": "Win odds", "win": "Win", "loss": "Loss",
    "tie": "Tie", "reach": "Reach", "decided_share": "Share of decided pairs",
    "cumulative_win_ratio": "Cumulative win ratio",
    "working_model": "Working model", "unobserved_outcomes": "Unobserved outcomes", "sampling": "Sampling of subjects",
}  # fmt: skip
METHODS = {
    "bayes": "Posterior", "plugin": "Plug-in", "plugin_cox": "Plug-in, Cox", "classical": "Classical", "ipcw": "IPCW",
    "imputation": "Multiple imputation",
}  # fmt: skip
_STATES = {
    "observed": "Event or value", "event_free": "Event-free", "ended_by_terminal": "Ended by terminal",
    "censored": "Censored", "missing": "Missing",
}  # fmt: skip


@dataclass(frozen=True)
class Block:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[str] = ()
    text_columns: int = 1  # how many columns hold words, not numbers


def headline(record: Record) -> str:
    arms, n = record["arms"], record["n"]
    horizon = "no horizon" if record["horizon"] is None else f"horizon {record['horizon']:.5g}"
    return (
        f"Treatment '{arms['treatment']}' (n = {n['treatment']:,}) "
        f"against control '{arms['control']}' (n = {n['control']:,}); {horizon}."
    )


def _cell(source: Record, name: str) -> str:
    return with_interval(source[name], 2 if name.endswith(("ratio", "odds")) else 3)


def _flat(record: Record) -> str:
    return " (flat prior)" if record["prior"] else ""


def totals(record: Record) -> Block:
    names = ("win_ratio", "net_benefit", "win_odds", "win", "loss", "tie")
    interval = f" (95% {record['interval']} interval)" if record["interval"] else ""
    lines = []
    if record["win_ratio"]["log_sd"] is not None:
        lines.append(f"SD of the log win ratio: {figure(record['win_ratio']['log_sd'], 3)}.")
    if (bootstrap := record.get("bootstrap")) and bootstrap["normal"]["lower"] is not None:
        low, high = (figure(bootstrap["normal"][key]) for key in ("lower", "upper"))
        lines.append(f"Normal interval on the log scale: {low} to {high}, from {bootstrap['replicates']:,} resamples.")
    if record.get("success"):
        lines.append(verdict(record["success"]))
    models = dict.fromkeys(model["model"] for model in record.get("working_models", ()))
    title = METHODS[record["method"]] + (f" ({'; '.join(models)})" if models else "")
    if record["settings"].get("estimand") == "standardised":
        title += ", standardised estimand"
    return Block(title, ["", f"Estimate{interval}"], [[LABELS[name], _cell(record, name)] for name in names], lines)


def layers(record: Record) -> Block:
    names = ("reach", "win", "loss", "net_benefit", "decided_share", "win_ratio", "cumulative_win_ratio")
    parts = record["layers"]
    rows = [[LABELS[name], *(_cell(layer, name) for layer in parts)] for name in names]
    if record["method"] == "bayes":
        rows.append(["P(favours treatment)", *(percent(layer["probability_favours_treatment"]) for layer in parts)])
        for side in ("win", "loss"):
            cells = ("{observed:.3f} + {modelled:.3f}".format(**layer["sources"][side]) for layer in parts)
            rows.append([f"{LABELS[side]}: observed + modelled{_flat(record)}", *cells])
    return Block("Layers", ["", *(layer["name"] for layer in parts)], rows)


def strata(record: Record) -> Block:
    rows = [
        [
            s["name"],
            f"{s['n']['treatment']} / {s['n']['control']}",
            figure(s["weight"], 3),
            _cell(s, "win_ratio"),
            _cell(s, "net_benefit"),
        ]
        for s in record["strata"]
    ]
    return Block("Strata", ["", "Subjects", "Weight", "Win ratio", "Net benefit"], rows)


def coarsening(record: Record) -> Block:
    rows = [[row["layer"], row["arm"], *(f"{row[state]:,}" for state in _STATES)] for row in record["coarsening"]]
    return Block("What was observed by the horizon", ["Layer", "Arm", *_STATES.values()], rows, text_columns=2)


def variance(record: Record) -> Block:
    rows = [
        [LABELS[row["source"]], "-" if row["share"] is None else f"{row['share']:.1%}"] for row in record["variance"]
    ]
    line = (
        f"Working-model uncertainty alone moves the plug-in over {with_interval(record['working_model_uncertainty'])}; "
        "that is not a credible interval for the win ratio."
    )
    return Block(f"Variance of the log win ratio{_flat(record)}", ["Source", "Share"], rows, [line])


def diagnostics(record: Record) -> Block:
    rows = [
        [
            part["part"],
            figure(part["r_hat"], 3),
            figure(part["ess_bulk"], 0),
            figure(part["ess_tail"], 0),
            str(part["divergences"]),
        ]
        for part in record["diagnostics"]["parts"]
    ]
    title = "Sampler checks: " + ("passed" if record["diagnostics"]["ok"] else "FAILED")
    return Block(title, ["", "R-hat", "Bulk ESS", "Tail ESS", "Divergences"], rows)


def win_ratio_prior(record: Record) -> Block:
    prior = record["prior"]
    rows = [
        [
            str(k),
            *(figure(part[key], 3) for key in ("median", "log_sd", "weight", "posterior_weight", "conflict_p")),
        ]
        for k, part in enumerate(prior["components"], 1)
    ]
    lines = [
        f"The prior is worth about {prior['effective_subjects']:,.0f} subjects; its prior-data conflict p is "
        f"{prior['conflict_p']:.2g}. With a flat prior the win ratio is {with_interval(prior['flat_win_ratio'])}.",
        f"Importance weights: {prior['draws']:,} draws are worth {prior['effective_draws']:,.0f}; "
        f"Pareto k is {figure(prior['pareto_k'])}.",
    ]
    return Block(
        "Prior on the win ratio",
        ["Component", "Median", "Log SD", "Weight", "Posterior weight", "Conflict p"],
        rows,
        lines,
    )


def model_priors(record: Record) -> Block:
    users: dict[tuple[str, str], list[str]] = {}
    for model in record["working_models"]:
        for prior in model["priors"].items():
            users.setdefault(prior, []).append(model["layer"])
    lines = ["The prior on the log win ratio is flat."] * (record["prior"] is None)
    if record["induced_prior"]:
        lines.append(f"The working models' priors imply a win ratio of {with_interval(record['induced_prior'])}.")
    rows = [[", ".join(names), *prior] for prior, names in users.items()]
    return Block("Priors of the working models", ["Layers", "Parameter", "Prior"], rows, lines, text_columns=3)


def of_result(record: Record) -> Iterator[tuple[str, Block]]:
    yield "totals", totals(record)
    yield "layers", layers(record)
    if record["strata"]:
        yield "strata", strata(record)
    yield "coarsening", coarsening(record)
    if record["method"] == "bayes":
        yield "variance", variance(record)
        if record["prior"]:
            yield "prior", win_ratio_prior(record)
        yield "model_priors", model_priors(record)
        yield "diagnostics", diagnostics(record)


def of_comparison(comparison: Any) -> Block:
    records = {name: result.to_dict() for name, result in comparison.items()}
    rows = [
        [
            METHODS[name],
            record["interval"] or "-",
            _cell(record, "win_ratio"),
            figure(record["win_ratio"]["log_sd"], 3),
        ]
        for name, record in records.items()
    ]
    header = ["Method", "Interval", "Win ratio (95%)", "SD of log"]
    return Block("All methods", header, rows, list(comparison.refused.values()), text_columns=2)
