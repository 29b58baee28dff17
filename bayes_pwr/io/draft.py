"""A first plan, guessed from a data file's columns."""

import json
import re
from collections.abc import Iterator

import pandas as pd

from bayes_pwr.errors import listing
from bayes_pwr.trial.cells import Column, find_name, is_number
from bayes_pwr.trial.dates import looks_like_date

_ID = r"usubjid|subjid|(pat(ient)?|subj(ect)?)?_?id|subject|patient"
_ARM = r"trtp|trt01p|arm|(trt|treat|rx|group|arm).*"
_TIME = r".*(time|days?|months?|years?|_?dt|date).*|t\d*|os|pfs|y_?\d"
_STATUS = r".*(status|event|delta|death|died|dead).*|d\d+"
_CONTROL = r".*(placebo|pbo|control|usual|standard).*|c|0"


def draft_plan(frame: pd.DataFrame, data_keys: dict[str, str]) -> str:
    columns = {str(name): Column(str(name), frame.iloc[:, k]) for k, name in enumerate(frame.columns)}
    values = {name: sorted(set(column.codes()) - {""}) for name, column in columns.items()}
    few = [name for name in columns if 2 <= len(values[name]) <= 6]
    id_, arm = _first(_ID, columns), _first(_ARM, few)
    times = [n for n in columns if re.fullmatch(_TIME, n, re.I) and n not in few and _is_time(values[n])]
    statuses = [name for name in few if name != arm and re.fullmatch(_STATUS, name, re.I)]
    adtte = all(find_name(name, columns) for name in ("PARAMCD", "AVAL", "CNSR"))
    events = not adtte and bool(id_ and times and statuses and frame[id_].duplicated().any())

    lines = [
        "# A draft, guessed from the columns. Settle every line marked CHECK, then run: bayes-pwr check PLAN",
        "",
        "horizon = { quantile = 0.9 }  # CHECK: better, the protocol's time, as a number in the data's unit",
        "covariates = []  # baseline predictors of the outcomes and of dropout",
        '# strata = ["site"]',
        "",
        "[data]",
        *(f"{key} = {_toml(value)}" for key, value in data_keys.items()),
        *([f"id = {_toml(id_)}"] if id_ else []),
    ]
    if adtte:
        lines += ['layout = "adtte"', '# subjects = "adsl.xpt"', '# population = "ITTFL"']
    elif events:
        lines += [
            'layout = "events"',
            f"time = {_toml(times[0])}  # CHECK",
            f"status = {_toml(statuses[0])}  # CHECK",
        ]
    if not adtte and (dates := [name for name in times if looks_like_date(values[name][0])]):
        origin = _first(r".*(rand|start|entry|origin|enrol).*", dates) or dates[0]
        lines.append(f"origin = {_toml(origin)}  # CHECK: the date from which follow-up counts")
        times = [name for name in dates if name != origin]

    labels = values[arm] if arm else ["1", "0"]
    control = _first(_CONTROL, labels) or labels[-1]
    lines += [
        "",
        "[arms]",
        f"column = {_toml(arm or 'ARM COLUMN')}  # CHECK",
        f"treatment = {_code(next(label for label in labels if label != control))}"
        "  # CHECK: swapped arms invert the result",
        f"control = {_code(control)}  # CHECK",
        "",
        "# CHECK: the layers, most important first. Mark death with terminal = true.",
    ]
    if adtte:
        layers = [{"name": code, "paramcd": code} for code in values[str(find_name("PARAMCD", columns))]]
        sources = [{key: _toml(value) for key, value in layer.items()} for layer in layers]
    else:
        sources = list(_time_layers(times, statuses[:1] if events else statuses, values, events))
    for source in sources or [{"name": '"death"', "time": '"TIME COLUMN"', "status": '"STATUS COLUMN"'}]:
        lines += [
            "[[layers]]",
            *(f"{key} = {value}" for key, value in source.items()),
            'type = "time"',
            "# terminal = true",
            "",
        ]
    lines += [
        "# [[layers]]",
        '# name = "score"',
        '# type = "continuous"  # or binary, ordinal, count',
        '# column = "score"',
    ]
    lines += ['# better = "higher"', "# margin = 5", "", "# The file's columns:"]
    for name, column in columns.items():
        content = listing(map(_code, values[name])) if len(values[name]) <= 6 else f"{len(values[name])} values"
        lines.append(f"#   {_toml(name)}: {content}; {int(column.empty().sum())} empty")
    return "\n".join(lines) + "\n"


def _time_layers(
    times: list[str], statuses: list[str], values: dict[str, list[str]], events: bool
) -> Iterator[dict[str, str]]:
    for place, status in enumerate(statuses if times else []):
        source = (
            {} if events else {"time": _toml(times[min(place, len(times) - 1)]) + "  # CHECK", "status": _toml(status)}
        )
        if {value.casefold() for value in values[status]} in ({"0", "1"}, {"no", "yes"}):
            yield {"name": _toml(status)} | source
        else:
            for code in values[status]:
                if not re.fullmatch(r"0|cens.*|alive|end", code, re.I):
                    yield {"name": _toml(f"{status} {code}")} | source | {"event": _code(code) + "  # CHECK"}


def _is_time(values: list[str]) -> bool:
    return bool(values) and all(is_number(value) or looks_like_date(value) for value in values)


def _first(pattern: str, names: list[str] | dict[str, Column]) -> str | None:
    return next((name for name in names if re.fullmatch(pattern, name, re.I)), None)


def _toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _code(code: str) -> str:
    return code if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", code) else _toml(code)
