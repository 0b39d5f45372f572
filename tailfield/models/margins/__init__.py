"""Marginal distributions, site by site."""

from tailfield.models.margins.base import Margins

MARGINS: dict[str, type[Margins]] = {}
