"""The table of built-in models, and which of them compete when a dataset lists none.

Classes are named, not imported: a forecast that needs neither torch nor LightGBM loads neither.
"""

from typing import Literal, NamedTuple

from pipeline.cores import has_gpu

ENSEMBLE = "ensemble"
MOST_FOR_LEADERS = 32
"""Up to this many variables, the step models look for leaders across series."""
_LEAST_NEIGHBOUR_GAIN = 0.03
Competes = Literal["always", "on evidence", "on request"]


class Model(NamedTuple):
    """What is known of an architecture without importing it."""

    predictor: str | None = None
    """Its subclass of `Predictor`."""
    network: str | None = None
    """Its subclass of `Network`. A baseline that is given a `profile` or a `reversion` to learn runs as this."""
    competes: Competes = "always"
    is_fast: bool = False
    """Whether it competes under `preset: fast`."""
    is_baseline: bool = False
    is_pretrained: bool = False
    fits_with: Literal["lightgbm", "gradient descent"] | None = None
    """What its fit imports, which a runner may load ahead."""
    reads_groups: bool = False
    """Whether the dataset's `groups` bear on it."""


def _network(path: str, competes: Competes = "on evidence", reads_groups: bool = False) -> Model:
    return Model(network=path, competes=competes, fits_with="gradient descent", reads_groups=reads_groups)


MODELS = {
    "naive": Model(
        "pipeline.predictors.statistical.local:LastValue",
        network="pipeline.models.baselines:Naive",
        is_fast=True,
        is_baseline=True,
    ),
    "seasonal_naive": Model(
        "pipeline.predictors.statistical.local:LastSeason",
        network="pipeline.models.baselines:SeasonalNaive",
        is_fast=True,
        is_baseline=True,
    ),
    "drift": Model("pipeline.predictors.statistical.local:Drift"),
    "ets": Model("pipeline.predictors.statistical.smoothing:ETS", is_fast=True),
    "theta": Model("pipeline.predictors.statistical.smoothing:Theta"),
    "regression": Model("pipeline.predictors.statistical.regression:Regression", is_fast=True),
    "croston": Model("pipeline.predictors.statistical.local:Croston", is_fast=True),
    "lightgbm": Model("pipeline.predictors.steps.trees:Trees", is_fast=True, fits_with="lightgbm"),
    "step_mlp": Model("pipeline.predictors.steps.mlp:StepNetwork", fits_with="gradient descent"),
    "chronos": Model("pipeline.predictors.pretrained.chronos:Chronos", is_pretrained=True),
    "ridge": Model(network="pipeline.models.baselines:Ridge", competes="on evidence"),
    "timesmr_patch": _network("pipeline.models.timesmr.network:TimesMRPatch", reads_groups=True),
    "timesmr_down": _network("pipeline.models.timesmr.network:TimesMRDown", reads_groups=True),
    "timemixer": _network("pipeline.models.timemixer.network:TimeMixer"),
    "timepro": _network("pipeline.models.timepro.network:TimePro"),
    "unimixer": _network("pipeline.models.unimixer:UniMixer"),
    "mr_transformer": _network("pipeline.models.mr_transformer.network:MRTransformer"),
    "context_mlp": _network("pipeline.models.context_mlp:ContextMLP"),
    "dlinear": _network("pipeline.models.dlinear:DLinear", "on request"),
    "patchtst": _network("pipeline.models.patchtst:PatchTST", "on request"),
    "itransformer": _network("pipeline.models.itransformer:ITransformer", "on request"),
}

EVERY = tuple(MODELS)
ALWAYS = tuple(name for name, model in MODELS.items() if model.competes == "always")
ON_EVIDENCE = tuple(name for name, model in MODELS.items() if model.competes == "on evidence")
ON_A_CPU = ("unimixer", "timesmr_down")
"""Of those, the two that mix many variables at the least cost."""
FAST = tuple(name for name, model in MODELS.items() if model.is_fast)
BASELINES = tuple(name for name, model in MODELS.items() if model.is_baseline)
PAPERS = {
    "timesmr_patch": "TimesMR",
    "timesmr_down": "TimesMR",
    "timemixer": "TimeMixer",
    "timepro": "TimePro",
    "unimixer": "UniMixer",
    "mr_transformer": "MR-Transformer",
}
"""The networks of the five papers that nightcast reproduces, each with its paper's name for it."""


def facts_of(architecture: str) -> Model:
    """Of a user's class, nothing is known until it is imported."""
    return MODELS.get(architecture, Model(competes="on request"))


class DataShape(NamedTuple):
    """What the choice of models depends on."""

    variables: int
    neighbour_gain: float
    """The share of a series' squared error that a ridge regression saves by reading the other series."""
    has_split: bool


def default_models(shape: DataShape, device: str) -> tuple[str, ...]:
    """The networks compete where they can win: where series tell of one another, and under the papers' kind of `split`.

    Each costs a CPU about a minute. So there only two do, and only among more series than the trees look across.
    """
    neighbours_tell = shape.neighbour_gain >= _LEAST_NEIGHBOUR_GAIN
    if shape.has_split or (neighbours_tell and has_gpu(device)):
        return (*ALWAYS, *ON_EVIDENCE)
    if neighbours_tell and shape.variables > MOST_FOR_LEADERS:
        return (*ALWAYS, *ON_A_CPU)
    return ALWAYS
