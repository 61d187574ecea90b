"""Commands that keep a project in order."""

from typing import Annotated

import typer

from pipeline.project import Project

_SHOWN = 5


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
    from pipeline.runner import cleaning
    from pipeline.runner.locks import sole_run

    project = Project.find()
    params = load_params(project.params)
    with sole_run(project, lambda text: say(text, stderr=True)):
        done = cleaning.clean(project, params, dry_run, unknown)
    for what, sizes in done.sizes.items():
        if sizes:
            say(f"{decimal(sum(sizes.values())):>10}  {what} ({len(sizes):,})")
        if dry_run and what != cleaning.CACHE:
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


def doctor() -> None:
    """Check the devices, the project, pretrained weights, the remote, Prefect and W&B, and say what to mend.

    \b
    Example:
      nightcast doctor
    """
    from pipeline.cli.doctor import examine
    from pipeline.report.terminal import say

    faults = 0
    for heading, findings in examine():
        say(heading, "bold")
        for ok, text in findings:
            say(f"  {'ok  ' if ok else 'mend'}  {text}", "" if ok else "red")
            faults += not ok
    say(f"{faults} to mend." if faults else "All is well.")
    raise typer.Exit(1 if faults else 0)


COMMANDS = (clean, doctor)
