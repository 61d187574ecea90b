"""Options that several commands share."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from pipeline.config.source import ReadOptions

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone.")]
DatasetName = Annotated[str, typer.Argument(metavar="DATASET", help="A dataset of params.yaml.")]
AnyDataset = Annotated[str | None, typer.Argument(metavar="[DATASET]", help="Only this dataset.")]
Horizon = Annotated[int | None, typer.Option(min=1, metavar="H", help="By default the shortest.")]


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag for each of `ReadOptions`. It receives those that were set as `options`."""
    special: dict[str, tuple[Any, list[str]]] = {
        "dayfirst": (bool | None, ["--dayfirst/--monthfirst"]),
        "across": (bool | None, ["--across/--no-across"]),
        "missing_value": (list[str] | None, []),
        "units": (list[str] | None, []),
    }
    flags = []
    for name, field in ReadOptions.model_fields.items():
        kind, spelling = special.get(name, (str | None, []))
        annotation = Annotated[kind, typer.Option(*spelling, help=field.description)]  # type: ignore[valid-type]
        flags.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    parameters = [
        parameter for name, parameter in inspect.signature(command).parameters.items() if name != "options"
    ]

    @wraps(command)
    def wrapper(**given: Any) -> None:
        options = {name: given.pop(name) for name in ReadOptions.model_fields}
        command(**given, options={name: value for name, value in options.items() if value not in (None, [])})

    wrapper.__signature__ = inspect.Signature([*parameters, *flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in [*parameters, *flags]}
    return wrapper
