"""Frozen, typed records, and the strict JSON that they turn into and are read back from."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from immutabledict import immutabledict
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

from bayes_pwr.errors import Caution

V = TypeVar("V")
Json = dict[str, Any]


def number(value: float | str | None) -> float:
    """A number back from `strict`."""
    return math.nan if value is None else float(value)


Number = Annotated[float, BeforeValidator(number)]
ByName = Annotated[Mapping[str, V], AfterValidator(lambda named: immutabledict(named))]


class Record(BaseModel):
    """A field that was never given, as in a file saved before it existed, is absent from the JSON."""

    model_config = ConfigDict(frozen=True, defer_build=True, arbitrary_types_allowed=True)
    inline: ClassVar[tuple[str, ...]] = ()  # fields whose keys stand beside this record's own in JSON

    @model_validator(mode="before")
    @classmethod
    def _gather_inline(cls, content: Any) -> Any:
        return dict.fromkeys(cls.inline, content) | content if isinstance(content, dict) else content

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)

    def to_dict(self) -> Json:
        """The fields that were given, as strict JSON."""
        content: Json = {}
        for name, field in type(self).model_fields.items():
            if name in self.model_fields_set and not field.exclude:
                value = strict(getattr(self, name))
                content |= value if name in self.inline else {name: value}
        return content


class Remarks(Record):
    """What a reader is told beside the numbers. A `Caution` is a warning; any other text is a note."""

    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    warning_codes: tuple[str, ...] = ()  # version 0.1 saved none

    @classmethod
    def of(cls, remarks: Iterable[str]) -> Self:
        """Sort some texts into notes and warnings, each once."""
        distinct = list(dict.fromkeys(remarks))
        cautions = [remark for remark in distinct if isinstance(remark, Caution)]
        notes = tuple(remark for remark in distinct if not isinstance(remark, Caution))
        return cls(notes=notes, warnings=tuple(map(str, cautions)), warning_codes=tuple(c.code for c in cautions))

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warnings with their codes."""
        return tuple(map(Caution, self.warning_codes or ["unknown"] * len(self.warnings), self.warnings))

    def without(self, code: str) -> Self:
        """Without the warnings of one kind."""
        return self.of([*self.notes, *(caution for caution in self.cautions if caution.code != code)])

    def plus(self, remarks: Iterable[str]) -> Self:
        """With these remarks too."""
        more = list(remarks)
        return self.of([*self.notes, *self.cautions, *more]) if more else self


class Remarked:
    """Anything that carries `Remarks`, and shows them as `notes` and `warnings`."""

    remarks: Remarks

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know, short of a warning."""
        return self.remarks.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the numbers mislead. Each is text with a `code`."""
        return self.remarks.cautions


def strict(value: Any) -> Any:
    """Plain JSON types. Infinity is the string "inf" and an undefined number is null."""
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return strict(value.tolist())
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
