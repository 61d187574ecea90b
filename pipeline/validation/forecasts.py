from pipeline.validation.forecast_check import check_forecast  # noqa: F401  # BRIDGE
