"""Checks of the data with Great Expectations, and the Data Docs that show them."""
