"""Commands that run the pipeline, now or every night, and that clean up after it."""

from typing import Annotated

import typer

from pipeline.project import Project

_SHOWN = 5


def run(
    datasets: Annotated[
        list[str] | None, typer.Argument(metavar="[DATASET]...", help="By default all.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Stages side by side; by default 2, or up to 4 per GPU.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Train again what is up to date.")] = False,
    accept_data: Annotated[
        bool, typer.Option("--accept-data", help="Take rows that the nightly check has refused or set aside.")
    ] = False,
) -> None:
    """Bring the pipeline up to date.

    \b
    Examples:
      nightcast run
      nightcast run sales --jobs 4
      nightcast run sales --accept-data
    """
    from pipeline.cli.watch import exit_on_failure, run_and_watch
    from pipeline.report.terminal import show_summary
    from pipeline.runner.run import Request

    project = Project.find()
    finished = run_and_watch(
        project, Request(datasets or (), jobs, force=["train"] if force else [], accept_data=accept_data)
    )
    show_summary(project, datasets or project.planned_datasets())
    exit_on_failure(finished)


def schedule(
    cron: Annotated[
        str | None, typer.Option(help="When to retrain; by default as prefect.yaml says.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(metavar="TZ", help="The zone of that time.")] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The server's port on 127.0.0.1.")] = 4200,
) -> None:
    """Retrain every night, under a local Prefect server.

    \b
    Examples:
      nightcast schedule
      nightcast schedule --cron "30 3 * * *" --timezone Europe/Paris
    """
    project = Project.find()

    from flows.scheduling import serve_project

    serve_project(project, port, cron, timezone)


def clean(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would go, and remove nothing.")
    ] = False,
    unknown: Annotated[
        bool, typer.Option("--unknown", help="Also remove unneeded files of unknown origin from DVC's cache.")
    ] = False,
) -> None:
    """Free the disk of what retention allows.

    \b
    Example:
      nightcast clean --dry-run
    """
    from rich.filesize import decimal

    from pipeline.config.params import load_params
    from pipeline.report.terminal import say
    from pipeline.runner import cleanup
    from pipeline.runner.run import sole_run

    project = Project.find()
    params = load_params(project.params)
    with sole_run(project):
        done = cleanup.clean(project, params, dry_run, unknown)
    for what, sizes in done.sizes.items():
        if sizes:
            say(f"{decimal(sum(sizes.values())):>10}  {what} ({len(sizes):,})")
        if dry_run and what != cleanup.CACHE:
            for path in list(sizes)[:_SHOWN]:
                say(f"{'':14}{path.relative_to(project.root)}", "dim")
            if len(sizes) > _SHOWN:
                say(f"{'':14}and {len(sizes) - _SHOWN:,} more", "dim")
    if any(done.sizes.values()):
        total = decimal(sum(size for sizes in done.sizes.values() for size in sizes.values()))
        say(f"This would free {total}. Nothing was removed." if dry_run else f"Freed {total}.")
    else:
        say("There is nothing to remove.")
    if done.cache_left_because:
        say(f"DVC's cache was left as it is: {done.cache_left_because}", "yellow")
    if done.unknown_bytes:
        say(
            f"DVC's cache holds {decimal(done.unknown_bytes)} that no commit here needs and that nightcast has "
            "no record of making. If no other project uses this cache, `nightcast clean --unknown` removes it."
        )
