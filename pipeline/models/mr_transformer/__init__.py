"""MR-Transformer: attention over the whole window and within learned segments of it."""
