"""Somewhere for compiled code to go, also from a read-only install with no writable home."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    if own := os.environ.get("BAYES_PWR_CACHE"):
        return Path(own)
    return Path(numbas, "bayes-pwr") if (numbas := os.environ.get("NUMBA_CACHE_DIR")) else _users_folder()


@cache
def _users_folder() -> Path:
    return platformdirs.user_cache_path("bayes-pwr", appauthor=False)


@cache
def provide_folders() -> None:
    """Before PyTensor, ArviZ or Matplotlib is imported: each writes under the home folder, or fails. One that
    cannot gets a private folder for this process and its workers. A working folder is never replaced."""
    # Ours is settled first, and stays: one that cannot be written may still be read.
    _users_folder()
    home = Path(os.path.expanduser("~"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    configured = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc")
    if os.name != "nt" and not configured and not is_writable(home / ".pytensor"):
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={_private_folder() / 'pytensor'}".lstrip(",")
    if os.name != "nt" and not is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = str(_private_folder())
        os.environ.setdefault("MPLCONFIGDIR", str(_private_folder() / "matplotlib"))


def is_writable(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="bayes-pwr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
