"""Issued forecasts, their accuracy, and the status of a project."""
