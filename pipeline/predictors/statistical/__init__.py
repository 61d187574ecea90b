"""Statistical models, which work from each series' own history."""
