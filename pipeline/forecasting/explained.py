from pipeline.forecasting.explanation import ADJUSTMENT, BASELINE  # noqa: F401  # BRIDGE
