"""All that compiled code depends on: our source, the libraries, the compilers' settings and the processor."""

import hashlib
import os
import re
import sys
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from bayes_pwr.caches.tested_versions import installed_version, why_code_is_not_kept

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^ *from (bayes_pwr[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_LOADED = time.time()
# These say where files go or how many threads run, and change no code.
_IDLE_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")


def fingerprint(module: str, libraries: Iterable[str], *more: object) -> str | None:
    """The key of a module's compiled code in the store.

    It is None if no code is kept, if the module's source is not ours, or if that may not be what this process runs.
    """
    if why_code_is_not_kept() is not None:
        return None
    source = _source_digest(module)
    if source is None:
        return None
    from bayes_pwr.caches.internals.machine_code import compilation_target

    versions = [_version(name) for name in ("numpy", "scipy", "numba", "llvmlite", *libraries)]
    parts = (source, sys.version, versions, _numba_settings(), compilation_target(), more)
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _numba_settings() -> list[tuple[str, str]]:
    names = sorted(name for name in os.environ if name.startswith("NUMBA_") and name not in _IDLE_SETTINGS)
    return [(name, os.environ[name]) for name in names]


def pytensor_settings() -> list[str | bytes]:
    """Read without importing PyTensor, which takes longer than most fits."""
    flags = [flag for flag in os.environ.get("PYTENSOR_FLAGS", "").split(",") if flag and "compiledir" not in flag]
    names = os.environ.get("PYTENSORRC", os.pathsep.join(["~/.pytensorrc", "~/.pytensorrc.txt"])).split(os.pathsep)
    files = (Path(os.path.expanduser(name)) for name in names)
    return [*flags, *(file.read_bytes() for file in files if os.path.isfile(file) and os.access(file, os.R_OK))]


def _version(library: str) -> str:
    """The loaded one's, which an upgrade under a running process leaves behind."""
    return getattr(sys.modules.get(library), "__version__", None) or installed_version(library)


@cache
def _source_digest(module: str) -> str | None:
    """Of a module, all of the package that it imports, and the caches' own code."""
    if _file_of(module) is None:
        return None
    texts: dict[Path, bytes] = {}
    waiting = [_file_of(module), *Path(__file__).parent.rglob("*.py")]
    while waiting:
        if (file := waiting.pop()) is None or file in texts:
            continue
        try:
            texts[file] = file.read_bytes()
            changed = file.stat().st_ctime
        except OSError:
            return None
        if _LOADED < changed <= time.time():
            return None
        for parent, names in _IMPORT.findall(texts[file]):
            modules = [parent, *(parent + b"." + name for name in re.findall(rb"\w+", names))]
            waiting += [_file_of(name.decode()) for name in modules]
    return hashlib.sha256(b"\0".join(texts[file] for file in sorted(texts))).hexdigest()


@cache
def _file_of(module: str) -> Path | None:
    top, *rest = module.split(".")
    file = _PACKAGE.joinpath(*rest).with_suffix(".py")
    return file if top == _PACKAGE.name and rest and os.path.isfile(file) else None
