"""Opening a stored model of any format."""

from pathlib import Path

from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.manifest import read_manifest
from pipeline.forecasting.model import Model
from pipeline.forecasting.rows import BundleModel
from pipeline.forecasting.second_format import SecondBundle


def load_model(folder: Path) -> Model:
    version = read_manifest(folder)["format"]
    if version > 1:
        return BundleModel((SecondBundle if version == 2 else Bundle).load(folder))

    from pipeline.forecasting.first_format.model import FirstModel

    return FirstModel.load(folder)
