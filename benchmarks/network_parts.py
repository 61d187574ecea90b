"""What the error correction and the seasonal profile do for a network at rolling origins.

    python -m benchmarks.network_parts [--page docs/results.md]

The tasks are those of benchmarks.networks that have several variables, with the sample's short training.
"""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from benchmarks.networks import TASKS, backtest_of
from benchmarks.pages import publish, table
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.recipes import Recipe
from pipeline.config.params import Params
from pipeline.predictors.base import Job
from pipeline.predictors.specs import resolve

SEVERAL_VARIABLES = TASKS[:4]
BRIEFLY = {"epochs": 3, "steps_per_epoch": 80}
# A model, what it goes without, and its settings. `context_mlp` has no profile to leave out.
VARIANTS = [
    ("dlinear", "", {}),
    ("dlinear", "the correction", {}),
    ("dlinear", "the profile", {"profile": "none"}),
    ("timesmr_down", "", {}),
    ("timesmr_down", "the correction", {}),
    ("timesmr_down", "the profile", {"profile": "none"}),
    ("context_mlp", "", {}),
    ("context_mlp", "the correction", {}),
]


def errors(name: str) -> Iterator[str]:
    """Each variant's `val_mse` on one task."""
    problem, backtest = backtest_of(name, BRIEFLY)
    uncorrected = patch("pipeline.predictors.network.with_correction", lambda fitted, _: fitted)
    for model, without, settings in VARIANTS:
        spec = resolve(Params({}, {model: settings}, {}), name, problem, model)[0]
        with uncorrected if without == "the correction" else nullcontext():
            candidate = fit_candidate(backtest, spec, Job())
        yield f"{Recipe.of(backtest, model, [candidate]).val_mse:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    page = parser.parse_args().page
    labels = [f"... without {without}" if without else f"`{model}`" for model, without, _ in VARIANTS]
    rows = map(list, zip(labels, *map(errors, SEVERAL_VARIABLES), strict=True))
    publish(table(["`val_mse`", *SEVERAL_VARIABLES], rows), "network parts", page)


if __name__ == "__main__":
    main()
