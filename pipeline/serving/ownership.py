"""Each output is written by one registry alone, so that no clone or CI job can replace production's forecast."""

import socket
from contextlib import suppress

from pipeline.config.outputs import Output
from pipeline.errors import UserError
from pipeline.io.output_marks import Owner, is_inside, read_mark, write_mark
from pipeline.project import Project
from pipeline.registry.identity import CLAIM_COMMAND, Identity, changing_identity, identity_of


class ForeignOutput(UserError):
    """The output is not this registry's to write."""

    def __init__(self, output: Output, cause: str) -> None:
        super().__init__(
            f"Nothing was written to {output}, since {cause}. If production is to run here, use `{CLAIM_COMMAND}`."
        )


def require_ownership(project: Project, dataset: str, output: Output) -> None:
    """Raise `ForeignOutput` unless this registry may write there. An output that nobody uses becomes its own."""
    if is_inside(output, project.root):
        return
    identity = identity_of(project)
    if identity.role != "original":
        raise ForeignOutput(output, "this is a clone of the project")
    owner, has_forecasts = read_mark(output, dataset, project.root)
    if owner:
        if owner.registry != identity.id:
            raise ForeignOutput(output, f"it belongs to the registry at {owner.place}")
        return
    if has_forecasts and not (identity.predates_marks or _key(dataset, output) in identity.outputs):
        raise ForeignOutput(output, "it holds forecasts that this registry did not publish")
    _remember(project, dataset, output)
    with suppress(UserError):  # a database's user may be allowed to fill one table, and to make none
        write_mark(output, dataset, project.root, _as_owner(identity))


def take_over(project: Project, dataset: str, output: Output) -> None:
    """From now on, the registry that wrote there is refused."""
    if is_inside(output, project.root):
        return
    identity = _remember(project, dataset, output)
    try:
        write_mark(output, dataset, project.root, _as_owner(identity))
    except UserError:
        # Where no mark can be written, it is enough that there is no other's.
        if read_mark(output, dataset, project.root)[0]:
            raise


def _remember(project: Project, dataset: str, output: Output) -> Identity:
    with changing_identity(project) as identity:
        identity.outputs = sorted({*identity.outputs, _key(dataset, output)})
    return identity


def _key(dataset: str, output: Output) -> str:
    return f"{dataset}: {output}"


def _as_owner(identity: Identity) -> Owner:
    return Owner(identity.id, f"{socket.gethostname()}:{identity.place}")
