"""Which models compete when a dataset lists none. The API and the pipeline both ask here."""

from typing import NamedTuple

from pipeline.cores import has_gpu

ENSEMBLE = "ensemble"
FAST = ("naive", "seasonal_naive", "ets", "croston", "lightgbm")
ALWAYS = ("naive", "seasonal_naive", "drift", "ets", "theta", "croston", "lightgbm", "step_mlp", "chronos")
FOR_LONG_TABLES = (
    "ridge",
    "timesmr_patch",
    "timesmr_down",
    "timemixer",
    "timepro",
    "unimixer",
    "mr_transformer",
    "context_mlp",
)
"""The five papers' networks, and two of the project's own choice."""
ON_REQUEST = ("dlinear", "patchtst", "itransformer")
EVERY = (*ALWAYS, *FOR_LONG_TABLES, *ON_REQUEST)

_LONG_ROWS, _LEAST_VARIABLES = 15_000, 5


class DataShape(NamedTuple):
    """What the choice depends on."""

    rows: int
    variables: int
    has_split: bool


def default_models(shape: DataShape, device: str) -> tuple[str, ...]:
    """The networks cost minutes of a CPU each, so there they compete only where they can earn weight: on a long table
    of several variables, and under the papers' kind of `split`."""
    is_long = shape.rows >= _LONG_ROWS and shape.variables >= _LEAST_VARIABLES
    return (*ALWAYS, *FOR_LONG_TABLES) if is_long or shape.has_split or has_gpu(device) else ALWAYS
