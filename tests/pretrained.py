"""Checkpoints for the tests."""

import pytest


def tiny_checkpoint(folder, seed=0):
    """Chronos-2's architecture with a few thousand random weights."""
    import torch
    from chronos.chronos2 import Chronos2Model
    from chronos.chronos2.config import Chronos2CoreConfig

    forecasting = {
        "context_length": 2048,
        "input_patch_size": 16,
        "input_patch_stride": 16,
        "output_patch_size": 16,
        "max_output_patches": 8,
        "quantiles": [0.01, *(level / 10 for level in range(1, 10)), 0.99],
        "use_arcsinh": True,
        "use_reg_token": True,
    }
    config = Chronos2CoreConfig(d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, initializer_factor=0.2)
    config.chronos_config, config.chronos_pipeline_class = forecasting, "Chronos2Pipeline"
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        Chronos2Model(config).save_pretrained(folder)
    return folder


def use_real_checkpoint(monkeypatch):
    """Skips the test if Chronos-2 is neither in the cache nor to be had from the hub."""
    from pipeline.predictors.pretrained import checkpoints

    monkeypatch.delenv(checkpoints.FOLDER_VARIABLE)
    try:
        checkpoints.find(checkpoints.DEFAULT, None)
    except checkpoints.NoWeights as error:
        pytest.skip(str(error))
