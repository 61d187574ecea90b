"""Scoring models at rolling origins, and choosing a recipe from their scores."""
