"""A data file's layout and layers, as far as its columns show them."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr.columns.cells import is_number
from bayes_pwr.columns.dates import looks_like_date
from bayes_pwr.columns.status_words import ends_follow_up
from bayes_pwr.errors import quoted
from bayes_pwr.limits import NO_DELAYED_ENTRY
from bayes_pwr.plans.guess_visits import guess_visits
from bayes_pwr.plans.sketch import DEATH, HARM, GuessedLayer, Sketch, fits, folded
from bayes_pwr.trial.layouts import hce
from bayes_pwr.trial.layouts.delayed_entry import names_a_start
from bayes_pwr.trial.layouts.events import names_censoring

_TIME = r".*(time|days?|weeks?|months?|years?|yrs?|[ ._]dt|date|start|stop|onset).*|.*d[ty]|t\d*|os|pfs|y_?\d|aval"
_STATUS = r".*(status|fustat|event|delta|death|died|dead|dth|recur|relapse|hosp|admi).*|d\d+"
_ROLE_WORDS = (
    r"time|days?|weeks?|months?|years?|date|[ ._]dt$|(dy|f[ln])$"
    r"|status|event|delta|cnsr|censor(ed)?|^[tdy](?=_?\d)|[\W_]"
)
_ORIGIN = r".*(rand|start|entry|origin|enrol).*"
_NO_YES = ({"0", "1"}, {"no", "yes"}, {"n", "y"})
_PARAMETER = r"paramcd|param(eter)?|.*type|endpoint|outcome"
_FOLLOW_UP = r"fu([ ._]?(time|days?|date|dt))?|.*(follow|last|lst).*|eos[ ._]?(dt|date)"
_MOST_OUTCOMES = 20


def guess_layout(sketch: Sketch) -> None:
    """Fill in the sketch's layout, and the layers that it shows."""
    several_rows = bool(sketch.id_columns) and pd.Series(sketch.owner).duplicated().any()
    if all(map(sketch.named, ("PARAMCD", "AVAL", "CNSR"))):
        return _adtte(sketch)
    outcome = sketch.named(hce.PARAMETER) or sketch.named("GROUP")
    if not several_rows and outcome and sketch.named(hce.VALUE):
        return _worst_outcomes(sketch, outcome)
    others = [name for name in sketch.columns if name not in (*sketch.id_columns, sketch.arms[0])]
    times = _times(sketch, others)
    statuses = [n for n in others if n in sketch.few and n not in times and (fits(_STATUS, n) or names_censoring(n))]
    if not statuses and sketch.id_columns and guess_visits(sketch, others):
        return None
    times = _without_starts(sketch, times, several_rows)
    if several_rows:
        kinds = [name for name in others if fits(_PARAMETER, name) and len(sketch.values[name]) <= _MOST_OUTCOMES]
        _several_rows(sketch, times, statuses, sorted(kinds, key=lambda name: not fits("paramcd", name)))
    else:
        _wide(sketch, times, statuses)
    if not sketch.layers:
        sketch.ask("Which columns hold the outcomes? No pair of a follow-up time and a status was recognised.")
    return None


def _adtte(sketch: Sketch) -> None:
    sketch.data["layout"] = "adtte"
    parameter = str(sketch.named("PARAMCD"))
    _parameters(sketch, parameter, {})
    flags = [name for name in sketch.columns if fits(r"(itt|fas|rand|anl\d+)fl", name)]
    if partial := [name for name in flags if (sketch.columns[name].codes() != "Y").any()]:
        sketch.ask(f"Some rows lack the flag {quoted(partial)}. Should `population` name it?")


def _parameters(sketch: Sketch, parameter: str, codes: dict[str, str]) -> None:
    cells = sketch.columns[parameter].codes()
    words = sketch.columns[sketch.named("PARAM") or parameter].texts()
    for code in sketch.values[parameter]:
        meaning = code if fits(HARM, code) else re.sub(r"\s*\(.*\)", "", words[cells == code][0])
        name = f"{parameter} {code}" if is_number(code) else code
        sketch.layers.append(GuessedLayer(name, {}, meaning, {"paramcd": code} | codes))


def _worst_outcomes(sketch: Sketch, outcome: str) -> None:
    sketch.data |= {"layout": "hce", "parameter": outcome, "value": str(sketch.named(hce.VALUE))}
    _parameters(sketch, outcome, {})
    cells, order = sketch.columns[outcome].codes(), sketch.named("GROUPN") or sketch.named("PARAMN")
    if order is not None and sketch.columns[order].is_numeric():
        sketch.layers.sort(key=lambda layer: sketch.columns[order].numbers()[cells == layer.codes["paramcd"]][0])
    else:
        sketch.ask("In which order do the outcomes rank, from the worst? It must be the one that chose them.")
    last = sketch.layers[-1]
    last.kind = "continuous"
    last.keys = {"better": "higher"}
    sketch.ask(f"Is '{last.name}' a score on which higher is better, and are the other values times to an event?")
    if (days := sketch.named("PADY")) and len(found := sketch.values[days]) == 1 and is_number(found[0]):
        sketch.horizon = float(found[0])
    else:
        sketch.ask("By which time was the worst outcome chosen? Give it as the horizon.")


def _times(sketch: Sketch, names: list[str]) -> list[str]:
    """The columns of times or of dates. Dates have an origin, which is not among them."""
    times = [name for name in names if _holds_times(sketch, name)]
    times = [name for name in times if name not in sketch.few or sketch.columns[name].empty().mean() > 0.5]
    dates = [name for name in times if looks_like_date(sketch.values[name][0])]
    if len(dates) < 2 or len(dates) < len(times):
        return [name for name in times if name not in dates]
    origins = [name for name in dates if fits(_ORIGIN, name)]
    origin = sketch.data["origin"] = (origins or dates)[0]
    if len(origins) != 1:
        sketch.ask(f"From which of the dates {quoted(dates)} does follow-up count?")
    return [name for name in times if name != origin]


def _without_starts(sketch: Sketch, times: list[str], several_rows: bool) -> list[str]:
    """Start/stop rows are timed by their stops, and not by their lengths."""
    numeric = {name: sketch.columns[name].numbers() for name in times if all(map(is_number, sketch.values[name]))}
    starts = [name for name in numeric if names_a_start(name)]
    if not starts or len(starts) == len(times):
        return times
    start = numeric[starts[0]]
    first_start = pd.Series(start).groupby(sketch.owner).min() if several_rows else start
    if (first_start > 1).any():
        sketch.ask(f"Does '{starts[0]}' say that some subjects were observed from a later time? {NO_DELAYED_ENTRY}")
    stops = [name for name in numeric if name not in starts]
    lengths = [
        name
        for name in stops
        if several_rows and any(np.allclose(numeric[name], numeric[stop] - start) for stop in stops if stop != name)
    ]
    return [name for name in times if name not in (*starts, *lengths)] or times


def _holds_times(sketch: Sketch, name: str) -> bool:
    values = sketch.values[name]
    if set(values) <= {"0", "1"}:
        return False
    if all(map(is_number, values)):
        numbers = [float(value) for value in values]
        calendar_years = min(numbers) >= 1900 and max(numbers) <= 2100
        return fits(_TIME, name) and min(numbers) >= 0 and not calendar_years and not fits(r"age.*|.*[ ._]age", name)
    return all(map(looks_like_date, values))


def _several_rows(sketch: Sketch, times: list[str], statuses: list[str], kinds: list[str]) -> None:
    if not times:
        return None
    # One time is the rows' own, whatever its name.
    ends = [name for name in times if fits(_FOLLOW_UP, name)][: len(times) - 1]
    times = [name for name in times if name not in ends]
    ids = sketch.owner
    if not (statuses or kinds):
        return _of_one_kind(sketch, times[0], ends)
    for kind, status in ((kind, status) for kind in kinds for status in statuses if status != kind):
        if not pd.DataFrame({"id": ids, "kind": sketch.columns[kind].codes()}).duplicated().any():
            return _long(sketch, kind, times, status)
    # Beside the status of the recurrent events, a column may mark the row that ends in death.
    flags = [name for name in statuses if set(map(folded, sketch.values[name])) in _NO_YES]
    deaths = [name for name in flags if fits(DEATH, _stem(name)) and sketch.varies_within_subjects(name)]
    deaths = deaths[: len(statuses) - 1]
    statuses = [name for name in statuses if name not in deaths]
    sketch.layers += [GuessedLayer(name, {"time": times[0], "status": name}, _stem(name)) for name in deaths]
    status = (statuses or kinds)[0]
    sketch.data |= {"layout": "events", "time": times[0], "status": status} | ({"follow_up": ends[0]} if ends else {})
    codes = sketch.values[status]
    rows = f"Subjects have several rows. Is each an event, at '{times[0]}' since the start"
    if not (ends or any(map(ends_follow_up, codes))):
        sketch.ask(
            f"{rows} and of the kind in '{status}'? No row seems to end follow-up: if none does, give `follow_up`, "
            "and a table of all `subjects`."
        )
    elif len(times) > 1 or len(statuses) > 1 or any(map(is_number, codes)) or ends:
        last = f"'{ends[0]}' as the end of follow-up" if ends else "a last row that ends follow-up"
        sketch.ask(f"{rows} and of the kind in '{status}', with {last}?")
    return _layers(sketch, status, {})


def _of_one_kind(sketch: Sketch, time: str, ends: list[str]) -> None:
    sketch.data |= {"layout": "events", "time": time, "follow_up": ends[0] if ends else "FOLLOW-UP COLUMN"}
    sketch.layers.append(GuessedLayer("events", {"better": "lower"}, "events", kind="count"))
    end = f"does '{ends[0]}' end follow-up" if ends else "which column ends follow-up"
    sketch.ask(f"Subjects have several rows. Is each time in '{time}' a bad event, counted from the start, and {end}?")


def _long(sketch: Sketch, parameter: str, times: list[str], status: str) -> None:
    sketch.data |= {"layout": "long", "parameter": parameter, "time": times[0], "status": status}
    codes = sketch.values[status]
    is_plain = set(map(folded, codes)) in _NO_YES and not names_censoring(status)
    _parameters(sketch, parameter, {} if is_plain else {"event": codes[0 if names_censoring(status) else -1]})
    if not is_plain:
        sketch.ask(f"Which of {quoted(codes)} in '{status}' is the event?")
    if len(times) > 1 or any(map(is_number, sketch.values[parameter])):
        rows = f"Subjects have several rows, one for each '{parameter}', timed by '{times[0]}'"
        sketch.ask(f"{rows}. Which outcome is each of {quoted(sketch.values[parameter])}?")


def _wide(sketch: Sketch, times: list[str], statuses: list[str]) -> None:
    complete = [name for name in times if not sketch.columns[name].empty().any()]
    used = set()
    for status in statuses if times else ():
        matching = [time for time in times if _stem(time) == _stem(status)]
        time = (matching or [time for time in complete + times if time not in used] or times)[0]
        used.add(time)
        if len(matching) != 1 and len(times) + len(statuses) > 2:
            sketch.ask(f"Is '{status}' an outcome, and which of {quoted(times)} is its time?")
        _layers(sketch, status, {"time": time, "status": status})
    ends = [name for name in complete if fits(_FOLLOW_UP, name)] or complete
    if (sparse := [name for name in times if name not in used and name not in complete]) and ends:
        sketch.data["follow_up"] = ends[0]
        _times_or_empty(sketch, sparse)
        used |= {ends[0], *sparse}
        sketch.ask(f"Are {quoted(sparse)} outcomes, in which an empty cell means no event by '{ends[0]}'?")
    if sketch.layers and (unused := [time for time in times if time not in used]):
        sketch.ask(f"No layer uses {quoted(unused)}. Is it an outcome, or a later start of follow-up?")


def _times_or_empty(sketch: Sketch, names: list[str]) -> None:
    """Numbered columns that fill up from the first are one kind of event, recurring."""
    numbered: dict[str, list[str]] = defaultdict(list)
    for name in names:
        numbered[re.sub(r"\d+", "", name) or name].append(name)
    for stem, columns in numbered.items():
        empty = np.column_stack([sketch.columns[name].empty() for name in columns])
        if len(columns) > 1 and not (empty[:, :-1] & ~empty[:, 1:]).any():
            sketch.layers.append(GuessedLayer(stem, {"times": columns, "better": "lower"}, stem, kind="count"))
        else:
            sketch.layers += [GuessedLayer(name, {"time": name}, _stem(name)) for name in columns]


def _layers(sketch: Sketch, status: str, keys: dict[str, Any]) -> None:
    codes = sketch.values[status]
    if names_censoring(status):
        name = _outcome_of(status, keys)
        sketch.layers.append(GuessedLayer(name, keys, name, {"event": codes[0]}))
        if not (fits(r".*cnsr", status) and codes == ["0", "1"]):
            sketch.ask(f"'{status}' is named like a censoring flag. Which of {quoted(codes)} is the event?")
    elif set(map(folded, codes)) in _NO_YES:
        sketch.layers.append(GuessedLayer(status, keys, _stem(status) or status))
    else:
        events = [code for code in codes if not ends_follow_up(code)]
        if len(events) == len(codes) and all(map(is_number, codes)):
            events = events[1:]  # R's own convention is 1 for censored and 2 for the event.
        for code in events:
            name = f"{status} {code}" if is_number(code) else code
            sketch.layers.append(GuessedLayer(name, keys, name, {"event": code}))
        if len(codes) - len(events) != 1 or any(map(is_number, codes)):
            sketch.ask(f"What does each of {quoted(codes)} in '{status}' mean? A censoring must have no layer.")


def _outcome_of(flag: str, keys: dict[str, Any]) -> str:
    """A censoring flag's own name would mislead, so the layer is called by its stem, or its time's."""
    stems = [re.sub(r"cens?$|^cens?", "", _stem(name)) for name in (str(keys.get("time", "")), flag)]
    return next(filter(None, stems), "event")


def _stem(name: str) -> str:
    """What a time and its status have in common: 'os' of os_time and os_status, '1' of t1 and d1."""
    return re.sub(_ROLE_WORDS, "", folded(name))
