"""A data file's columns, and the plan that is being guessed from them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_pwr.arrays import Ints
from bayes_pwr.columns.cells import Column, find_name, labels_of
from bayes_pwr.columns.frames import plain
from bayes_pwr.trial.subjects.value_labels import with_labels

# Patterns match whole names or values, in lower case and without accents. In a tuple, the likeliest comes first.
DEATH = r"death|died|dead|dth(adj)?|os|overall survival|(all.cause )?mortality|time to death"
HARM = rf"{DEATH}|.*(death|hosp|admi|relapse|recur|progress|stroke|infarct|infection|fail|adverse).*|pfs|dfs|efs"
_MOST_CODES = 6


@dataclass
class GuessedLayer:
    """A layer of a draft, with its keys in the plan."""

    name: str
    keys: dict[str, Any]
    meaning: str  # the words that say what its event is
    codes: dict[str, str] = field(default_factory=dict)  # keys whose values are the data's
    kind: str = "time"

    @property
    def is_death(self) -> bool:
        """Whether it is a time whose name says that its event is death."""
        return self.kind == "time" and fits(DEATH, self.meaning)


class Sketch:
    """A table's columns, and what has been guessed of its plan so far."""

    def __init__(self, frame: pd.DataFrame) -> None:
        # Labels say more than their numbers, where every value has one.
        labelled = [name for name in frame.columns if _is_labelled(frame, name)]
        frame = with_labels(frame, labelled)
        self.columns = {str(name): Column(str(name), plain(frame.iloc[:, k])) for k, name in enumerate(frame.columns)}
        self.values = {name: _distinct(column) for name, column in self.columns.items()}
        self.few = [name for name, values in self.values.items() if 2 <= len(values) <= _MOST_CODES]
        self.data: dict[str, Any] = {}
        self.visits: dict[str, Any] = {}  # the keys of [data.visits], if the file is one of visits
        self.arms = ("ARM COLUMN", "1", "0")  # column, treatment, control
        self.horizon: float | None = None
        self.layers: list[GuessedLayer] = []
        self.questions: list[str] = []
        self.ask = self.questions.append

    @property
    def id_columns(self) -> list[str]:
        """One, several, or none."""
        id_ = self.data.get("id", [])
        return [id_] if isinstance(id_, str) else id_

    @cached_property
    def owner(self) -> Ints:
        """Each row's subject, once the id is known."""
        parts = pd.DataFrame({name: self.columns[name].texts() for name in self.id_columns})
        return parts.groupby(self.id_columns).ngroup().to_numpy()

    def varies_within_subjects(self, name: str) -> bool:
        """Empty cells aside."""
        return bool(self.values[name]) and self.columns[name].varies_within(self.owner)

    def named(self, name: str) -> str | None:
        """The column of this name, whatever its case and spacing, if there is one."""
        return find_name(name, self.columns)


def _is_labelled(frame: pd.DataFrame, name: str) -> bool:
    labels = labels_of(frame, name)
    return bool(labels) and set(_distinct(Column(name, plain(frame[name])))) <= set(labels)


def _distinct(column: Column) -> list[str]:
    try:
        return sorted(set(column.codes()) - {""})
    except TypeError:
        return []  # Lists and the like.


def folded(text: str) -> str:
    """The text without its case and accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).casefold()


def fits(pattern: str, text: str) -> bool:
    """Whether the whole text matches the pattern, whatever its case and accents."""
    return re.fullmatch(pattern, folded(text)) is not None


def ranked(patterns: Iterable[str], names: Iterable[str]) -> list[str]:
    """The names that fit any of the patterns, with those of the earlier patterns first."""
    names = list(names)
    return list(dict.fromkeys(name for pattern in patterns for name in names if fits(pattern, name)))
