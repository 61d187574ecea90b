from pipeline.config.models import ALWAYS, EVERY, FAST, default_models  # noqa: F401  # BRIDGE
