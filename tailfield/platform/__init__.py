"""Workflows, tracking, reports, studies and serving."""
