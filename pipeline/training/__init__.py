"""Turning settings and prepared data into trained networks."""
