"""The errors and warnings that users meet, and helpers for wording them."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

T = TypeVar("T", bound=Any)


class InputError(ValueError):
    """The data, the plan or an argument cannot be used; the message says why and what to do."""


class UnsupportedError(InputError):
    """Two options do not combine; the message says why, and what can be used instead."""


class AnalysisWarning(UserWarning):
    """The result stands, but needs reading with care."""

    @property
    def code(self) -> str:
        """What kind of warning this is."""
        return getattr(self.args[0], "code", "unknown")


class Caution(str):
    """A warning's text. Programs go by its `code`, which stays when the words change."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        """A warning's text, with the code of its kind."""
        caution = super().__new__(cls, text)
        caution.code = code
        return caution

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return Caution, (self.code, str(self))

    def within(self, place: str) -> "Caution":
        """The same warning, saying where it arose."""
        return Caution(self.code, f"{place}: {self}")


_held: ContextVar[list[Caution] | None] = ContextVar("held warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[Caution]]:
    """In this block, and in this thread alone, warnings go to the list and are not raised."""
    cautions: list[Caution] = []
    token = _held.set(cautions)
    try:
        yield cautions
    finally:
        _held.reset(token)


def announce(caution: Caution, callers_up: int = 1) -> None:
    """Raise a warning at the caller of the function that calls this one, or further up."""
    if (held := _held.get()) is None:
        warnings.warn(AnalysisWarning(caution), stacklevel=callers_up + 2)
    else:
        held.append(caution)


def announced(result: T, warned: Sequence[str] = ()) -> T:
    """Raise a result's warnings at the caller of the public function that returns it, but for those `warned` of."""
    for caution in result.warnings:
        if caution not in warned:
            announce(caution, callers_up=2)
    return result


def listing(items: Iterable[object], most: int = 6) -> str:
    """'a, b, c and 4 more'."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def quoted(items: Iterable[object], most: int = 8) -> str:
    """The items in quotes, listed up to a number."""
    return listing((f"'{item}'" for item in items), most)


def counted(number: int, noun: str) -> str:
    """'1 subject', '2 subjects'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence offering the nearest choice, or else listing them."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(word).casefold(), names, n=1)
    if near:
        return f"Did you mean '{names[near[0]]}'?"
    return f"Choose from {quoted(names.values(), 14)}." if names else "There are none to choose from."


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value that is not among the choices, and suggest one that is."""
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(value, choices)}")


def require_flag(key: str, value: object) -> None:
    """Refuse a value that is not true or false."""
    if not isinstance(value, bool):
        raise InputError(f"`{key}` must be true or false, not {value!r}.")


def require_number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> None:
    """Require a finite number strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not above < float(value) < below:
        bounds = [f"{side} {bound:g}" for side, bound in (("above", above), ("below", below)) if math.isfinite(bound)]
        raise InputError(f"{name} must be a finite number {' and '.join(bounds)}".rstrip() + f", not {value!r}.")


def require_whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Refuse anything but a whole number within these bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"from {least:,} to {most:,}" if most < math.inf else f"of {least:,} or more"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
