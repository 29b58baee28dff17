"""Checking a TOML table against its schema, with errors in the user's terms."""

import re
import reprlib
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from bayes_pwr.errors import InputError, suggestion
from bayes_pwr.limits import NO_DELAYED_ENTRY

_OF_DELAYED_ENTRY = re.compile(r"t?start(_?(time|day))?|time[02]|entry_?(time|day)|(delayed|late)_entry|.*trunc.*")
_BRIEFLY = reprlib.Repr()
_BRIEFLY.maxstring = _BRIEFLY.maxother = 200


class Table(BaseModel):
    """A TOML table whose keys and types are checked. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True, allow_inf_nan=False)


T = TypeVar("T", bound=Table)


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """The file's text and its content."""
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return text, tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Give a TOML file saved as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    except RecursionError:
        raise InputError(f"{path} nests its brackets too deeply. No key needs more than two levels.") from None


def parse(schema: type[T], content: Mapping[str, Any], where: str) -> T:
    """The content as its schema, or one error that names the key at fault."""
    try:
        return schema.model_validate(content)
    except ValidationError as failure:
        # A misspelt key also shows up as a missing one, and is the better thing to report.
        error = min(failure.errors(), key=lambda error: (error["type"] != "extra_forbidden", -len(error["loc"])))
        path, tables = _locate(schema, error["loc"])
        if error["type"] == "extra_forbidden":
            keys = [key for table in tables for key in table.model_fields]
            name = error["loc"][-1]
            hint = NO_DELAYED_ENTRY if _OF_DELAYED_ENTRY.fullmatch(str(name)) else suggestion(name, keys)
            problem = f"unknown key '{name}'{f' in {path}' if path else ''}. {hint}"
        elif error["type"] == "missing":
            problem = f"the key {path} is required."
        else:
            problem = f"{path} cannot be {_BRIEFLY.repr(error['input'])}. {error['msg']}."
        raise InputError(f"{where}: {problem}") from None


def _locate(schema: type[Table], location: tuple[int | str, ...]) -> tuple[str, list[type[Table]]]:
    """A location as 'layers[2].margin', without pydantic's union labels; and the tables it ends in."""
    path = ""
    tables = [schema]
    for part in location:
        fields = [table.model_fields[part] for table in tables if isinstance(part, str) and part in table.model_fields]
        if isinstance(part, int):
            path += f"[{part + 1}]"
        elif fields:
            path = f"{path}.{part}"
            tables = list(_tables_in(fields[0].annotation))
    return path.lstrip("."), tables


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if typing.get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _tables_in(argument)
