"""A project's adjustments as its latest run read them. The service and the commands apply this copy."""

from pathlib import Path

from pipeline.data.keys import UNIQUE_ID, SeriesKeys
from pipeline.errors import listing
from pipeline.files import check_format, read_json, write_json
from pipeline.forecasting.adjustments import Adjustment, adjusted
from pipeline.forecasting.model import Forecast, Model
from pipeline.forecasting.rows import BundleModel
from pipeline.project import Project

FORMAT = 1


def stored_adjustments(project: Project, dataset: str) -> list[Adjustment] | None:
    """None if the dataset has no `adjustments`."""
    file = project.adjustments(dataset)
    if not file.exists():
        return None
    content = read_json(file)
    check_format(content["format"], FORMAT, str(file))
    return content["adjustments"]


def as_agreed(forecast: Forecast, adjustments: list[Adjustment] | None, model: Model) -> Forecast:
    """For a forecast from a caller's own rows. If those have only some of the series, an amount that was meant for a
    total must not land on these few."""
    joint = forecast.joint
    fitted = len(model.bundle.data.targets) if isinstance(model, BundleModel) else 0
    if not adjustments or joint.panel.is_target.sum() >= fitted:
        return adjusted(forecast, adjustments)
    keys, names = SeriesKeys(joint.panel, joint.roles), set(joint.ids.astype(str))

    def is_for_one(where: dict[str, str]) -> bool:
        if UNIQUE_ID in where:
            return where[UNIQUE_ID] in names
        return bool(where) and set(joint.roles.id_columns) <= set(where)

    present = [one for one in adjustments if len(keys.matching(one["where"]))]
    usable = [one for one in present if one["action"] == "scale" or is_for_one(one["where"])]
    forecast = adjusted(forecast, usable)
    if skipped := [one["place"] for one in present if one not in usable]:
        note = f"These rows lack some of the series, so the adjustments of totals are left out: {listing(skipped)}."
        forecast.rows.attrs["notes"].append(note)
    return forecast


def store_adjustments(file: Path, adjustments: list[Adjustment] | None) -> None:
    if adjustments is not None:
        write_json(file, {"format": FORMAT, "adjustments": adjustments})
