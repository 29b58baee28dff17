"""A first plan, written from what a data file's columns seem to mean."""

import json
import re
from typing import Any

import pandas as pd

from bayes_pwr.errors import listing
from bayes_pwr.plans.guess import guess_plan
from bayes_pwr.plans.sketch import GuessedLayer

_NO_LAYER = GuessedLayer("death", {"time": "TIME COLUMN", "status": "STATUS COLUMN"}, "death")


def draft_plan(frame: pd.DataFrame, data_keys: dict[str, str]) -> str:
    """The text of a plan guessed from a table, with a question for whatever the data leave open."""
    guess = guess_plan(frame)
    lines = ["# A draft, guessed from the columns. Read it through, then run: bayes-pwr check PLAN", ""]
    if guess.questions:
        lines += [
            "# The data leave these open. Correct the plan and delete each question; until then it will not run.",
            "unsettled = [",
            *(f"    {_toml(question)}," for question in guess.questions),
            "]",
            "",
        ]
    arm, treatment, control = guess.arms
    horizon = "horizon = { quantile = 0.9 }  # CHECK: better, the protocol's time, as a number in the data's unit"
    history = "history = true  # earlier events predict later ones, as when patients leave after an admission"
    lines += [
        horizon if guess.horizon is None else f"horizon = {guess.horizon!r}",
        'time_unit = "days"' if "origin" in guess.data else '# time_unit = "days"',
        "covariates = []  # baseline predictors of the outcomes and of dropout",
        *([] if guess.data.get("layout") == "hce" or guess.visits else [history]),
        '# strata = ["site"]',
        "",
        "[data]",
        *(f"{key} = {_toml(value)}" for key, value in (data_keys | guess.data).items()),
        *(['# subjects = "adsl.xpt"', '# population = "ITTFL"'] if guess.data.get("layout") == "adtte" else []),
        "",
        *(_visits_table(data_keys, guess.visits) if guess.visits else []),
        "[arms]",
        f"column = {_toml(arm)}",
        f"treatment = {_code(treatment)}  # CHECK: swapped arms invert the result",
        f"control = {_code(control)}",
        "",
        "# CHECK: the layers, most important first.",
    ]
    for layer in guess.layers or [_NO_LAYER]:
        lines += [
            "[[layers]]",
            f"name = {_toml(layer.name)}",
            f'type = "{layer.kind}"',
            'model = "flexible"'
            + ("" if layer.kind == "continuous" else "  # the treatment's effect may change over time"),
            *(f"{key} = {_toml(value)}" for key, value in layer.keys.items()),
            *(f"{key} = {_code(code)}" for key, code in layer.codes.items()),
            *(["terminal = true" if layer.is_death else "# terminal = true"] if layer.kind == "time" else []),
            "",
        ]
    lines += [
        "# [[layers]]",
        '# name = "score"',
        '# type = "continuous"  # or binary, ordinal, count',
        '# model = "flexible"',
        '# column = "score"  # or each visit\'s column and time: visits = { score4 = 4, score12 = 12 }',
        '# better = "higher"',
        "# margin = 5",
        "",
        "# The file's columns:",
    ]
    for name, values in guess.values.items():
        content = listing(map(_code, values)) if len(values) <= 6 else f"{len(values)} values"
        lines.append(f"#   {_toml(name)}: {content}; {int(guess.columns[name].cells.isna().sum())} empty")
    return "\n".join(lines) + "\n"


def _visits_table(data_keys: dict[str, str], keys: dict[str, Any]) -> list[str]:
    same_file = {key: value for key, value in data_keys.items() if key in ("path", "table")}
    return ["[data.visits]", *(f"{key} = {_toml(value)}" for key, value in (same_file | keys).items()), ""]


def as_ascii(plan: str) -> str:
    """The same plan with TOML's escapes. Only its quoted strings hold other characters."""
    return re.sub(r"[^\x00-\x7f]", lambda found: _escaped(ord(found[0])), plan)


def _escaped(point: int) -> str:
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _code(code: str) -> str:
    return code if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", code) else _toml(code)
