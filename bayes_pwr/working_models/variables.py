"""The variables of a user's own PyMC model, under the names that results show."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from bayes_pwr.arrays import Floats

# The names of a variable's axes, each with the labels of its entries.
Dimensions = dict[str, list[Any]]


def labelled_entries(
    variables: Mapping[str, Floats], dimensions: Mapping[str, Dimensions], n_subjects: int
) -> dict[str, Floats]:
    """Each entry's draws by name: "beta[age]" if its variable has `dimensions`, and otherwise "beta[1]".

    A variable with an entry for each subject is no parameter, and is left out.
    """
    named: dict[str, Floats] = {}
    for name, values in variables.items():
        entries = values.reshape(len(values), -1).T  # (entries, draws)
        if len(entries) >= n_subjects:
            continue
        if dimensions.get(name):
            subscripts = [f"[{', '.join(map(str, labels))}]" for labels in product(*dimensions[name].values())]
        elif len(entries) == 1:
            subscripts = [""]
        else:
            subscripts = [f"[{k}]" for k in range(len(entries))]
        named |= {name + subscript: draws for subscript, draws in zip(subscripts, entries, strict=True)}
    return named


def dimensions_of(model: Any, name: str, shape: tuple[int, ...]) -> Dimensions:
    """Those of a variable of a `pm.Model`. One that was not declared, or that repeats, is named as PyMC would."""
    declared = model.named_vars_to_dims.get(name, ())
    dimensions: Dimensions = {}
    for axis, length in enumerate(shape):
        dimension = declared[axis] if axis < len(declared) else None
        labels = model.coords.get(dimension) or range(length)
        if dimension is None or dimension in dimensions:
            dimension = f"{name}_dim_{axis}"
        dimensions[dimension] = list(labels)
    return dimensions
