"""Run a flow once, with or without a Prefect server. docs/nightly.md explains the parameters."""

from functools import wraps
from typing import Any

import typer
from prefect import Flow

import flows
from pipeline.cli import run_app

app = typer.Typer(
    help=__doc__,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _add_command(flow: Flow) -> None:
    @app.command(help=(flow.description or "").split("\n\n")[0])
    @wraps(flow.fn)
    def command(**parameters: Any) -> None:
        flow(**parameters)


for name in flows.__all__:
    _add_command(getattr(flows, name))

if __name__ == "__main__":
    run_app(app)
