"""Weights & Biases as a mirror of the local results. Nothing else imports wandb."""
