"""Numba's compiler, keeping its code in our store.

Numba's own files have no checksum, raise when damaged or when the disk is full, and miss changes in imported modules.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

from bayes_pwr.caches.tested_versions import is_tested, why_code_is_not_kept

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit`, which takes the `options`.

    A kernel that never `allocates` need not count references to its arguments, which can be most of its time.
    """
    if is_tested("numba"):
        # Both are set outright, or a kernel that a stage calls would take them from it.
        options |= {"_nrt": allocates, "forceinline": False}

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        if why_code_is_not_kept() is None:
            with suppress(ImportError, AttributeError):
                from bayes_pwr.caches.internals.kept_kernel import keep_code_of

                keep_code_of(dispatcher)
        return dispatcher

    return compiled


def stage(function: Function) -> Function:
    """A decorator for a named step of a kernel, which costs nothing to call: it is compiled into its caller.

    A stage may not allocate, though it may call a kernel that does. Division by zero gives infinity or NaN.
    """
    options: dict[str, Any] = {"error_model": "numpy"}
    if is_tested("numba"):
        options |= {"forceinline": True, "_nrt": False}
    return register_jitable(**options)(function)
