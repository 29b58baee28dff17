"""Covariate terms to model columns. A term is data: only columns, numbers and listed transforms."""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_pwr import limits
from bayes_pwr.arrays import Floats
from bayes_pwr.errors import InputError
from bayes_pwr.trial.cells import Column, find_name, is_number
from bayes_pwr.trial.subjects import Subjects

TRANSFORMS = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "sqrt",
    "abs",
    "I",
    "C",
    "center",
    "scale",
    "poly",
    "bs",
)
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Name, ast.Call, ast.keyword, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=(?!=)))")
_ALIAS = re.compile(r"v\d+_")


def model_columns(
    subjects: Subjects, terms: Sequence[str], arm: str, outcomes: Sequence[str]
) -> tuple[Floats, tuple[str, ...], tuple[bool, ...]]:
    """The raw columns, their names, and which of them multiply the arm.

    A term that interacts with the arm brings its main effect, so the arm's coding cannot matter.
    """
    variables = _Variables(subjects, arm, outcomes)
    main: dict[frozenset[str], str] = {}
    modifiers: dict[frozenset[str], str] = {}
    for term in terms:
        for factors in variables.factors(term):
            rest = [factor for factor in factors if factor != variables.arm]
            if rest:
                main.setdefault(frozenset(rest), ":".join(rest))
                if len(rest) < len(factors):
                    modifiers.setdefault(frozenset(rest), ":".join(rest))
    first, names = variables.matrix(list(main.values()))
    second, modifier_names = variables.matrix(list(modifiers.values()))
    names += [f"treatment:{name}" for name in modifier_names]
    limits.require_within("model columns", len(names), limits.COEFFICIENTS, "Use fewer covariates.")
    return np.hstack([first, second]), tuple(names), (False,) * first.shape[1] + (True,) * second.shape[1]


class _Variables:
    """Hands columns to formulaic under harmless aliases, so that a column's name is never evaluated."""

    def __init__(self, subjects: Subjects, arm: str, outcomes: Sequence[str]) -> None:
        self.subjects = subjects
        self.columns: dict[str, Column] = {}
        self.outcomes = {find_name(name, subjects.names) for name in outcomes}
        self.arm = "v0_"
        self.columns[self.arm] = subjects.column(arm)

    def factors(self, term: str) -> list[list[str]]:
        """The products that a term expands to, each as its factors."""
        if find_name(term, self.subjects.names) is not None:
            return [[self._alias(term)]]
        from formulaic import Formula

        refusal = InputError(
            f"Cannot use the covariate term '{term}'. A term may hold columns, the arm, numbers, "
            f"interactions (: and *) and these transforms: {', '.join(TRANSFORMS)}."
        )
        bare = re.sub(r"`[^`]+`", "x", term)
        called = re.findall(r"([\w.]*)\s*\(", bare)
        if re.search(r"[^\w\s.+\-*/:(),=<>^]", bare) or any(c and c not in TRANSFORMS for c in called):
            raise refusal
        aliased = _NAME.sub(lambda name: self._alias(name[1] or name[2]), term).replace("^", "**")
        try:
            products = [[str(f.expr) for f in product.factors] for product in Formula(aliased)]
        except Exception as error:
            raise refusal from error
        products = [factors for factors in products if factors != ["1"]]
        factors = [factor for product in products for factor in product]
        if not products or not all(map(_is_harmless, factors)):
            raise refusal
        # Outside I(), a minus, a slash or a power is formula algebra, which would drop a column unseen.
        if re.search(r"[-/]|\*\*", _outside_calls(aliased)):
            raise InputError(f"Put the arithmetic in the covariate term '{term}' inside I(), as in I(age^2).")
        as_factor = f"C({self.arm})"
        products = [[self.arm if factor == as_factor else factor for factor in product] for product in products]
        if any(self.arm in factor and factor != self.arm for product in products for factor in product):
            raise InputError(f"The term '{term}' transforms the arm. Write an interaction, such as arm:age.")
        return products

    def matrix(self, terms: list[str]) -> tuple[Floats, list[str]]:
        used = sorted(set(_ALIAS.findall(" ".join(terms))))
        values = {alias: _values(self.columns[alias]) for alias in used}
        if all(term in values for term in terms):
            # Plain columns are the usual case, and formulaic takes half a second to import.
            plain = [pair for term in terms for pair in _plain_columns(self._shown(term), values[term])]
            matrix = np.column_stack([np.empty((len(self.subjects), 0)), *(column for _, column in plain)])
            return matrix, [name for name, _ in plain]
        from formulaic import model_matrix

        context = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
        try:
            with warnings.catch_warnings(action="ignore"):
                frame = model_matrix(" + ".join(terms), pd.DataFrame(values), context=context, na_action="ignore")
        except Exception as error:
            shown = self._shown(", ".join(terms))
            raise InputError(f"Cannot evaluate the covariates {shown}: {self._shown(str(error))}") from error
        frame = frame.drop(columns="Intercept")
        names = [self._shown(name) for name in frame.columns]
        matrix = frame.to_numpy(dtype=float)
        for name, bad in zip(names, ~np.isfinite(matrix.T), strict=True):
            if bad.any():
                raise InputError(
                    f"The covariate term '{name}' is not a finite number for {self.subjects.where(bad)}. "
                    "Correct the values or choose another transform."
                )
        return matrix, names

    def _alias(self, name: str) -> str:
        column = self.subjects.column(name)
        if column.name in self.outcomes:
            raise InputError(f"Column '{column.name}' is an outcome. Covariates must be known at baseline.")
        for alias, known in self.columns.items():
            if known.name == column.name:
                return alias
        alias = f"v{len(self.columns)}_"
        self.columns[alias] = column
        return alias

    def _shown(self, text: str) -> str:
        return _ALIAS.sub(lambda alias: self.columns[alias[0]].name if alias[0] in self.columns else alias[0], text)


def _plain_columns(name: str, values: Any) -> list[tuple[str, Any]]:
    if not isinstance(values, pd.Categorical):
        return [(name, values)]
    return [(f"{name}[T.{level}]", values == level) for level in values.categories[1:]]


def _outside_calls(term: str) -> str:
    kept, in_call = [], [False]
    for position, character in enumerate(term):
        if character == "(":
            in_call.append(in_call[-1] or term[:position].rstrip()[-1:].isalnum())
        elif character == ")":
            in_call.pop()
        elif not in_call[-1]:
            kept.append(character)
    return "".join(kept)


def _is_harmless(factor: str) -> bool:
    try:
        nodes = list(ast.walk(ast.parse(factor, mode="eval")))
    except SyntaxError:
        return False
    for node in nodes:
        if not isinstance(node, _SYNTAX):
            return False
        if isinstance(node, ast.Constant) and not isinstance(node.value, int | float):
            return False
        if isinstance(node, ast.Name) and node.id not in TRANSFORMS and not _ALIAS.fullmatch(node.id):
            return False
        # Powers of plain numbers, and huge spline sizes, could run for ever.
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not _ALIAS.search(ast.unparse(node.left)):
            return False
        if isinstance(node, ast.Call):
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            sizes = [option.value if isinstance(option, ast.Constant) else None for option in options]
            if not all(isinstance(size, int | float) and size <= 20 for size in sizes):
                return False
    return bool(_ALIAS.search(factor))


def _values(column: Column) -> Any:
    column.reject(column.empty(), "is empty", "Covariates must be complete: fill them in or drop the covariate.")
    if column.is_numeric():
        return column.numbers()
    if not isinstance(column.cells.dtype, pd.CategoricalDtype):
        distinct = set(column.codes())
        # Mostly numbers is a numeric column with stray text, such as '<0.3': no factor with many levels.
        numeric = sum(map(is_number, distinct))
        if numeric == len(distinct) or (numeric > 4 and numeric > len(distinct) / 2):
            return column.numbers()
    labels = column.categories()
    limits.require_within(f"levels of '{column.name}'", len(set(labels)), limits.LEVELS, "Group them.")
    # A factor with one level would vanish unseen; as a constant it is reported.
    return pd.Categorical(labels) if len(set(labels)) > 1 else np.zeros(len(labels))
