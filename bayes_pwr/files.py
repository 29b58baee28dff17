"""Writing files so that a reader sees the whole of one or nothing."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path

from bayes_pwr.errors import InputError, listing


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if partial.parent.is_dir():
            partial.unlink(missing_ok=True)


def require_free(directory: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder that cannot be written to, or that holds an earlier result."""
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {directory}: {existing} is not a writable folder.")
    if not overwrite and (taken := [name for name in names if (directory / name).exists()]):
        raise InputError(
            f"{directory} already holds {listing(taken, 3)}. Choose another folder, or ask to overwrite (--overwrite)."
        )
