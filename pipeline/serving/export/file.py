"""Recording the graph, and checking it against the model before it is handed out."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import compose, helper

from pipeline.data.panel import Panel
from pipeline.errors import NightcastError
from pipeline.forecasting.bundle import Bundle
from pipeline.predictors.network import NetworkPredictor
from pipeline.serving.export.layout import ExportLayout
from pipeline.serving.export.window import WindowForecast

FORMAT = 1
OPSET = 18
TOLERANCE = 1e-4
_SERIES_TO_CHECK = 8


class Exported(NamedTuple):
    content: bytes
    deviation: float | None
    """From the model's own forecast, as a share of each series' scale. None if no latest window has a value."""


def to_onnx(bundle: Bundle, source: Panel, about: dict[str, Any]) -> Exported:
    """A bundle of one network. `source` has the dataset's rows, and `about` joins the metadata."""
    (predictor,) = bundle.members
    assert isinstance(predictor, NetworkPredictor)
    layout = ExportLayout.of(predictor, bundle.data, source)
    example = layout.window(layout.panel)
    try:
        with _quietly(), torch.no_grad():
            program = torch.onnx.export(
                WindowForecast(layout).eval(),
                tuple(map(torch.tensor, example.values())),
                dynamo=True,
                opset_version=OPSET,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise NightcastError(f"torch {torch.__version__} cannot export {bundle.model}: {cause}") from None
    assert program is not None
    model = _for_any_batch(program.model_proto, list(example))
    described = {"format": FORMAT, **about, "seen_until": bundle.data.seen_until[0], **layout.described()}
    helper.set_model_props(model, {"nightcast": json.dumps(described)})
    content = model.SerializeToString()
    deviation = _deviation(content, bundle, layout)
    if deviation is not None and not deviation <= TOLERANCE:
        raise NightcastError(
            f"as ONNX, {bundle.model} is off its own forecast by {deviation:.1e} of a series' scale, and the "
            f"limit is {TOLERANCE:.0e}. Nothing was written."
        )
    return Exported(content, deviation)


def _for_any_batch(single: onnx.ModelProto, names: list[str]) -> onnx.ModelProto:
    """Runs the graph of one window over a batch, so that no network has to be traced with a size left open."""

    def batched(name: str, value: onnx.ValueInfoProto) -> onnx.ValueInfoProto:
        tensor = value.type.tensor_type
        sizes = [size.dim_value for size in tensor.shape.dim]
        return helper.make_tensor_value_info(name, tensor.elem_type, ["batch", *sizes])

    body = compose.add_prefix_graph(single.graph, "window/")
    del body.metadata_props[:]
    for node in body.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    scan = helper.make_node("Scan", names, ["forecast"], body=body, num_scan_inputs=len(names))
    inputs = [batched(name, value) for name, value in zip(names, body.input, strict=True)]
    return helper.make_model(
        helper.make_graph([scan], "nightcast", inputs, [batched("forecast", body.output[0])]),
        opset_imports=single.opset_import,
        functions=single.functions,
        ir_version=single.ir_version,
        producer_name="nightcast",
        producer_version=metadata.version("nightcast"),
        doc_string="The metadata `nightcast` says in JSON what the inputs and the output mean.",
    )


def _deviation(content: bytes, bundle: Bundle, layout: ExportLayout) -> float | None:
    """On the latest rows. The model is given only those that the file gets, and neither gets leading zeros."""
    predictor = layout.predictor
    rows = np.arange(layout.panel.rows)
    is_given = rows >= layout.panel.rows - layout.rows
    panel = replace(layout.panel, values=np.where(is_given, layout.panel.values, np.nan))
    panel.values[rows < panel.first[:, None]] = np.nan
    targets = layout.variables[layout.targets] if predictor.together else layout.variables
    usable = np.flatnonzero(~predictor.declines(panel, panel.latest(targets)))
    if not len(usable):
        return None
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])

    def run(place: int) -> np.ndarray:
        """(targets of the window, H)"""
        given = {name: cells[None] for name, cells in layout.window(panel, place).items()}
        return session.run(None, given)[0][0].T

    if predictor.together:
        exported = run(0)[usable]
    else:
        usable = usable[:_SERIES_TO_CHECK]
        exported = np.concatenate([run(place) for place in usable.tolist()])
    variables = targets[usable]
    low, high = bundle.data.bounds(panel)[:, variables, None]
    expected = np.fmin(np.fmax(predictor.predict(panel, panel.latest(variables)).mean, low), high)
    trained_scale = predictor.scaler.take(predictor.places(panel)[variables]).scale
    scale = np.fmax(trained_scale, np.nanstd(layout.panel.values[variables], 1))
    scale = np.where(scale > 0, scale, np.abs(expected).max(1) + 1)
    return float(np.max(np.abs(exported - expected).max(1) / scale))


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on its own workings, none of which a user can act on."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
