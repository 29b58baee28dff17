"""Numbers and results in words."""

import math
from collections.abc import Mapping
from typing import Any

from bayes_pwr.inference.strict_json import number


def figure(value: float | str | None, places: int = 2) -> str:
    value = number(value)
    if math.isnan(value):
        return "-"
    return f"{value:.2g}" if abs(value) >= 1e5 else f"{value + 0.0:z.{places}f}"


def percent(value: float | str | None) -> str:
    """Never 0% or 100%, which a finite number of draws cannot show."""
    value = number(value)
    if math.isnan(value):
        return "-"
    return "above 99.9%" if value > 0.999 else "below 0.1%" if value < 0.001 else f"{value:.1%}"


def with_interval(quantity: Mapping[str, Any], places: int = 2) -> str:
    estimate, lower, upper = (figure(quantity[key], places) for key in ("estimate", "lower", "upper"))
    return estimate if lower == upper == "-" else f"{estimate} ({lower} to {upper})"


def interpretation(record: Mapping[str, Any]) -> str:
    ratio = record["win_ratio"]
    when = "Over all follow-up" if record["horizon"] is None else f"By time {record['horizon']:.5g}"
    whom = "a control subject" + (" of the same stratum" if record["strata"] else "")
    kind = "credible" if record["method"] == "bayes" else "confidence"
    interval = (
        "" if ratio["lower"] is None else f" (95% {kind} interval {figure(ratio['lower'])} to {figure(ratio['upper'])})"
    )
    sentence = (
        f"{when}, a treated subject is {figure(ratio['estimate'])} times as likely to fare better "
        f"than {whom} as to fare worse{interval}"
    )
    if ratio["estimate"] == "inf":
        sentence = f"{when}, a treated subject never fares worse than {whom}, so the win ratio is infinite"
    if record["method"] != "bayes":
        return sentence + "."
    caution = "" if record["diagnostics"]["ok"] else "UNRELIABLE, as the sampler failed its checks: "
    if record["interval"] is None:
        return f"{caution}{sentence}."
    favour = percent(record["probabilities"][0]["probability"])
    return f"{caution}{sentence}; the probability that the win ratio exceeds 1 is {favour}."


def verdict(success: Mapping[str, Any]) -> str:
    rule = f"The success rule P(win ratio > {success['above']:g}) > {success['required']:g}"
    if success["probability"] is None:
        return f"{rule} cannot be judged without an interval."
    return (
        f"{rule} is {'met' if success['met'] else 'not met'}: the probability is {success['probability']:.4f} "
        f"(Monte Carlo error {success['mc_error']:.4f})."
    )
