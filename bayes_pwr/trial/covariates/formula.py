"""Covariate terms to model columns."""

import ast
import math
import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.columns.cells import Column, as_text, find_name, is_number
from bayes_pwr.columns.dates import as_days
from bayes_pwr.columns.frames import STORED_AS_TEXT, VALUE_LABELS
from bayes_pwr.columns.missing_codes import suspected_codes
from bayes_pwr.errors import InputError, counted
from bayes_pwr.hushed import hushed
from bayes_pwr.trial.covariates.terms import ALIAS, expand, with_numeric_comparisons
from bayes_pwr.trial.subjects.subjects import Subjects

_MUCH_FILLED = 0.2
_LEVELS_OF_ANY_FACTOR = 5
_SHARE_OF_AN_ID = 0.9

# As spreadsheets and ledgers write -0.5: (0.5) or 0.5-.
_ACCOUNTING_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")


def model_columns(
    subjects: Subjects, terms: Sequence[str], arm: str
) -> tuple[Floats, tuple[str, ...], tuple[bool, ...]]:
    """The raw columns, their names, and which of them multiply the arm.

    A term that interacts with the arm brings its main effect, so the arm's coding cannot matter.
    """
    variables = _Variables(subjects, arm)
    main: dict[frozenset[str], list[str]] = {}
    modifiers: dict[frozenset[str], list[str]] = {}
    for term in terms:
        for factors in variables.factors(term):
            rest = [factor for factor in factors if factor != variables.arm]
            if rest:
                main.setdefault(frozenset(rest), rest)
                if len(rest) < len(factors):
                    modifiers.setdefault(frozenset(rest), rest)
    _require_few(variables.width(list(main.values())) + variables.width(list(modifiers.values())))
    first, names = variables.matrix(list(main.values()))
    second, modifier_names = variables.matrix(list(modifiers.values()))
    names += [f"treatment:{name}" for name in modifier_names]
    return np.hstack([first, second]), tuple(names), (False,) * first.shape[1] + (True,) * second.shape[1]


def _require_few(columns: int) -> None:
    limits.require_within("model columns", columns, limits.COEFFICIENTS, "Use fewer covariates or interactions.")


class _Variables:
    """Hands columns to formulaic under harmless aliases, so that a column's name is never evaluated."""

    def __init__(self, subjects: Subjects, arm: str) -> None:
        self.subjects = subjects
        self.arm = "v0_"
        self.columns: dict[str, Column] = {self.arm: subjects.column(arm)}
        self.values: dict[str, Any] = {}

    def factors(self, term: str) -> list[list[str]]:
        """The products that a term expands to, each as its factors."""
        products = expand(term, self._alias) if find_name(term, self.subjects.names) is None else [[self._alias(term)]]
        as_factor = f"C({self.arm})"
        products = [[self.arm if factor == as_factor else factor for factor in product] for product in products]
        if any(self.arm in factor and factor != self.arm for product in products for factor in product):
            raise InputError(f"The term '{term}' transforms the arm. Write an interaction, such as arm:age.")
        for factor in dict.fromkeys(factor for product in products for factor in product if factor in self.values):
            self._question_digits(factor)
        as_numbers = re.sub(r"\bC\([^()]*\)", "", " ".join(factor for product in products for factor in product))
        for alias in dict.fromkeys(found[0] for found in ALIAS.finditer(as_numbers)):
            if isinstance(self.values.get(alias), np.ndarray):
                self.subjects.warnings += suspected_codes(self.columns[alias], self.values[alias])
        return products

    def width(self, products: list[list[str]]) -> int:
        """How many columns `matrix` will give, found without building it."""
        factors = dict.fromkeys(factor for product in products for factor in product)
        levels = {factor: count for factor in factors if (count := self._levels(factor))}
        widths = {
            f: self._evaluate([f]).shape[1] if "bs(" in f or "poly(" in f else 1 for f in factors if f not in levels
        }
        # A product spans every subset of its categorical factors, and no subset is coded twice.
        blocks = {}
        for product in products:
            numeric = [factor for factor in product if factor not in levels]
            categorical = [factor for factor in product if levels.get(factor, 0) > 1]
            size = math.prod(widths[factor] for factor in numeric)
            _require_few(size * math.prod(levels[factor] for factor in categorical) - (not numeric))
            for count in range(0 if numeric else 1, len(categorical) + 1):
                for subset in combinations(categorical, count):
                    blocks[frozenset([*numeric, *subset])] = size * math.prod(levels[factor] - 1 for factor in subset)
        return sum(blocks.values())

    def matrix(self, products: list[list[str]]) -> tuple[Floats, list[str]]:
        terms = [":".join(product) for product in products]
        if all(term in self.values for term in terms):
            # Plain columns are the usual case, and formulaic takes half a second to import.
            plain = [pair for term in terms for pair in _plain_columns(self._shown(term), self.values[term])]
            matrix = np.column_stack([np.empty((len(self.subjects), 0)), *(column for _, column in plain)])
            return matrix, [name for name, _ in plain]
        computed = {factor: with_numeric_comparisons(factor) for product in products for factor in product}
        frame = self._evaluate([":".join(computed[factor] for factor in product) for product in products])
        names = list(frame.columns)
        for typed, rewritten in computed.items():
            names = [name.replace(rewritten, typed) for name in names]
        names = [self._shown(name) for name in names]
        matrix = frame.to_numpy(dtype=float)
        for name, bad in zip(names, ~np.isfinite(matrix.T), strict=True):
            if bad.any():
                raise InputError(
                    f"The covariate term '{name}' is not a finite number for {self.subjects.where(bad)}. "
                    "Correct the values or choose another transform."
                )
        return matrix, names

    def _evaluate(self, terms: list[str]) -> pd.DataFrame:
        from formulaic import model_matrix

        context = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
        try:
            with hushed():
                frame = model_matrix(" + ".join(terms), pd.DataFrame(self.values), context=context, na_action="ignore")
        except Exception as error:
            shown = self._shown(", ".join(terms))
            raise InputError(f"Cannot evaluate the covariates {shown}: {self._shown(str(error))}") from error
        return frame.drop(columns="Intercept")

    def _levels(self, factor: str) -> int:
        """0 for a factor that is a number."""
        levels = 0
        # Inner calls come first, so that none is evaluated before its size is known.
        for node in reversed(list(ast.walk(ast.parse(with_numeric_comparisons(factor), mode="eval")))):
            if isinstance(node, ast.Name) and isinstance(self.values.get(node.id), pd.Categorical):
                levels = len(self.values[node.id].categories)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
                inner = ast.unparse(node.args[0])
                values = pd.DataFrame(self.values[inner]) if inner in self.values else self._evaluate([f"I({inner})"])
                levels = len(values.drop_duplicates())
                _require_no_id(self._shown(factor), levels, len(values))
                remedy = "Group them, or use the numbers without C()."
                limits.require_within(f"levels of '{self._shown(factor)}'", levels, limits.LEVELS, remedy)
        return levels

    def _question_digits(self, alias: str) -> None:
        name = self.columns[alias].name
        values = self.values[alias]
        if name in self.subjects.marked(STORED_AS_TEXT) and len(set(values)) > 2:
            self.subjects.warn(
                "digits_as_text",
                f"Covariate '{name}' is stored as text but holds only numbers, and enters the models as a number. "
                f"Write C({name}) for a factor, such as a site, or I({name}) to confirm a number.",
            )
        labels = self.subjects.marked(VALUE_LABELS).get(name, {})
        if not isinstance(values, pd.Categorical) and len(set(values)) > 2 and set(values) <= set(labels):
            self.subjects.warn(
                "labelled_covariate",
                f"Covariate '{name}' has a label for each of its values, but enters the models as a number. "
                f"Write C({name}) for a factor, or I({name}) to confirm a number.",
            )

    def _alias(self, name: str) -> str:
        column = self.subjects.at_baseline(name, "Covariates")
        for alias, known in self.columns.items():
            if known.name == column.name:
                return alias
        alias = f"v{len(self.columns)}_"
        self.columns[alias], self.values[alias] = column, _values(_filled(column, self.subjects))
        return alias

    def _shown(self, text: str) -> str:
        return ALIAS.sub(lambda alias: self.columns[alias[0]].name if alias[0] in self.columns else alias[0], text)


def _plain_columns(name: str, values: Any) -> list[tuple[str, Any]]:
    if not isinstance(values, pd.Categorical):
        return [(name, values)]
    return [(f"{name}[T.{as_text(level)}]", values == level) for level in values.categories[1:]]


def _filled(column: Column, subjects: Subjects) -> Column:
    """Each empty cell takes one value from both arms together, so that randomisation still balances the column."""
    empty = column.empty()
    if not empty.any():
        return column
    whom = f"{int(empty.sum()):,} of {counted(len(empty), 'subject')}"
    if empty.mean() > 0.5:
        column.reject(empty, f"is empty for {whom},", "Most of a covariate cannot be filled in. Drop the covariate.")
    known = np.flatnonzero(~empty)
    values = _values(column.take(known))
    if isinstance(values, pd.Categorical):
        what = "its commonest value"
        chosen = np.argmax(values.codes == np.bincount(values.codes).argmax())
    else:
        what = "its median"
        chosen = np.argsort(values)[(len(values) - 1) // 2]
    words = f"Covariate '{column.name}' is empty for {whom}, who are given {what}."
    subjects.notes.append(words)
    if empty.mean() > _MUCH_FILLED:
        effect = "It then says little of their unseen outcomes, or of why they left"
        subjects.warn("filled_covariate", f"Covariate '{column.name}' is filled in for {empty.mean():.0%}. {effect}.")
    rows = np.where(empty, known[chosen], np.arange(len(empty)))
    return column.holding(column.take(rows).cells.set_axis(column.cells.index))


def _values(column: Column) -> Any:
    if column.is_numeric():
        return column.numbers()
    if pd.api.types.is_datetime64_any_dtype(column.cells):
        return as_days(column)
    if not isinstance(column.cells.dtype, pd.CategoricalDtype):
        distinct = set(column.codes())
        # Mostly numbers is a numeric column with stray text, such as '<0.3': no factor with many levels.
        numeric = sum(map(is_number, distinct))
        signed = sum(_ACCOUNTING_NEGATIVE.fullmatch(code) is not None for code in distinct)
        if numeric and len(distinct) > 4 and numeric + signed > 0.9 * len(distinct):
            return column.numbers()
        if numeric == len(distinct) or (numeric > 4 and numeric > len(distinct) / 2):
            return column.numbers()
    # A file's factor with numbers for labels keeps their order, and the names that C() gives numbers.
    numbered = isinstance(column.cells.dtype, pd.CategoricalDtype) and column.cells.cat.categories.dtype == float
    labels = column.numbers() if numbered else column.categories()
    limits.require_within(f"levels of '{column.name}'", len(set(labels)), limits.LEVELS, "Group them.")
    _require_no_id(column.name, len(set(labels)), len(labels))
    # A factor with one level would vanish unseen; as a constant it is reported.
    return pd.Categorical(labels) if len(set(labels)) > 1 else np.zeros(len(labels))


def _require_no_id(name: str, levels: int, subjects: int) -> None:
    if levels > max(_LEVELS_OF_ANY_FACTOR, _SHARE_OF_AN_ID * subjects):
        problem = f"Covariate '{name}' has {levels:,} levels among {counted(subjects, 'subject')}"
        raise InputError(f"{problem}, as an id has, so it can predict nothing. Drop it, or group its values.")
