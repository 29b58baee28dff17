"""What a reader must be told about a user's own working model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_pwr.errors import Caution, quoted
from bayes_pwr.working_models.base import Fit
from bayes_pwr.working_models.custom.base import CustomFit
from bayes_pwr.working_models.custom.time_graph import TimeGraph
from bayes_pwr.working_models.layer_data import training_data

_DRAWS_CHECKED = 10
_TOO_ROUGH = 0.02  # in a probability


def custom_remarks(fit: Fit) -> Iterator[str]:
    """Notes and warnings on a layer's fit, if its model is a custom one."""
    draws = np.linspace(0, fit.n_draws - 1, _DRAWS_CHECKED).astype(int)
    parts = [part.select(draws) for part in fit.parts if isinstance(part, CustomFit)]
    if not parts:
        return
    layer = f"Layer '{fit.name}'"
    graph = parts[0].graph()
    if isinstance(graph, TimeGraph):
        if graph.takes_midpoints and fit.training.endpoint_data.in_window.any():
            problem = "a custom model takes exact times, so each event entered it at the middle of its interval."
            remedy = "Compare with the flexible model, or write a CustomTime. Both fit the intervals."
            yield Caution("midpoint_fit", f"{layer}: {problem} {remedy}")
        if not graph.model.gets_layer_data and graph.mismatch:
            yield Caution("custom_mismatch", f"{layer}: {graph.mismatch}")

    unused = dict.fromkeys(term for part in parts for term in _unused_terms(part))
    if unused:
        yield Caution(
            "unused_terms",
            f"{layer}: the {fit.model.name} model is given {quoted(unused)}, but predicts without. Use every column of "
            "`data.x` and every grouping of `data.groups`, or leave those out of the layer's `covariates`.",
        )

    error = max(part.model.tabulation_error(part) for part in parts)
    fact = f"{layer}: its paths through time are drawn from a table of the {fit.model.name} model"
    size = f"which is off by about {error:.1g} in a probability at worst."
    if error > _TOO_ROUGH:
        yield Caution("rough_table", f"{fact}, {size} Smooth the model, or look for outlying covariates.")
    elif error:
        yield f"{fact}, {size}"


def _unused_terms(fit: CustomFit) -> Iterator[str]:
    """The columns and groupings that can be changed with no effect on the likelihood."""
    data = training_data(fit.training)
    as_it_is = fit.model.log_likelihood_of(fit, data)
    changed = {}
    for column, name in enumerate(data.columns):
        x = data.x.copy()
        x[:, column] = x[::-1, column]
        if not np.array_equal(x, data.x):
            changed[name] = replace(data, x=x)
    for grouping, group in data.groups.items():
        n_groups = len(data.group_names[grouping])
        if n_groups > 1:
            changed[f"(1|{grouping})"] = replace(data, groups={**data.groups, grouping: (group + 1) % n_groups})
    for name, other in changed.items():
        if np.array_equal(fit.model.log_likelihood_of(fit, other), as_it_is):
            yield name
