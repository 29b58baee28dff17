"""Numba's compiler, keeping its code in our store.

Numba's own files have no checksum, raise when damaged or when the disk is full, and miss changes in imported modules.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core import caching, compiler, cpu, serialize

from bayes_pwr.caches import notice, store
from bayes_pwr.caches.fingerprint import fingerprint

_OF_A_LATER_NUMBA = AttributeError, TypeError


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A kernel that never `allocates` need not count references to its arguments, which can be most of its time."""
    if not allocates and hasattr(cpu.CPUTargetOptions, "_nrt"):
        options["_nrt"] = False

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        dispatcher._cache = _Kept(function)
        return dispatcher

    return compiled


class _Kept(caching.NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (parts := store.load(self._key(signature))) is not None:
            with suppress(*_OF_A_LATER_NUMBA):
                return compiler.CompileResult._rebuild(context, *parts)
        notice.compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(*_OF_A_LATER_NUMBA):
            if not result.library.has_dynamic_globals:
                store.save(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: Any) -> str | None:
        return fingerprint(self._module, (), self._name, str(signature))
