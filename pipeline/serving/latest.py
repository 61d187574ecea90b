from pipeline.serving.production import latest_rows as latest_table  # noqa: F401  # BRIDGE
