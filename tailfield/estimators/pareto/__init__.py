"""Fitting r-Pareto processes (Shao, Richards and Huser, §3)."""
