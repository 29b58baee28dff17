"""Keeping a library's warnings from the user, in one thread and for one block.

`warnings.catch_warnings` saves and restores the filters of the whole process. It silences other threads meanwhile, and
two overlapping uses can leave it so for ever.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThisThread:
    """Stands where a filter has the pattern for a warning's text."""

    def __init__(self, start: str) -> None:
        self.start = start
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and text.startswith(self.start)


@contextmanager
def hushed(category: type[Warning] = Warning, start: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of a category, whose text has this `start`."""
    pattern = _InThisThread(start)
    entry = ("ignore", pattern, category, None, 0)
    filters = _filters()
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have copied the list, and that copy's entry must match nothing.
        pattern.thread = None
        for held in (filters, _filters()):
            with suppress(ValueError):
                held.remove(entry)


def _filters() -> Any:
    return warnings.filters
