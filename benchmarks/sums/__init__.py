"""Sums, hierarchies and launches: what docs/planning.md says of them."""
