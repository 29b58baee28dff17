"""The time in favour, the rates while alive and the curves over time, in words and as tables of text."""

from collections.abc import Iterator
from math import floor, isfinite, isnan, log10

from bayes_pwr.errors import quoted
from bayes_pwr.report.section import Section, with_unit
from bayes_pwr.results.intervals import UNKNOWN, Quantity, in_words
from bayes_pwr.results.result import ALL_LAYERS, Result
from bayes_pwr.results.wording import figure, opponent, with_interval


def of_course(result: Result) -> Iterator[tuple[str, Section]]:
    """The named sections that a result has of these."""
    if result.intervals.time_in_favour:
        yield "time_in_favour", _time_in_favour(result)
    if result.intervals.while_alive:
        yield "while_alive", _while_alive(result)
    if result.intervals.over_time:
        yield "over_time", _over_time(result)


def time_gained(result: Result) -> str | None:
    """A sentence on the time in favour, if the result has it."""
    total = result.intervals.time_in_favour
    if total is None:
        return None
    trial = result.estimate.trial
    places = _places_of_time(result)
    parts = {layer.name: layer.time_in_favour for layer in result.intervals.layers if layer.time_in_favour}
    unit = trial.time_unit or "units of time"
    by_layer = ", ".join(f"{figure(part.estimate, places)} by {name}" for name, part in parts.items())
    judged = by_layer if len(parts) > 1 else f"judged on {quoted(parts)}"
    return (
        f"On balance a treated subject spends {with_interval(total, places)} more {unit} in a better state than "
        f"{opponent(result.estimate)} than in a worse one: {judged}."
    )


def in_favour_cells(result: Result) -> list[str]:
    """Each layer's time in favour with its interval, or a dash if it has none."""
    places = _places_of_time(result)
    return [with_interval(layer.time_in_favour or UNKNOWN, places) for layer in result.intervals.layers]


def _places_of_time(result: Result) -> int:
    """The decimal places that show a thousandth of the horizon."""
    return max(0, 2 - floor(log10(result.estimate.trial.horizon or 1.0)))


def _time_in_favour(result: Result) -> Section:
    places = _places_of_time(result)
    table = result.time_in_favour()
    rows = [[str(layer), with_interval(Quantity(**row), places)] for layer, row in table.to_dict("index").items()]
    first = result.estimate.layers[0]
    lines = [
        "At any time a subject is in the state of the most important event that they have had. Each row is the time "
        "for which that layer makes the treated subject's state the better one, less the time for which it makes it "
        "the worse."
    ]
    if first.type == "time":
        lines.append(f"For '{first.name}' this is the difference in restricted mean time, in favour of treatment.")
    header = ["Layer", with_unit("Net time in favour", result.estimate.trial.time_unit)]
    return Section("Time in favour", header, rows, lines)


def _while_alive(result: Result) -> Section:
    trial = result.estimate.trial
    rows = []
    for label, rates in zip(result.estimate.while_alive, result.intervals.while_alive, strict=True):
        per = _round_time(max(rates.treatment.estimate, rates.control.estimate))
        cells = [with_interval(_times(rate, per)) for rate in (rates.treatment, rates.control)]
        unit = f"{per:,} {trial.time_unit or 'units of time'}"
        rows.append([f"{label.layer}, per {unit}", *cells, with_interval(rates.ratio)])
    line = "Each arm's mean number of events over its mean time alive, so that a longer life does not count against it."
    return Section("Events while alive", ["", "Treatment", "Control", "Ratio"], rows, [line])


def _round_time(rate: float) -> int:
    """The least power of ten, from 10, in which at least one event is expected."""
    if not (isfinite(rate) and rate > 0):
        return 10
    return int(10 ** max(1, -floor(log10(rate))))


def _times(quantity: Quantity, multiple: float) -> Quantity:
    return Quantity(**{name: getattr(quantity, name) * multiple for name in ("estimate", "lower", "upper")})


def _over_time(result: Result) -> Section:
    table = result.over_time()
    layers = list(table.index.unique("layer"))
    rows = []
    for time, at_time in table.groupby("time"):
        of_layers = at_time.droplevel("time")
        cells = [figure(of_layers["estimate"][layer], 3) for layer in layers[:-1]]
        whole = Quantity(**of_layers.loc[ALL_LAYERS, ["estimate", "lower", "upper"]])
        rows.append([f"{time:.4g}", *cells, with_interval(whole, 3)])
    lines = ["This is the net benefit that the same subjects would show if each time were the horizon."]
    if not isnan(table["lower"].iloc[-1]):
        lines.append(f"The intervals are {in_words(result.intervals.level)} at each time, and not for all at once.")
    header = [with_unit("Time", result.estimate.trial.time_unit), *map(str, layers)]
    return Section("Each layer's net benefit over time", header, rows, lines)
