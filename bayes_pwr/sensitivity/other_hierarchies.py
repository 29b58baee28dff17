"""Other rules to compare a trial's outcomes by, each under its name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_pwr.cohort.cohort import Cohort
from bayes_pwr.errors import InputError, UnsupportedError, quoted, require_choice, require_number
from bayes_pwr.pairs.rule import Rule
from bayes_pwr.trial.specification.layers import Layer, as_names
from bayes_pwr.trial.trial import Trial

Rules = tuple[Rule, ...]


def other_hierarchies(
    trial: Trial,
    margins: Mapping[str, Sequence[float]] | None,
    leave_out: Sequence[str] | None,
    orders: Sequence[Sequence[str]] | None,
) -> dict[str, Rules]:
    """The rules of each hierarchy that `vary_hierarchy` tries, by name."""
    cohort = trial.cohort
    names = [layer.name for layer in trial.layers]
    usual = {layer.name: _usual_margins(cohort, k, layer) for k, layer in enumerate(trial.layers)}
    several = len(names) > 1
    variants = {}
    for given, found in (
        (margins, _with_margins(trial, usual if margins is None else margins)),
        (leave_out, _without(cohort, (names if several else []) if leave_out is None else as_names(leave_out))),
        (orders, _in_order(cohort, ([[*names[1::-1], *names[2:]]] if several else []) if orders is None else orders)),
    ):
        for name, rules in found:
            if not cohort.worst_only or _needs_only_the_worst(cohort.layers, rules):
                variants[name] = rules
            elif given is not None:
                cause = "a subject's worst outcome hides the others, so only its last layer can change"
                raise UnsupportedError(f"The hce layout cannot give the hierarchy ({name}): {cause}.")
    return variants


def _needs_only_the_worst(main: Rules, other: Rules) -> bool:
    last = len(other) - 1
    return other[:last] == main[:last] and other[last].endpoint == main[last].endpoint


def _usual_margins(cohort: Cohort, k: int, layer: Layer) -> list[float]:
    rule = cohort.layers[k]
    if layer.margin or layer.margin_ratio:
        return [0, 2 * layer.margin] if layer.margin else [1, round(rule.ratio**2, 3)]
    values = cohort.endpoint_data[rule.endpoint].value
    if rule.responder is not None or np.isnan(values).all() or layer.kind not in ("time", "continuous"):
        return []
    margin = float(f"{rule.horizon / 12 if layer.kind == 'time' else np.nanstd(values) / 2:.2g}")
    return [margin] if margin else []


def _with_margins(trial: Trial, margins: Mapping[str, Sequence[float]]) -> Iterator[tuple[str, Rules]]:
    rules = trial.cohort.layers
    names = [layer.name for layer in trial.layers]
    if not isinstance(margins, Mapping):
        raise InputError("`margins` maps a layer's name to a list, as in { death = [30, 90] }.")
    for name, values in margins.items():
        require_choice("A layer of `margins`", name, names)
        k = names.index(name)
        layer = trial.layers[k]
        rule = rules[k]
        key, none = ("ratio", 1) if layer.margin_ratio else ("margin", 0)
        for value in np.atleast_1d(np.asarray(values, dtype=object)):
            if layer.kind == "binary" or rule.responder is not None:
                raise InputError(
                    f"Layer '{name}' has two outcomes only, so it takes no margin. Remove it from `margins`."
                )
            if value != none:
                require_number(f"A {key} of layer '{name}', unless it is {none},", value, above=none)
            size = trial.cohort.span(value) if layer.kind == "time" and key == "margin" else f"{value:g}"
            changed = replace(rule, margin=float(value)) if key == "margin" else replace(rule, ratio=float(value))
            words = "no margin" if value == none else f"{key} {size}"
            yield f"{name}: {words}", (*rules[:k], changed, *rules[k + 1 :])


def _without(cohort: Cohort, names: Sequence[str]) -> Iterator[tuple[str, Rules]]:
    for name in names:
        require_choice("A layer of `leave_out`", name, [rule.name for rule in cohort.layers])
        if len(cohort.layers) == 1:
            raise InputError(f"Layer '{name}' is the only one. Remove it from `leave_out`.")
        yield f"without {name}", tuple(rule for rule in cohort.layers if rule.name != name)


def _in_order(cohort: Cohort, orders: Sequence[Sequence[str]]) -> Iterator[tuple[str, Rules]]:
    rules = {rule.name: rule for rule in cohort.layers}
    for order in map(as_names, orders):
        if sorted(map(str, order)) != sorted(rules):
            raise InputError(f"Each of `orders` must list {quoted(rules, 20)} once each, not {quoted(order, 20)}.")
        yield " > ".join(order), tuple(rules[name] for name in order)
