"""Somewhere for compiled code to go, also from a read-only install with no writable home."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from functools import cache
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """The folder that is asked for, or else the user's. Its entries are run as code, so nobody else may write there."""
    own = os.environ.get("BAYES_PWR_CACHE")
    numbas = os.environ.get("NUMBA_CACHE_DIR")
    asked = Path(own) if own else Path(numbas, "bayes-pwr") if numbas else _users_folder()
    for folder in (asked, _users_folder()):
        try:
            reason = open_to_others(folder.stat())
        except OSError:
            reason = None  # It will be made, for this user alone.
        if reason is None:
            return folder
        _say_passed_over(folder, reason)
    return _private_folder()


def open_to_others(found: os.stat_result) -> str | None:
    """Why another user could have written to a file or folder. The administrator could change the package itself."""
    if sys.platform == "win32":
        return None
    if found.st_uid not in (0, os.getuid()):
        return "another user owns it"
    shared_with_a_group = found.st_mode & stat.S_IWGRP and found.st_gid not in (0, os.getgid())
    return "other users can write to it" if found.st_mode & stat.S_IWOTH or shared_with_a_group else None


@cache
def _say_passed_over(folder: Path, reason: str) -> None:
    remedy = "Set BAYES_PWR_CACHE to a folder that only you can write to."
    print(f"Note: compiled code in {folder} is not used, because {reason}. {remedy}", file=sys.stderr, flush=True)


@cache
def _users_folder() -> Path:
    return platformdirs.user_cache_path("bayes-pwr", appauthor=False)


@cache
def provide_folders() -> None:
    """Give PyTensor, ArviZ and Matplotlib somewhere to write, before any of them is imported.

    Each writes under the home folder, or fails. One that cannot gets a private folder for this process and its
    workers. A working folder is never replaced.
    """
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
    """Whether files could be made in the folder, which need not exist yet."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


@cache
def _private_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="bayes-pwr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
