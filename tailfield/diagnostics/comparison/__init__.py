"""Choosing among models: a series on held-out years, and other rows on held-out sites."""
