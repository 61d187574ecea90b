"""Commands that start a project and bring data into it."""

import re
import shlex
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from pipeline.cli.options import AsJson, print_json, with_read_options
from pipeline.config.addresses import is_database_url, variable_in
from pipeline.config.exclusions import exclusion_from_option
from pipeline.config.source import Source
from pipeline.config.sums import TOTAL
from pipeline.errors import UserError
from pipeline.project import Project

SourceName = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A file, folder, glob, URL, database URL or catalog name.")
]


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the project goes.")],
    empty: Annotated[bool, typer.Option("--empty", help="Leave out the sample dataset.")] = False,
) -> None:
    """Make a new project.

    \b
    Example:
      nightcast init demo
    """
    from pipeline.scaffold import create_project

    create_project(folder, empty)
    print(f"Made a project in {folder}. Next:\n  cd {shlex.quote(str(folder))}")
    print("  nightcast add FILE --horizons 24\n" * empty + "  nightcast run")


@with_read_options
def inspect(source: SourceName, as_json: AsJson = False, *, options: dict[str, Any]) -> None:
    """Say how a file is understood.

    \b
    Examples:
      nightcast inspect load.csv --timezone Europe/Berlin
      nightcast inspect ETTh1 --json
    """
    from pipeline.data.diagnostics import describe
    from pipeline.io.reading import read_source
    from pipeline.report.terminal import show_description

    with tempfile.TemporaryDirectory() as cache:
        panel = read_source(Source.parse({"path": source, **options}, ""), Path.cwd(), Path(cache))
    (print_json if as_json else show_description)(describe(panel))


@with_read_options
def add(
    source: SourceName,
    name: Annotated[str | None, typer.Option(help="By default made from the file's name.")] = None,
    horizons: Annotated[str | None, typer.Option(metavar="24,48", help="By default one season.")] = None,
    lookback: Annotated[
        str | None,
        typer.Option(metavar="N", help="By default auto: it follows the season, horizon and rows."),
    ] = None,
    models: Annotated[
        str | None, typer.Option(metavar="A,B", help="By default the data and the device decide.")
    ] = None,
    preset: Annotated[str | None, typer.Option(help="default, fast, best or paper.")] = None,
    targets: Annotated[
        str | None, typer.Option(metavar="A,B", help="What to forecast; by default all with no other role.")
    ] = None,
    known: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns that are known over the horizon too.")
    ] = None,
    static: Annotated[
        str | None, typer.Option(metavar="A,B", help="Columns with one value for each series.")
    ] = None,
    future: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="The known columns over the horizon.")
    ] = None,
    holidays: Annotated[
        str | None, typer.Option(metavar="REGION", help="Such as US or DE-BY; column:NAME for one by series.")
    ] = None,
    events: Annotated[
        str | None, typer.Option(metavar="SOURCE", help="A list of events, with `date` and `name`.")
    ] = None,
    adjustments: Annotated[
        str | None,
        typer.Option(metavar="SOURCE", help="A list of changes to the forecast: set, add or scale."),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM..TO[@IDS]",
            help="A period not to learn from, or column:NAME for such rows. Repeatable.",
        ),
    ] = None,
    id_columns: Annotated[
        bool | None,
        typer.Option(
            "--id-columns/--no-id-columns",
            help="Add the id columns to each forecast; by default if there are several.",
        ),
    ] = None,
    quantiles: Annotated[str | None, typer.Option(metavar="0.1,0.9", help="Levels to forecast.")] = None,
    hierarchy: Annotated[
        str | None,
        typer.Option(metavar="total,A,A/B", help="Levels above the series, each of id or static columns."),
    ] = None,
    like: Annotated[
        list[str] | None,
        typer.Option(metavar="NEW=OLD", help="Forecast a series with no history like this one. Repeatable."),
    ] = None,
    refit: Annotated[
        bool | None,
        typer.Option("--refit/--no-refit", help="Serve a model fitted on all rows (the default)."),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACE", help="A file, object store or database for each forecast. Repeatable."),
    ] = None,
    output_table: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table to write in a database of --outputs.")
    ] = None,
    *,
    options: dict[str, Any],
) -> None:
    """Write a dataset into params.yaml.

    \b
    Examples:
      nightcast add sales.csv --horizons 7,28
      nightcast add air.csv --missing-value -200 --models ridge,timemixer
      nightcast add sales.csv --targets units --known price --future plan.csv --holidays US
      nightcast add till.csv --frequency D --resample sum
      nightcast add ETTh1 --preset paper
    """
    from pipeline.cli.adding import add_dataset
    from pipeline.report.terminal import say

    given = {
        "horizons": _numbers(horizons, int, "--horizons takes whole numbers, such as 24,48"),
        "lookback": int(lookback) if lookback and lookback.isdecimal() else lookback,
        "targets": _items(targets),
        "known": _items(known),
        "static": _items(static),
        "future": future,
        "holidays": _region(holidays),
        "events": events,
        "adjustments": adjustments,
        "exclude": list(map(exclusion_from_option, exclude or [])),
        "id_columns": id_columns,
        "quantiles": _numbers(quantiles, float, "--quantiles takes levels between 0 and 1, such as 0.1,0.9"),
        "hierarchy": _levels(hierarchy),
        "like": _pairs(like or []) or None,
        "refit": refit,
        "models": _items(models),
        "preset": preset,
        "outputs": _outputs(outputs or [], output_table),
    }
    if isinstance(given["lookback"], str) and lookback != "auto":
        raise UserError(f"--lookback takes a whole number or auto, not {lookback!r}.")
    settings = {key: value for key, value in given.items() if value not in (None, [], "")}
    name, notes = add_dataset(Project.find(), name, {"path": source, **options}, settings)
    for note in notes:
        say(note)
    say(f"Added {name} to params.yaml. Next: nightcast run {name}", "bold")


def _items(text: str | None) -> list[str]:
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def _numbers(text: str | None, kind: type, rule: str) -> list[Any]:
    try:
        return list(map(kind, _items(text)))
    except ValueError:
        raise UserError(f"{rule}, not {text!r}.") from None


def _region(text: str | None) -> str | dict[str, str] | None:
    by_series = re.fullmatch(r"\{?\s*column\s*[:=]\s*(.+?)\s*\}?", text or "")
    return {"column": by_series[1]} if by_series else text


def _levels(text: str | None) -> Any:
    """As the column `level` names them, or as params.yaml lists them."""
    if (text or "").lstrip().startswith("["):
        from ruamel.yaml import YAML, YAMLError

        try:
            return YAML(typ="safe").load(text)
        except YAMLError:
            raise UserError(
                f"--hierarchy takes levels such as total,state,state/sex, not {text!r}."
            ) from None
    return [[] if level == TOTAL else [name.strip() for name in level.split("/")] for level in _items(text)]


def _pairs(given: list[str]) -> dict[str, str]:
    pairs = [(new.strip(), old.strip()) for new, _, old in (text.partition("=") for text in given)]
    if wrong := [text for text, pair in zip(given, pairs, strict=True) if not all(pair)]:
        raise UserError(f"--like takes a new id and an existing one, as in NEW=OLD, not {wrong[0]!r}.")
    return dict(pairs)


def _outputs(given: list[str], table: str | None) -> list[str | dict[str, str]]:
    """A comma parts files, but may belong to an address."""
    places = [place for text in given for place in ([text] if "://" in text else _items(text))]
    databases = [place for place in places if is_database_url(place) or variable_in(place)]
    if databases and not table:
        raise UserError("--outputs names a database. Name the table to write with --output-table.")
    if table and not databases:
        raise UserError("--output-table needs a database among --outputs, such as sqlite:///forecasts.db.")
    return [{"path": place, "table": table} if table and place in databases else place for place in places]


COMMANDS = (init, inspect, add)
