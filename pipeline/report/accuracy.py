from pipeline.report.terminal import show_accuracy  # noqa: F401  # BRIDGE
