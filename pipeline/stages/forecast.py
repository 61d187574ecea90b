"""forecast: the production models and the validated data -> checked future rows, and the monitoring of earlier ones."""

from pipeline.errors import NightcastError, UserError
from pipeline.files import write_json
from pipeline.project import Project
from pipeline.registry.identity import is_experiment
from pipeline.serving.publishing import Publication, publish
from pipeline.tracking.mirror import mirror_for


def run(project: Project, dataset: str) -> None:
    if is_experiment():
        _leave_as_published(project, dataset)
        return
    publication = publish(project, dataset)
    with mirror_for(project, dataset, "monitor", "monitoring") as mirror:
        for horizon, summary in publication.accuracy.items():
            mirror.accuracy(horizon, summary)
        mirror.monitoring(publication.statuses, publication.alerts)
    if faults := publication.faults:
        # The stage fails, so that the next run tries again even with no new row.
        kind = UserError if all(isinstance(fault, UserError) for fault in faults) else NightcastError
        raise kind(f"{' '.join(map(str, faults))} What could be forecast is in out/forecasts/{dataset}.")


def _leave_as_published(project: Project, dataset: str) -> None:
    """The forecast files are production's, also in the workspace. DVC only needs them to exist."""
    if not project.forecasts(dataset).exists():
        write_json(project.forecasts(dataset) / "versions.json", {})
    if not project.monitoring(dataset).exists():
        write_json(project.monitoring(dataset), Publication().to_json())
