"""Processes, variograms, warps and risk functionals: mathematics only."""
