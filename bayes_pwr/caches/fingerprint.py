"""All that compiled code depends on: our source, the libraries, the compilers' settings and the processor."""

import hashlib
import os
import re
import sys
import time
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^ *from (bayes_pwr[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_LOADED = time.time()
# These say where files go or how many threads run, and change no code.
_IDLE_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")


def fingerprint(module: str, libraries: Iterable[str], *more: object) -> str | None:
    """None if the module's source is not ours, or may not be what this process runs."""
    from numba.core.registry import cpu_target

    if (source := _source_digest(module)) is None:
        return None
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    parts = (
        source, sys.version, [_version(name) for name in ("numpy", "scipy", "numba", "llvmlite", *libraries)],
        [item for item in settings if item[0] not in _IDLE_SETTINGS], cpu_target.target_context.codegen().magic_tuple(),
        more,
    )  # fmt: skip
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def pytensor_settings() -> list[str | bytes]:
    """Read without importing PyTensor, which takes longer than most fits."""
    flags = [flag for flag in os.environ.get("PYTENSOR_FLAGS", "").split(",") if flag and "compiledir" not in flag]
    names = os.environ.get("PYTENSORRC", os.pathsep.join(["~/.pytensorrc", "~/.pytensorrc.txt"])).split(os.pathsep)
    files = (Path(os.path.expanduser(name)) for name in names)
    return [*flags, *(file.read_bytes() for file in files if os.path.isfile(file) and os.access(file, os.R_OK))]


def _version(library: str) -> str:
    """The loaded one's, which an upgrade under a running process leaves behind."""
    return getattr(sys.modules.get(library), "__version__", None) or _installed(library)


@cache
def _installed(library: str) -> str:
    return metadata.version(library)


@cache
def _source_digest(module: str) -> str | None:
    """Of a module, all of the package that it imports, and the caches' own code."""
    if _file_of(module) is None:
        return None
    texts: dict[Path, bytes] = {}
    waiting = [_file_of(module), *Path(__file__).parent.glob("*.py")]
    while waiting:
        if (file := waiting.pop()) is None or file in texts:
            continue
        try:
            texts[file], changed = file.read_bytes(), file.stat().st_ctime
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
