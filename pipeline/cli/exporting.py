"""Finding a trained network, and writing it as ONNX."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pipeline.backtest.run_files import served_bundle
from pipeline.config.params import ENSEMBLE
from pipeline.config.training import RunSpec
from pipeline.errors import UserError, listing, suggestion
from pipeline.files import replacing
from pipeline.forecasting.manifest import read_manifest
from pipeline.migrations.bundles import load_bundle
from pipeline.predictors.table import predictor_class
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.report.results import leaderboard
from pipeline.serving.production import latest_rows


def export_network(
    project: Project, dataset: str, model: str, horizon: int | None, file: Path
) -> tuple[int, float | None]:
    """Give the horizon, and how far the file's forecast lies from the model's, as a share of a series' scale."""
    if file.suffix.lower() != ".onnx" or file.is_dir():
        raise UserError(f"cannot write {file}: give a file's name that ends in .onnx.")
    horizon, rows = _trained(project, dataset, horizon)
    folders = {name: project.root / row["path"] / "bundle" for name, row in rows.items()}
    if model not in folders:
        raise UserError(
            f"{dataset} has no trained {model!r} at horizon {horizon}. {suggestion(model, folders)}"
        )
    if not _is_network(read_manifest(folders[model])):
        others = [name for name, folder in folders.items() if _is_network(read_manifest(folder))]
        cause = "is a mix of models" if model == ENSEMBLE else "does not forecast by a network alone"
        remedy = (
            f"Export one of {listing(others, 20)}" if others else "Add a network to `models`, such as ridge"
        )
        raise UserError(f"{model} {cause}, so it cannot be exported. {remedy}, or use `nightcast serve`.")
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise UserError("an export needs nightcast's `onnx` extra. Install it: pip install 'nightcast[onnx]'")
    turn_off_usage_reports()

    from pipeline.serving.export.file import to_onnx

    folder = served_bundle(project, rows[model])
    about = {"dataset": dataset, "model": model, "horizon": horizon, "bundle": read_manifest(folder)["id"]}
    content, deviation = to_onnx(load_bundle(folder), latest_rows(project, dataset), about)
    with replacing(file) as draft:
        draft.write_bytes(content)
    return horizon, deviation


def _trained(project: Project, dataset: str, horizon: int | None) -> tuple[int, dict[str, dict[str, Any]]]:
    """The horizon, by default the shortest, and each model's row there."""
    rows = [row for row in leaderboard(project, dataset) if "path" in row]
    horizons = sorted({row["horizon"] for row in rows})
    if not horizons:
        raise UserError(f"{dataset} has no trained model. Start with `nightcast run {dataset}`.")
    if (horizon := horizon or horizons[0]) not in horizons:
        raise UserError(f"{dataset} has no model at horizon {horizon}, only at {listing(horizons)}.")
    return horizon, {row["model"]: row for row in rows if row["horizon"] == horizon}


def _is_network(manifest: dict[str, Any]) -> bool:
    from pipeline.predictors.network import NetworkPredictor

    classes = [predictor_class(RunSpec.model_validate(member["spec"])) for member in manifest["members"]]
    return classes == [NetworkPredictor]
