"""Fitting bundles, forecasting from them, and watching the forecasts."""
