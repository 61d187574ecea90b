"""Finding the model classes that users write.

A stored model names its classes, and anyone can write a stored model. So a name is imported only if the user has
named it too: by passing the class, in the params.yaml of a project in use, or through an installed entry point.
"""

import ast
import sys
from collections.abc import Iterable, Iterator
from functools import reduce
from importlib import import_module, invalidate_caches
from importlib.metadata import entry_points
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from pipeline.config.params import read_yaml
from pipeline.errors import UserError
from pipeline.project import projects_in_use

GROUP = "nightcast.models"
_CLASSES: dict[str, type] = {}


def name_class(kind: type) -> str:
    """Accept a class that the caller has passed, and give the name that stored models know it by."""
    name = f"{kind.__module__}:{kind.__qualname__}"
    _CLASSES[name] = kind
    return name


def installed_names() -> list[str]:
    return [entry.name for entry in entry_points(group=GROUP)]


def import_class(name: str, folder: Path | None = None) -> type:
    """The class `package.module:Class`, which the user has named. Its module may be a file in `folder`."""
    if name in _CLASSES:
        return _CLASSES[name]
    module, _, attribute = name.partition(":")
    if folder and str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))  # last, so that a project's file hides no installed package
        invalidate_caches()
    try:
        kind: Any = reduce(getattr, attribute.split("."), import_module(module))
    except Exception as error:
        raise UserError(f"the model {name} cannot be imported: {type(error).__name__}: {error}") from None
    if not isinstance(kind, type):
        raise UserError(f"the model {name} is not a class.")
    return _CLASSES.setdefault(name, kind)


def own_class(name: str) -> type:
    """The class that a spec's `architecture` names, if the user has named it too."""
    if name in _CLASSES:
        return _CLASSES[name]
    for entry in entry_points(group=GROUP):
        if name in (entry.name, entry.value):
            return _CLASSES.setdefault(name, import_class(entry.value))
    unread = []
    for project in projects_in_use():
        try:
            settings = read_yaml(project.params) if project.params.is_file() else None
        except UserError as error:  # One broken project must not stop the models of another.
            unread.append(f" The settings in {project.root} could not be read: {error}")
            continue
        if name in _architectures(settings):
            return import_class(name, project.root)
    raise UserError(
        f"this model needs the class {name}, which neither a project's params.yaml nor an installed package names. "
        "If you trust it, pass it: Forecaster.load(folder, models=[TheClass])." + "".join(unread)
    )


def _architectures(settings: Any) -> Iterator[Any]:
    if not isinstance(settings, dict):
        return
    for key, value in settings.items():
        if key == "architecture":
            yield value
        else:
            yield from _architectures(value)


def source_files(kind: type) -> list[Path]:
    """The file that defines a class, and those that it imports from its own package or from a project's folder."""
    module = sys.modules[kind.__module__]
    if not getattr(module, "__file__", None):
        return []
    file = Path(str(module.__file__)).resolve()
    root = file.parents[kind.__module__.count(".") + (file.name == "__init__.py")]
    in_project = any(project.root.resolve() == root for project in projects_in_use())
    package = kind.__module__.partition(".")[0]
    files: set[Path] = set()
    waiting = [kind.__module__]
    while waiting:
        parts = waiting.pop().split(".")
        if parts[0] in ("pipeline", "nightcast") or (parts[0] != package and not in_project):
            continue
        for depth in range(1, len(parts) + 1):
            path = root.joinpath(*parts[:depth])
            for candidate in {path.with_suffix(".py"), path / "__init__.py"} - files:
                if candidate.is_file():
                    files.add(candidate)
                    waiting += _imports(candidate, ".".join(candidate.parent.relative_to(root).parts))
    return sorted(files)


def _imports(file: Path, package: str) -> Iterable[str]:
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
