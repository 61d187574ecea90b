"""Running a checkpoint of the package chronos-forecasting. Only this module imports that package."""

from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pipeline.config.training import Training
from pipeline.predictors.base import LEVELS, Unavailable, level_shares, quantile
from pipeline.privacy import turn_off_usage_reports
from pipeline.training.devices import choose_device, cpu_has_bfloat16, in_parts_that_fit, reproducibly, seed
from pipeline.training.observer import is_out_of_memory

Question = dict[str, Any]
"""`target` (targets, L), and by name any `past_covariates` (L,) and `future_covariates` (H,)."""

_DECILES = [level / 10 for level in range(1, 10)]


def hardware(settings: Training) -> tuple[torch.device, str]:
    """The device, and the precision of the matrix products."""
    device = choose_device(settings.device)
    is_fast = device.type == "cpu" and cpu_has_bfloat16()
    if device.type == "cuda":
        is_fast = torch.cuda.is_bf16_supported(including_emulation=False)
    wanted = settings.precision == "bfloat16" or (settings.precision == "auto" and is_fast)
    return device, "bfloat16" if wanted else "float32"


@cache
def load(folder: Path, sha256: str, device: torch.device, precision: str) -> Any:
    """Once for each process."""
    turn_off_usage_reports()
    from chronos import BaseChronosPipeline
    from transformers.utils import logging

    had_bar = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        pipeline = BaseChronosPipeline.from_pretrained(folder, trust_remote_code=False)
    # A damaged file raises the errors of safetensors, of JSON or of transformers.
    except Exception as error:
        raise Unavailable(
            f"the weights in {folder} could not be loaded ({error}). Fetch them anew."
        ) from None
    finally:
        if had_bar:
            logging.enable_progress_bar()
    pipeline.inner_model.to(device)
    if precision == "bfloat16" and _reads_inputs(pipeline):
        # Autocast would convert these weights anew in every call, which takes longer than a short forecast.
        for module in pipeline.inner_model.modules():
            if isinstance(module, torch.nn.Linear):
                module.to(torch.bfloat16)
    return pipeline


def _reads_inputs(pipeline: Any) -> bool:
    """Chronos-2 and later do. The first Chronos and Chronos-Bolt read one series at a time."""
    from chronos import ChronosBoltPipeline, ChronosPipeline

    return not isinstance(pipeline, ChronosBoltPipeline | ChronosPipeline)


def answer(
    folder: Path,
    sha256: str,
    questions: list[Question],
    horizon: int,
    settings: Training,
    cross_learning: bool,
) -> np.ndarray:
    """(targets, H, 1 + Q): the mean, then the quantiles. The questions have the same inputs."""
    device, precision = hardware(settings)
    try:
        with reproducibly(device, settings.threads):
            pipeline = load(folder, sha256, device, precision)
            levels = list(getattr(pipeline, "quantiles", _DECILES))
            seed(0, device)  # the first Chronos draws samples
            with torch.autocast(
                device.type, torch.bfloat16, precision == "bfloat16" and _reads_inputs(pipeline)
            ):
                parts = in_parts_that_fit(
                    lambda part: _quantiles(pipeline, list(part), horizon, levels, cross_learning),
                    np.array(questions),
                )
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise Unavailable(f"it ran out of memory on {device}, even for one series at a time.") from None
    quantiles = np.sort(torch.cat(parts).float().cpu().numpy(), -1)
    # The package's "mean" is the median. The true one is the integral of the quantile function.
    mean = quantiles @ level_shares(np.array(levels))
    at_our_levels = [quantile(quantiles, level, np.array(levels)) for level in LEVELS]
    return np.stack([mean, *at_our_levels], -1).astype(np.float32)


def _quantiles(
    pipeline: Any, questions: list[Question], horizon: int, levels: list[float], cross_learning: bool
) -> torch.Tensor:
    """(targets, H, levels)"""
    if not _reads_inputs(pipeline):
        series = [torch.from_numpy(values) for question in questions for values in question["target"]]
        return pipeline.predict_quantiles(series, horizon, levels)[0]
    from chronos import Chronos3Pipeline

    columns = sum(len(question["target"]) + len(question["past_covariates"]) for question in questions)
    options = {"cross_learning": cross_learning, "batch_size": columns}
    if isinstance(pipeline, Chronos3Pipeline):
        options["snap_integers"] = False  # rounded quantiles would bias the mean of small counts
    # The package takes only questions with equally many targets, and a wide table's groups may differ by one.
    answers = []
    for _, alike in groupby(questions, lambda question: len(question["target"])):
        answers += pipeline.predict_quantiles(list(alike), horizon, levels, **options)[0]
    return torch.cat(answers)
