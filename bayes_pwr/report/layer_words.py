"""A layer's rule in words."""

from bayes_pwr.columns.cells import as_text
from bayes_pwr.trial.description.overview import DeclaredLayer, TrialFacts


def rule_in_words(layer: DeclaredLayer, trial: TrialFacts) -> str:
    """How a layer decides a pair, such as "later is better"."""
    words = f"a {layer.better} rate is better" if layer.compare == "rate" else f"{layer.better} is better"
    if layer.responder is not None:
        words = f"reaching {as_text(layer.responder)} or {layer.better} is better"
    if layer.margin:
        unit = f" {trial.time_unit}" if layer.type == "time" and trial.time_unit else ""
        words += f", by {layer.margin:g}{unit} or more"
    if layer.margin_ratio:
        words += f", by a factor of {layer.margin_ratio:g} or more"
    when = "up to" if layer.type in ("time", "count") else "at"
    return f"{words}, {when} {trial.when(layer.horizon)}" if layer.horizon else words
