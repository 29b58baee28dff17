"""Numba's compiler, keeping its code in our store.

Numba's own files have no checksum, raise when damaged or when the disk is full, and miss changes in imported modules.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.extending import register_jitable

from bayes_pwr.caches.tested_versions import why_code_is_not_kept

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit`, which takes the `options`.

    A kernel that never `allocates` need not count references to its arguments, which can be most of its time.
    """
    # Both are set outright, or a kernel that a stage calls would take them from it.
    options |= _those_numba_has({"_nrt": allocates, "forceinline": False})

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
    options = _those_numba_has({"_nrt": False, "forceinline": True})
    return register_jitable(error_model="numpy", **options)(function)


def _those_numba_has(options: dict[str, bool]) -> dict[str, bool]:
    """These options change speed alone, but by a factor of twenty, so an untested Numba that has them gets them too."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
