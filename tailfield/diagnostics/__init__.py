"""Scores, checks and risk measures."""
