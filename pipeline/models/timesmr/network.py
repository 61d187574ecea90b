"""TimesMR: Unlocking the Potential of MLP and RNNs for Multivariate Time Series Forecasting."""

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from pipeline.models.base import Network, Shape
from pipeline.models.layers.dropout import Rate
from pipeline.models.layers.normalization import NormalizedConfig, WindowNorm
from pipeline.models.layers.products import Linear
from pipeline.models.layers.tokens import append_calendar
from pipeline.models.timesmr.correlation import GroupedRNN, Mixer, label_groups, resolve_groups
from pipeline.models.timesmr.multiscale import SIZES, BothMLPs, Form, MultiDownsamplingMLP, MultiPatchMLP
from pipeline.models.timesmr.recurrent import Cell


class TimesMRConfig(NormalizedConfig):
    """Settings of both TimesMR variants. The grouping belongs to the dataset, and comes in `Shape`."""

    width: PositiveInt = Field(128, description="Width of a variable's token and of the whole-window MLPs.")
    multiscale: bool = Field(True, description="Use the multi-scale MLP module.")
    sizes: tuple[PositiveInt, ...] = Field(
        SIZES, min_length=1, description="Patch or pooling sizes; those above the lookback are left out."
    )
    form: Form = Field(
        "published",
        description="The multi-scale MLP that gave the published errors, or that of the paper's equations.",
    )
    correlation: bool = Field(True, description="Use the variable correlation module.")
    layers: PositiveInt = Field(1, description="Variable correlation layers.")
    grouped: bool = Field(
        True, description="Mix within groups and then between them, or all variables at once."
    )
    mixer: Mixer = Field("rnn", description="What passes information among the variables.")
    cell: Cell = Field("gru", description="The recurrent cell.")
    calendar: bool = Field(True, description="Read the calendar features as extra variables.")
    dropout: Rate = Field(0.3, description="Dropout in the MLPs and after each RNN.")

    def check(self, lookback: int, horizon: int) -> None:
        if self.multiscale and min(self.sizes) > lookback:
            raise ValueError(f"all sizes are longer than the lookback. Include one of {lookback} or less.")


class TimesMRPatchConfig(TimesMRConfig):
    """Settings of TimesMR with the multi-patch MLP."""

    patch_width: PositiveInt = Field(32, description="Hidden width of the intra- and inter-patch MLPs.")
    downsampling: bool = Field(False, description="Use the multi-downsampling MLP as well.")


class TimesMR(Network):
    """Embeds each variable's window through a multi-scale MLP, then mixes the variables by grouped RNNs."""

    mixes_variables = True
    labels: Tensor

    def __init__(self, config: TimesMRConfig, shape: Shape, multiscale: nn.Module) -> None:
        super().__init__(config, shape)
        self.features = shape.calendar if config.calendar and config.correlation else 0
        tokens = shape.variables + self.features
        groups = resolve_groups(shape.variables, shape.groups, self.features)
        if not config.grouped:
            groups = [list(range(tokens))]
        self.register_buffer("labels", label_groups(groups)[: shape.variables], persistent=False)
        self.normalize = WindowNorm(config.normalize)
        self.multiscale = multiscale if config.multiscale else nn.Identity()
        self.embed = Linear(shape.lookback, config.width)
        self.correlate = nn.Sequential()
        for _ in range(config.layers if config.correlation else 0):
            self.correlate.append(
                GroupedRNN(
                    tokens,
                    config.width,
                    groups,
                    config.cell,
                    config.dropout,
                    mixer=config.mixer,
                    between_groups=config.grouped,
                )
            )
        self.head = Linear(config.width, shape.horizon)

    def forward(self, past: Tensor, calendar: Tensor) -> Tensor:
        series, restore = self.normalize(past.mT)
        if self.features:
            series = append_calendar(series, calendar)
        tokens = self.correlate(self.embed(self.multiscale(series)))
        return restore(self.head(tokens[:, : self.shape.variables].contiguous())).mT

    def explain(self, past: Tensor, calendar: Tensor) -> dict[str, Tensor]:
        """`groups` (C,): the group of each variable."""
        return {"groups": self.labels}


class TimesMRPatch(TimesMR):
    """TimesMR with the multi-patch MLP."""

    Config = TimesMRPatchConfig

    def __init__(self, config: TimesMRPatchConfig, shape: Shape) -> None:
        patch = MultiPatchMLP(
            shape.lookback, config.width, config.sizes, config.dropout, config.patch_width, config.form
        )
        multiscale = BothMLPs(patch, _downsampling(config, shape)) if config.downsampling else patch
        super().__init__(config, shape, multiscale)


class TimesMRDown(TimesMR):
    """TimesMR with the multi-downsampling MLP."""

    Config = TimesMRConfig

    def __init__(self, config: TimesMRConfig, shape: Shape) -> None:
        super().__init__(config, shape, _downsampling(config, shape))


def _downsampling(config: TimesMRConfig, shape: Shape) -> MultiDownsamplingMLP:
    return MultiDownsamplingMLP(shape.lookback, config.width, config.sizes, config.dropout, config.form)
