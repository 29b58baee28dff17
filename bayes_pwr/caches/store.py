"""Values on disk by key. An entry is whole and checked, or else absent, so processes share them without locks."""

import hashlib
import os
import pickle
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayes_pwr.caches.folders import cache_folder, open_to_others
from bayes_pwr.errors import InputError
from bayes_pwr.files import write_atomically

_SUFFIX = ".compiled"
_UNUSED_SECONDS = 90 * 24 * 3600


def load(key: str | None) -> Any:
    """None if there is no sound entry."""
    if key is None:
        return None
    file = _file(key)
    try:
        with file.open("rb") as stream:
            if open_to_others(os.fstat(stream.fileno())):
                return None
            content = stream.read()
    except OSError:
        return None
    checksum = content[:32]
    pickled = content[32:]
    if checksum != _checksum(key, pickled):
        return None
    with suppress(OSError):
        os.utime(file)
    try:
        return pickle.loads(pickled)
    except Exception:
        # It names a class that a library no longer has.
        return None


def save(key: str | None, pickled: bytes) -> None:
    """A disk that is full or read-only only means compiling again next time."""
    if key is None:
        return
    file = _file(key)
    with suppress(OSError, InputError):
        # Entries are run as code, so nobody else may write here.
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(file, _checksum(key, pickled) + pickled)
        file.chmod(file.stat().st_mode & 0o755)
        for old in file.parent.glob(f"*{_SUFFIX}"):
            if old.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                old.unlink()


def _file(key: str) -> Path:
    return cache_folder() / f"{key}{_SUFFIX}"


def _checksum(key: str, pickled: bytes) -> bytes:
    return hashlib.sha256(key.encode() + pickled).digest()
