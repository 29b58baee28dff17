"""Writing files so that a reader sees the whole of them or nothing, and saying why a file cannot be used."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_pwr.errors import InputError


@contextmanager
def file_errors(action: str, path: Path) -> Iterator[None]:
    """Even asking whether a file exists raises, in a folder that may not be read."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {action} {path}: {error.strerror or error}.") from error


def portable(path: str) -> Path:
    """A plan written on Windows runs elsewhere."""
    return Path(path.replace("\\", "/")).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """Write under another name and then rename, so that the file appears whole or not at all."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    with file_errors("write", path):
        try:
            write_through(partial, content)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_through(path: Path, content: bytes) -> None:
    """Return only once the content is on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())
