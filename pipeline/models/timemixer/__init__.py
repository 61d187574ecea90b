"""TimeMixer: season and trend mixed across scales, and a predictor for each scale."""
