"""Write docs/reference.md from the code: `python docs/make_reference.py`. A test checks that it is current."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from nightcast import Forecaster, load_production, read_table
from pipeline.cli import app
from pipeline.config.source import ReadOptions

PAGE = Path(__file__).with_name("reference.md")
FUNCTIONS = (
    read_table,
    Forecaster,
    *(
        getattr(Forecaster, name)
        for name in vars(Forecaster)
        if name[0] != "_" and callable(getattr(Forecaster, name))
    ),
    load_production,
)
READING_COMMANDS = ("nightcast inspect", "nightcast add")
INTRODUCTION = """# Functions and commands

Written from the code by `python docs/make_reference.py`.

## Python

Import these from `nightcast`. In the examples, `sales` has the columns `date`, `store`, `price` and `units`.
`plan` has `date`, `store` and `price` for the next 14 days.
`forecaster` is the one that the example of `Forecaster` fits.
"""


def sections(one: Any) -> dict[str, str]:
    """A docstring's `Args`, `Returns` and `Example`, with the text before them under the empty name."""
    text, *parts = re.split(r"^(Args|Returns|Example):\n", inspect.getdoc(one) or "", flags=re.M)
    return {"": text.strip()} | {
        name: textwrap.dedent(part).strip() for name, part in zip(parts[::2], parts[1::2], strict=True)
    }


def _call(one: Any) -> Iterator[str]:
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(one).parameters.values() if p.name != "self"
    ]
    parts = sections(one)
    yield f"### `{one.__qualname__}`\n\n`{one.__name__}{inspect.Signature(parameters)}`\n\n{parts['']}\n"
    if "Args" in parts:
        for name, meaning in re.findall(r"^(\w+): (.*(?:\n {4}.*)*)", parts["Args"], re.M):
            yield f"- `{name}`: {' '.join(meaning.split())}"
        yield ""
    if "Returns" in parts:
        yield f"**Returns:** {parts['Returns']}\n"
    if "Example" in parts:
        yield f"```python\n{parts['Example']}\n```\n"


def _command(name: str, command: Any) -> Iterator[str]:
    if hasattr(command, "commands"):
        for word, inner in command.commands.items():
            yield from _command(f"{name} {word}", inner)
        return
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    words = [(one.name.upper() if one.required else f"[{one.name.upper()}]") for one in arguments]
    text = inspect.cleandoc(command.help or "").partition("\b")[0].strip()
    yield f"### `{' '.join([name, *words])}`\n\n{text}\n"
    options = [parameter for parameter in command.params if parameter not in arguments]
    if name in READING_COMMANDS:
        yield "It also takes the [read options](data.md#read-options).\n"
        options = [option for option in options if option.name not in ReadOptions.model_fields]
    for option in options:
        flags = ", ".join(f"`{flag}`" for flag in (*option.opts, *option.secondary_opts))
        has_default = option.default and not isinstance(option.default, bool)
        default = f" Default: {option.default}." if has_default else ""
        yield f"- {flags}: {option.help or ''}{default}"
    if options:
        yield ""


def reference() -> str:
    lines = [INTRODUCTION]
    for one in FUNCTIONS:
        lines += _call(one)
    lines += ["## Commands\n", *_command("nightcast", get_command(app))]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
