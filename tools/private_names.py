"""Fails if a module uses another's private name: python tools/private_names.py FOLDER...

Ruff's rules allow a private import within one package, and a private member that `self` inherits.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

# A named tuple's and `os._exit`, which are public for all their underscore.
_PUBLIC = {"_asdict", "_fields", "_make", "_replace", "_exit"}
# Numba has no public way to store compiled code. These files fall back on compiling if its names change.
_OF_NUMBA = {
    "bayes_pwr/caches/internals/kept_kernel.py": {"_cache", "_rebuild", "_reduce"},
    "bayes_pwr/caches/internals/machine_code.py": {"_library", "_final_module", "_tm"},
}


def foreign_uses(source: str) -> Iterator[tuple[int, str]]:
    nodes, own = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                own.add(name)
            case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                own.add(name)
    for node in nodes:
        match node:
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)) if name not in own and _is_private(name):
                yield node.lineno, name
            case ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(str(name)), *_]) if _is_private(name):
                yield node.lineno, name
            case ast.alias(name=name) if _is_private(name):
                yield node.lineno, name


def _is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("_") and name not in _PUBLIC


if __name__ == "__main__":
    found = [
        f"{path}:{line}: {name} is private to another module"
        for folder in sys.argv[1:]
        for path in sorted(Path(folder).rglob("*.py"))
        for line, name in foreign_uses(path.read_text(encoding="utf-8"))
        if name not in _OF_NUMBA.get(path.as_posix(), ())
    ]
    sys.exit("\n".join(found) or None)
