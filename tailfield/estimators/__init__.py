"""Margins, losses, the optimiser, partitions, networks and baselines."""
