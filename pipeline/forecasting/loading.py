"""Opening a stored model of any format."""  # BRIDGE: call migrations.bundles.load_bundle

from pathlib import Path

from pipeline.forecasting.rows import BundleModel
from pipeline.migrations.bundles import load_bundle


def load_model(folder: Path) -> BundleModel:
    return BundleModel(load_bundle(folder))
