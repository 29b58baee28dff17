"""Units of time, as people and files spell them."""

import re

_UNITS = {
    "hour": ("h", "hr"),
    "day": ("d", "dy"),
    "week": ("w", "wk"),
    "month": ("mo", "mon", "mth"),
    "year": ("y", "yr"),
}
DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
KNOWN_UNITS = tuple(f"{unit}s" for unit in _UNITS)
_WORDS = "|".join([*_UNITS, "hr", "wk", "mo", "mon", "mth", "yr"])
_BRACKETED_UNIT = re.compile(rf"[(\[]\s*(?:in )?({_WORDS}|d)s?\.?\s*[)\]]", re.I)
# As in "Days to Relapse" or "Survival in Months", but not "Death within 30 Days" or "Death by Week 52".
_PLAIN_UNIT = re.compile(rf"(?:^|\bin |[,:-] )({'|'.join(_UNITS)})s\b(?!\s*\d)", re.I)


def as_unit(text: str) -> str:
    """One of `KNOWN_UNITS`, however it is spelled. Any other word stays, without its case or a plural's ending."""
    word = text.casefold().rstrip("s.")
    for unit, abbreviations in _UNITS.items():
        if word == unit or word in abbreviations:
            return f"{unit}s"
    return word


def unit_in_words(text: str) -> str:
    """The unit that a label such as "Survival (months)" names, or "" if it names none."""
    found = _BRACKETED_UNIT.search(text) or _PLAIN_UNIT.search(text)
    return as_unit(found[1]) if found else ""
