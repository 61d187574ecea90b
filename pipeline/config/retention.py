"""How much of its past a project keeps."""

from pydantic import Field, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.durations import Duration


class Retention(Settings):
    """What `nightcast clean` leaves. With this key in params.yaml, every run cleans too."""

    keep: Duration = Field(
        "14d", description="How long W&B runs, logs, checkpoints and unused downloads stay."
    )
    forecasts: PositiveInt = Field(
        60,
        description="How many of the latest issued forecasts stay at each horizon. Older ones are thinned.",
    )
