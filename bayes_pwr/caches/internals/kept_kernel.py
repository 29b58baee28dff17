"""A Numba function whose code goes to our store, in place of Numba's own files."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, compiler, serialize

from bayes_pwr.caches import notice, store
from bayes_pwr.caches.fingerprint import fingerprint


def keep_code_of(dispatcher: Any) -> None:
    """Make a function from `njit` look in the store before it compiles, and leave its code there afterwards."""
    dispatcher._cache = _Kept(dispatcher.py_func)


class _Kept(caching.NullCache):
    """Whatever goes wrong in loading or saving, Numba just compiles."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = function.__qualname__

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            parts = store.load(self._key(signature))
            if parts is not None:
                return compiler.CompileResult._rebuild(context, *parts)
        notice.compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            if not result.library.has_dynamic_globals:
                store.save(self._key(signature), serialize.dumps(result._reduce()))

    def _key(self, signature: Any) -> str | None:
        return fingerprint(self._module, (), self._name, str(signature))
