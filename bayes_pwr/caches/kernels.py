"""Numba's compiler, keeping its code in our store.

Numba's own files have no checksum, raise when damaged or when the disk is full, and miss changes in imported modules.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit

from bayes_pwr.caches.tested_versions import is_tested, why_code_is_not_kept


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit`, which takes the `options`.

    A kernel that never `allocates` need not count references to its arguments, which can be most of its time.
    """
    if not allocates and is_tested("numba"):
        options["_nrt"] = False

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        if why_code_is_not_kept() is None:
            with suppress(ImportError, AttributeError):
                from bayes_pwr.caches.internals.kept_kernel import keep_code_of

                keep_code_of(dispatcher)
        return dispatcher

    return compiled
