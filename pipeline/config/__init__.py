"""Typed settings: params.yaml in, one resolved spec per dataset and model out."""
