"""Bundles of format 1, which hold networks alone. They forecast as they did when they were stored."""
