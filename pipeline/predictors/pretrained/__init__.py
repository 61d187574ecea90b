"""The pretrained model: its weights, what it may cost, and its forecasts."""
