"""Fingerprints of the installed code, so that a stage reruns when the code behind it changes."""

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from pipeline.files import file_digest, fingerprint

_PACKAGE = Path(__file__).parent
# These import every network. A training depends on its own alone.
_TABLES = ("pipeline", "pipeline.models")


def package_fingerprint() -> str:
    files = sorted(file for file in _PACKAGE.rglob("*") if file.suffix in (".py", ".yaml", ".html", ".css"))
    return fingerprint([file_digest(file) for file in files])


def code_fingerprint(*modules: str) -> str:
    """A hash of these modules and all in the package that they import, comments, docstrings and layout aside."""
    seen = set()
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in seen and module not in _TABLES and _file(module):
            seen.add(module)
            waiting += _parsed(module)[1]
    return fingerprint([_parsed(module)[0] for module in sorted(seen)])


def model_fingerprint(modules: list[str]) -> str:
    """Of the code that fits and scores a model which these modules define."""
    return code_fingerprint("pipeline.backtest.run_files", *modules)


@cache
def _file(module: str) -> Path | None:
    path = _PACKAGE.parent.joinpath(*module.split("."))
    return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


@cache
def _parsed(module: str) -> tuple[str, list[str]]:
    file = _file(module)
    assert file
    tree = ast.parse(file.read_bytes())
    imports: list[str] = []
    for node in _statements(tree):
        imports += _imports(node)
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [statement for statement in body if not _is_docstring(statement)]
    return fingerprint(ast.unparse(tree)), imports


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """The node and all statements in it. Expressions, which are nine nodes in ten, hold no import or docstring."""
    yield node
    for field in ("body", "handlers", "orelse", "finalbody", "cases"):
        for child in getattr(node, field, ()):
            yield from _statements(child)


def _is_docstring(statement: ast.stmt) -> bool:
    """Of a module, class, function or attribute: any constant that stands alone."""
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _imports(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("pipeline"):
        yield node.module
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
