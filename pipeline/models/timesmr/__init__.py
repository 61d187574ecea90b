"""TimesMR: multi-scale MLPs over time, and a grouped bidirectional RNN over variables."""
