"""forecast: the production models and the validated data -> checked future rows, and the monitoring of earlier ones."""

from pipeline.errors import NightcastError, UserError
from pipeline.project import Project
from pipeline.serving.publishing import publish
from pipeline.tracking.mirror import mirror_for


def run(project: Project, dataset: str) -> None:
    publication = publish(project, dataset)
    with mirror_for(project, dataset, "monitor", "monitoring") as mirror:
        for horizon, summary in publication.accuracy.items():
            mirror.accuracy(horizon, summary)
        mirror.monitoring(publication.statuses, publication.alerts)
    if faults := publication.faults:
        # The stage fails, so that the next run tries again even with no new row.
        kind = UserError if all(isinstance(fault, UserError) for fault in faults) else NightcastError
        raise kind(f"{' '.join(map(str, faults))} What could be forecast is in out/forecasts/{dataset}.")
