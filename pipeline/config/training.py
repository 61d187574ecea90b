"""How a network is trained. The defaults are the recipe of the `default` preset."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from pipeline.config.base import Settings

Device = Annotated[str, Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")]
CLOSED_FORM_KEYS = ("profile", "reversion", "threads")
"""The only training settings that bear on a network with no gradient descent."""


class Training(Settings):
    """Settings of the trainer, the same keys for every network."""

    epochs: PositiveInt = Field(8, description="The most epochs.")
    steps_per_epoch: PositiveInt | Literal["auto"] | None = Field(
        "auto",
        description="Caps an epoch. `auto` draws 40% of the windows in 50 to 400 steps; null takes all.",
    )
    batch_size: PositiveInt | Literal["auto"] = Field(
        "auto", description="Windows per step; `auto` takes fewer as the variables grow, and more on a GPU."
    )
    learning_rate: PositiveFloat = Field(1e-3, description="The peak rate of AdamW.")
    schedule: Literal["halving", "cosine", "one_cycle", "constant"] = Field(
        "one_cycle", description="`halving` is two epochs at the full rate, then half each epoch."
    )
    warmup: float = Field(0.2, gt=0, lt=1, description="The share of steps before the one-cycle peak.")
    patience: PositiveInt = Field(3, description="Epochs without a better validation error before stopping.")
    loss: Literal["auto", "mse", "mae", "huber", "smape"] = Field(
        "auto", description="`auto` is sMAPE for independent series that are positive, and otherwise Huber."
    )
    huber_delta: PositiveFloat = Field(0.5, description="Where the Huber loss turns from square to linear.")
    spectral: float = Field(
        0.5, ge=0, le=1, description="The loss's share that goes to the errors' spectrum; sMAPE has none."
    )
    weight_decay: NonNegativeFloat = Field(0.0, description="Decoupled weight decay.")
    clip: PositiveFloat | None = Field(None, description="The largest norm of the gradient.")
    averaging: float = Field(
        0.99, ge=0, lt=1, description="Decay of the weights' moving average; 0 for none."
    )
    profile: Literal["auto", "none", "season", "week"] = Field(
        "auto", description="A mean seasonal profile to take out first; `auto` lets validation error decide."
    )
    reversion: float = Field(
        0.5,
        ge=0,
        le=1,
        description="Under a `split`, the share of a fitted pull towards the training mean to apply.",
    )
    calendar_features: Literal["repeating", "telling", "all", "none"] = Field(
        "repeating",
        description="`repeating` keeps the cycles that training sees several times; `telling` only those of "
        "them that the series follow.",
    )
    warm_start: bool = Field(
        False, description="Go on from the model's last weights that have not seen the rows to be scored."
    )
    seed: NonNegativeInt = Field(1, lt=2**31, description="Fixes the initial weights, batches and dropout.")
    seeds: PositiveInt = Field(1, description="How many consecutive seeds to train.")
    device: Device = Field("auto", description="`auto` takes CUDA, then MPS, then the CPU.")
    precision: Literal["auto", "float32", "bfloat16", "float16"] = Field(
        "auto",
        description="`auto` is mixed on a GPU unless the windows are small, and on a CPU with bfloat16 instructions.",
    )
    threads: PositiveInt | None = Field(None, description="CPU threads; by default half of the cores.")
    shards: PositiveInt = Field(1, description="Parts of a batch that a CPU's threads work on side by side.")
    memory_gb: PositiveFloat | Literal["auto"] = Field(
        "auto",
        description="A batch whose activations exceed this is split. `auto` is an eighth of a GPU, and else at most 1.",
    )


class RunSpec(Settings):
    """All that defines one model at one horizon."""

    model: str
    architecture: str
    preset: str
    horizon: PositiveInt
    lookback: PositiveInt | Literal["auto"]
    groups: Literal["sqrt"] | PositiveInt | dict[str, list[str]]
    network: dict[str, Any]
    training: Training

    @classmethod
    def plain(cls, architecture: str, horizon: int) -> "RunSpec":
        """A model that learns nothing, with no settings."""
        settings = {"preset": "default", "lookback": "auto", "groups": "sqrt", "network": {}}
        training = Training(profile="none", reversion=0)
        return cls.model_validate(
            {
                "model": architecture,
                "architecture": architecture,
                "horizon": horizon,
                "training": training,
                **settings,
            }
        )

    @property
    def settings(self) -> dict[str, Any]:
        """The model's own settings. Stored specs call them `network`, whatever the model."""
        return self.network

    @property
    def window(self) -> int:
        """The lookback of a network, once `auto` has been settled."""
        assert isinstance(self.lookback, int)
        return self.lookback

    def by_seed(self) -> list["RunSpec"]:
        """One spec for each seed asked for."""
        first = self.training.seed
        return [
            self.model_copy(update={"training": self.training.model_copy(update={"seed": seed, "seeds": 1})})
            for seed in range(first, first + self.training.seeds)
        ]
