"""Sums, hierarchies and launches: their errors, their bands and their cost."""
