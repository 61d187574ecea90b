"""The networks, and the modules that plug into others."""

from pkgutil import resolve_name

from pipeline.config.models import MODELS
from pipeline.models.base import ClosedForm, ModelConfig, Network, Shape
from pipeline.models.baselines import Naive, Ridge, SeasonalNaive
from pipeline.models.dlinear import DLinear
from pipeline.models.itransformer import ITransformer
from pipeline.models.mr_transformer.network import MRTransformer
from pipeline.models.patchtst import PatchTST
from pipeline.models.timemixer.network import TimeMixer
from pipeline.models.timepro.network import TimePro
from pipeline.models.timesmr.correlation import GroupedRNN
from pipeline.models.timesmr.multiscale import MultiDownsamplingMLP, MultiPatchMLP
from pipeline.models.timesmr.network import TimesMRDown, TimesMRPatch
from pipeline.models.unimixer import UniMixer

NETWORKS: dict[str, type[Network]] = {
    name: resolve_name(model.network) for name, model in MODELS.items() if model.network
}

__all__ = [
    "NETWORKS",
    "ClosedForm",
    "DLinear",
    "GroupedRNN",
    "ITransformer",
    "MRTransformer",
    "ModelConfig",
    "MultiDownsamplingMLP",
    "MultiPatchMLP",
    "Naive",
    "Network",
    "PatchTST",
    "Ridge",
    "SeasonalNaive",
    "Shape",
    "TimeMixer",
    "TimePro",
    "TimesMRDown",
    "TimesMRPatch",
    "UniMixer",
]
