"""Writing files so that a reader sees the whole of them or nothing, and saying why a file cannot be used."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_pwr.errors import InputError, listing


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
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    with file_errors("write", path):
        try:
            _write(partial, content)
            partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()


def write_together(directory: Path, contents: Mapping[str, bytes], names: Iterable[str]) -> None:
    """Replace whichever of `names` the folder holds by `contents`: all of them or, on any failure, none."""
    with file_errors("write to", directory):
        is_new = not directory.exists()
        scratch = (directory.parent if is_new else directory) / f".partial-{uuid.uuid4().hex}"
        try:
            for name, content in contents.items():
                _write(scratch / "new" / name, content)
            if is_new:
                (scratch / "new").rename(directory)
            else:
                _exchange(directory, scratch, contents, names)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def require_free(directory: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder that cannot be written to, or that holds an earlier result."""
    with file_errors("write to", directory):
        targets = {name: directory / name for name in names}
        for folder in {directory, *(target.parent for target in targets.values())}:
            existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            if not existing.is_dir() or not os.access(existing, os.W_OK):
                raise InputError(f"Cannot write to {directory}: {existing} is not a writable folder.")
        taken = [name for name, target in targets.items() if target.exists()]
        if folders := [name for name in taken if targets[name].is_dir()]:
            raise InputError(f"Cannot write to {directory}: {folders[0]} is a folder. Move it, or choose another.")
    if taken and not overwrite:
        remedy = "Choose another folder, or ask to overwrite (--overwrite)."
        raise InputError(f"{directory} already holds {listing(taken, 3)}. {remedy}")


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _exchange(directory: Path, scratch: Path, contents: Iterable[str], names: Iterable[str]) -> None:
    """Every old file leaves before a new one comes, so that the two never mix."""
    moves = [(directory / name, scratch / "old" / name) for name in names if (directory / name).is_file()]
    moves += [(scratch / "new" / name, directory / name) for name in contents]
    made: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            made.append((source, target))
    except BaseException:
        try:
            for source, target in reversed(made):
                os.rename(target, source)
        except OSError as error:
            kept = (scratch / "old").rename(scratch.with_name(scratch.name.replace(".partial", "earlier-result")))
            raise InputError(
                f"Cannot write to {directory}, nor restore it. Its earlier files are in {kept}."
            ) from error
        raise
