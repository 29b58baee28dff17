"""The words by which a status column says that there was no event."""

import re

SURELY_THE_END = r"0|end|eo[fs]|.*(cens|alive|lost|withdr|last.contact|end.of).*"
_END_OF_FOLLOW_UP = re.compile(rf"{SURELY_THE_END}|no?|.*(contact|visit|follow|complet).*", re.I)


def ends_follow_up(code: str) -> bool:
    """Whether a status may mark the end of follow-up, as "censored" or "last visit" does."""
    return _END_OF_FOLLOW_UP.fullmatch(code) is not None


def means_no_event(code: str) -> bool:
    """Beyond doubt: a visit or a contact may be an event."""
    return re.fullmatch(rf"{SURELY_THE_END}|no?|none|no event|event.?free|survived", code, re.I) is not None
