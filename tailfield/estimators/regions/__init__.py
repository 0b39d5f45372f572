"""Regions of dependence, by fused penalties and merging (Shao, Hazra, Richards and Huser 2025)."""

from tailfield.estimators.regions.fitting import fit_regions

__all__ = ["fit_regions"]
