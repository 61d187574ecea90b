"""Judging forecasts. Everything here takes a function from origins to forecasts, and knows no network."""
