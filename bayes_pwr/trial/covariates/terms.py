"""The syntax of a covariate term. A term is data: only columns, numbers and listed transforms."""

import ast
import re
from collections.abc import Callable

from bayes_pwr import limits
from bayes_pwr.errors import InputError

TRANSFORMS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "I", "C", "center", "scale", "poly", "bs")
_SYNTAX = (
    *(ast.Expression, ast.Load, ast.Name, ast.Call, ast.keyword, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=(?!=)))")
ALIAS = re.compile(r"v\d+_")


def expand(term: str, alias: Callable[[str], str]) -> list[list[str]]:
    """The products that a term expands to, each as its factors, with every column under its `alias`."""
    from formulaic import Formula

    refusal = InputError(
        f"Cannot use the covariate term '{term}'. A term may hold columns, the arm, numbers, "
        f"interactions (: and *) and these transforms: {', '.join(TRANSFORMS)}."
    )
    bare = re.sub(r"`[^`]+`", "x", term)
    called = re.findall(r"([\w.]*)\s*\(", bare)
    if re.search(r"[^\w\s.+\-*/:(),=<>^]", bare) or any(c and c not in TRANSFORMS for c in called):
        raise refusal
    aliased = _NAME.sub(lambda name: alias(name[1] or name[2]), term).replace("^", "**")
    try:
        # As a power, a colon binds more tightly than a star, as it does in a formula.
        tree = ast.parse(" ".join(aliased.split()).replace(":", "**"), mode="eval")
    except (SyntaxError, RecursionError) as error:
        raise refusal from error
    # Outside I(), a minus, a slash or a power is formula algebra, which would drop a column unseen.
    if re.search(r"[-/]|\*\*", _outside_calls(aliased)):
        raise InputError(f"Put the arithmetic in the covariate term '{term}' inside I(), as in I(age^2).")
    # Repeated products fall away later, so only a hopeless number is refused here.
    if (size := _most_products(tree.body)) > 10 * limits.COEFFICIENTS:
        limits.require_within(f"model columns in '{term}'", size, limits.COEFFICIENTS, "Use fewer interactions.")
    try:
        products = [[str(f.expr) for f in product.factors] for product in Formula(aliased)]
    except Exception as error:
        raise refusal from error
    products = [factors for factors in products if factors != ["1"]]
    if not products or not all(_is_harmless(factor) for product in products for factor in product):
        raise refusal
    return products


def with_numeric_comparisons(factor: str) -> str:
    """The factor with each comparison inside arithmetic as 0 or 1. NumPy would add truth values as an OR."""

    class Rewriter(ast.NodeTransformer):
        def visit_Compare(self, node: ast.Compare) -> ast.AST:
            self.generic_visit(node)
            return ast.BinOp(node, ast.Mult(), ast.Constant(1.0))

    tree = ast.parse(factor, mode="eval")
    nodes = list(ast.walk(tree))
    computes = any(
        isinstance(node, ast.BinOp) or (isinstance(node, ast.Name) and node.id in set(TRANSFORMS) - {"C", "I"})
        for node in nodes
    )
    if computes and any(isinstance(node, ast.Compare) for node in nodes):
        return ast.unparse(Rewriter().visit(tree))
    return factor


def _most_products(node: ast.AST) -> int:
    if not isinstance(node, ast.BinOp):
        return 1
    left = _most_products(node.left)
    right = _most_products(node.right)
    if isinstance(node.op, ast.Add):
        return left + right
    return left * right + (left + right if isinstance(node.op, ast.Mult) else 0)


def _outside_calls(term: str) -> str:
    kept = []
    in_call = [False]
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
        if isinstance(node, ast.Name) and node.id not in TRANSFORMS and not ALIAS.fullmatch(node.id):
            return False
        # Powers of plain numbers, and huge spline sizes, could run for ever.
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not ALIAS.search(ast.unparse(node.left)):
            return False
        if isinstance(node, ast.Call):
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            sizes = [option.value if isinstance(option, ast.Constant) else None for option in options]
            if not all(isinstance(size, int | float) and size <= 20 for size in sizes):
                return False
    return bool(ALIAS.search(factor))
