"""Settings for what happens after training: promotion, monitoring, tracking and retention."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from pipeline.config.base import Duration, Settings

PromoteMode = Literal["auto", "approve", "staging", "never"]


class Promotion(Settings):
    """When a challenger replaces the model in production."""

    mode: PromoteMode = Field(
        "auto",
        description="What the gate may release: all, only refits of the recipe in production, or nothing.",
    )
    min_improvement: float = Field(
        0.01, ge=0, lt=1, description="The least relative gain in MSE that counts."
    )
    significance: float = Field(0.05, gt=0, lt=1, description="The level of the one-sided paired test.")
    max_age: Duration | None = Field("30d", description="Past this age, a challenger need only be no worse.")
    windows: PositiveInt = Field(5000, description="The most test windows compared, the latest first.")
    keep: PositiveInt = Field(10, description="How many of the newest versions pruning leaves.")


class Monitoring(Settings):
    """When a production model or its data raises an alert."""

    forecasts: PositiveInt = Field(14, description="How many of the latest scored forecasts are pooled.")
    coverage_shortfall: float = Field(
        0.2, gt=0, le=1, description="How far coverage may fall below its level."
    )
    max_error_ratio: PositiveFloat = Field(3.0, description="The largest live MSE, relative to validation.")
    max_drift: PositiveFloat = Field(5.0, description="The largest shift of level, in usual shifts.")
    stale_after: Duration | None = Field(
        "3d", description="How long the data may go without a new row, beyond one step of its own."
    )


class Tracking(Settings):
    """How runs are mirrored to Weights & Biases."""

    mode: Literal["auto", "online", "offline", "disabled"] = Field(
        "auto", description="`auto` follows WANDB_MODE, or else is online only for a user who has logged in."
    )
    project: str = Field("nightcast", description="The W&B project.")
    entity: str | None = Field(None, description="The W&B team or user.")
    registry: str | None = Field("model", description="The W&B registry that versions are linked to.")
    timeout: PositiveFloat = Field(
        15.0, description="Seconds to wait for W&B's first answer. Uploads get four times as long."
    )


class Retention(Settings):
    """What `nightcast clean` leaves. With this key in params.yaml, every run cleans too."""

    keep: Duration = Field(
        "14d", description="How long W&B runs, logs, checkpoints and unused downloads stay."
    )
    forecasts: PositiveInt = Field(
        60,
        description="How many of the latest issued forecasts stay at each horizon. Older ones are thinned.",
    )
