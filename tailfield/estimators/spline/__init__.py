"""Spline deformations that cannot fold (Richards and Wadsworth 2021, §2)."""

from tailfield.estimators.spline.fitting import deform

__all__ = ["deform"]
