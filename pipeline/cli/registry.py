"""Commands that show and move the registry's aliases, and copy it to and from a DVC remote."""

from typing import Annotated, Any

import typer

from pipeline.cli.options import AnyDataset, AsJson, DatasetName, print_json
from pipeline.errors import NightcastError
from pipeline.monitoring.reminders import release_command
from pipeline.project import Project
from pipeline.registry import store

app = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="List, promote, roll back and hold model versions."
)
Horizon = Annotated[int | None, typer.Option(min=1, metavar="H", help="Needed if there are several.")]
Reason = Annotated[str, typer.Option(help="Why, for the history.")]
Remote = Annotated[str | None, typer.Option(metavar="NAME", help="A DVC remote; by default the default one.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a history that has gone another way.")]


@app.command("list")
def list_versions(dataset: AnyDataset = None, as_json: AsJson = False) -> None:
    """Show the versions, their aliases, and the gate's verdict on each challenger.

    \b
    Example:
      nightcast registry list --json
    """
    rows = store.list_versions(Project.find().registry, dataset)
    if not as_json:
        for row in rows:
            aliases = [*row["aliases"], "held"] if row["hold"] else row["aliases"]
            row["aliases"] = ", ".join(aliases)
            row["verdict"] = _verdict_with_gain(row["gate"])
    _show(
        rows,
        as_json,
        ["dataset", ">horizon", ">version", "model", "aliases", "verdict", "seen_until", "created"],
    )


@app.command()
def history(dataset: AnyDataset = None, horizon: Horizon = None, as_json: AsJson = False) -> None:
    """Show who moved an alias, when and why.

    \b
    Example:
      nightcast registry history sample
    """
    rows = [
        row
        for row in store.list_history(Project.find().registry, dataset)
        if horizon in (None, row["horizon"])
    ]
    _show(rows, as_json, ["time", "dataset", ">horizon", "action", ">version", "who", "reason"])


@app.command()
def promote(
    dataset: DatasetName,
    horizon: Horizon = None,
    version: Annotated[str | None, typer.Option(metavar="V", help="A version of `registry list`.")] = None,
    model: Annotated[str | None, typer.Option(metavar="M", help="Or a model of the leaderboard.")] = None,
    reason: Reason = "",
) -> None:
    """Put a version in production with no gate, by default the staged one, and publish its forecast.

    \b
    Example:
      nightcast registry promote sample --horizon 24 --version 2
    """
    from pipeline import releases

    _confirm(
        releases.promote(
            Project.find(), dataset, horizon, version=version, model=model, force=True, reason=reason
        )
    )


@app.command()
def rollback(dataset: DatasetName, horizon: Horizon = None, reason: Reason = "") -> None:
    """Return to the version before, hold it, and publish its forecast. Repeat to go further back.

    \b
    Example:
      nightcast registry rollback sample --horizon 24
    """
    from pipeline import releases

    _confirm(releases.rollback(Project.find(), dataset, horizon, reason))


@app.command()
def hold(dataset: DatasetName, horizon: Horizon = None, reason: Reason = "") -> None:
    """Stop automatic promotion. The version in production goes on forecasting.

    \b
    Example:
      nightcast registry hold sample --horizon 24 --reason "Audit week"
    """
    from pipeline import releases

    _confirm(releases.hold(Project.find(), dataset, horizon, reason))


@app.command()
def release(dataset: DatasetName, horizon: Horizon = None, reason: Reason = "") -> None:
    """End a hold or a rollback, so that the gate promotes again.

    \b
    Example:
      nightcast registry release sample --horizon 24
    """
    from pipeline import releases

    _confirm(releases.release(Project.find(), dataset, horizon, reason))
    print("It is no longer held: the gate judges the next challenger.")


@app.command()
def claim() -> None:
    """Run production from this folder: take over the outputs, and publish to them.

    \b
    Example:
      dvc pull && nightcast registry pull && nightcast registry claim
    """
    from pipeline import releases

    outputs = releases.claim(Project.find())
    print(
        "Production now runs from this folder."
        + "".join(f"\nIt alone writes {output}." for output in outputs)
    )


@app.command()
def sync() -> None:
    """Upload the offline runs to W&B, then set its aliases as they are here.

    \b
    Example:
      wandb login && nightcast registry sync
    """
    from pipeline.tracking.offline_runs import sync as sync_runs

    result = sync_runs(Project.find())
    print(f"Runs uploaded: {result.runs}.")
    for versions, aliases in result.aliases.items():
        places = ", ".join(f"{alias} is version {version}" for alias, version in sorted(aliases.items()))
        print(f"In W&B, for {versions}: {places or 'no alias'}.")
    if result.faults:
        raise NightcastError("\n".join(result.faults))


@app.command()
def push(remote: Remote = None, force: Force = False) -> None:
    """Copy the registry to the DVC remote.

    \b
    Example:
      dvc remote add --default backup /mnt/backup && nightcast registry push
    """
    from pipeline.registry.remote import push_registry

    print(f"The remote is up to date. Versions copied: {push_registry(Project.find(), remote, force)}.")


@app.command()
def pull(remote: Remote = None, force: Force = False) -> None:
    """Fetch the registry from the DVC remote, and mend damaged versions.

    \b
    Example:
      dvc pull && nightcast registry pull
    """
    from pipeline.registry.identity import CLAIM_COMMAND, identity_of
    from pipeline.registry.remote import pull_registry

    project = Project.find()
    print(f"The registry is up to date. Versions copied: {pull_registry(project, remote, force)}.")
    if identity_of(project).role == "replica":
        print(
            f"A run here releases and publishes nothing. If production is to run here, use `{CLAIM_COMMAND}`."
        )


def _verdict_with_gain(gate: dict[str, Any] | None) -> str:
    if gate is None:
        return ""
    gain = gate["figures"].get("gain")
    return f"{gate['verdict']} ({gain:+.1%})" if gain else gate["verdict"]


def _confirm(event: dict[str, Any]) -> None:
    from pipeline.releases import require_published

    was = f" (was {event['previous']})" if event.get("previous") else ""
    print(
        f"Production for {event['dataset']} at horizon {event['horizon']} is version {event['version']}{was}."
    )
    versions = store.ModelVersions(Project.find().registry, event["dataset"], event["horizon"])
    if versions.read().hold:
        print(f"It is held there until `{release_command(versions)}`.")
    require_published(event)


def _show(rows: list[dict[str, Any]], as_json: bool, columns: list[str]) -> None:
    from pipeline.report.terminal import show_table

    if as_json:
        print_json(rows)
    elif not rows:
        print("The registry has nothing to show. Start with `nightcast run`.")
    else:
        show_table(columns, ([row[column.lstrip(">")] for column in columns] for row in rows))
