"""Where conditional curves can be integrated out layer by layer, and where outcomes must be drawn."""

from collections.abc import Iterator

import numpy as np

from bayes_pwr.errors import UnsupportedError
from bayes_pwr.inference.scoring import rules_of
from bayes_pwr.trial.data import MEASURED, TrialData


def require_horizon(data: TrialData, method: str) -> None:
    if np.isinf(data.horizon) and any(outcome.kind not in MEASURED for outcome in data.outcomes):
        raise UnsupportedError(f"The {method} method needs a `horizon`. Set one, or use the classical method.")


def obstacle(data: TrialData) -> str | None:
    """What makes two of a subject's unseen outcomes depend on each other, if anything does."""
    for terminal, other in _exposed_to_terminal(data):
        if not _paper_defines(data, terminal, other):
            names = data.outcomes[other].name, data.outcomes[terminal].name
            how = "has a margin" if terminal < other else "ranks below it"
            return "layer '{}' depends on an unobserved terminal event '{}' that ".format(*names) + how
    for e, outcome in enumerate(data.outcomes):
        rows = data.status[e].coarsened
        if outcome.first_of is not None and len(rows):
            shared = f"layers '{outcome.name}' and '{data.outcomes[outcome.first_of].name}' share one event history"
            if outcome.first_of > e:
                return f"{shared}, with the time ranked first"
            if any(rule.margin for rule in rules_of(data)):
                return f"{shared}, in a hierarchy with margins"
            if np.isfinite(data.stop[rows]).any():
                return f"{shared}, which was lost before an observed terminal event"
    return None


def caveats(data: TrialData) -> list[str]:
    return [
        f"The margin on '{data.outcomes[terminal].name}' lets subjects with an unobserved terminal event reach "
        f"'{data.outcomes[other].name}'. As in the paper, its curves stop at observed terminal events only; "
        "the default posterior also stops them at drawn ones."
        for terminal, other in _exposed_to_terminal(data)
    ]


def _exposed_to_terminal(data: TrialData) -> Iterator[tuple[int, int]]:
    """Endpoints whose unseen outcomes can be compared in a subject with an unseen terminal event."""
    for terminal, outcome in enumerate(data.outcomes):
        if not outcome.terminal:
            continue
        for other, status in enumerate(data.status):
            place = next(k for k, layer in enumerate(data.layers) if layer.endpoint == other)
            settled = any(layer.endpoint == terminal and not layer.margin for layer in data.layers[:place])
            if other != terminal and not settled and np.isnan(data.status[terminal].known[status.coarsened]).any():
                yield terminal, other


def _paper_defines(data: TrialData, terminal: int, other: int) -> bool:
    return terminal < other and data.outcomes[other].kind == "time" and data.partner(other) is None
