"""Regions of dependence, by fused penalties and merging (Shao, Hazra, Richards and Huser 2025)."""
