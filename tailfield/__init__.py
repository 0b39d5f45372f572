"""Spatial extremes whose dependence changes across the map."""

__version__ = "0.1.0"
