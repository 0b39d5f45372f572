"""Spline deformations that cannot fold (Richards and Wadsworth 2021, §2)."""
