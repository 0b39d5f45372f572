"""Fitting r-Pareto processes (Shao, Richards and Huser, §3)."""

from tailfield.estimators.pareto.fit import fit_pareto

__all__ = ["fit_pareto"]
