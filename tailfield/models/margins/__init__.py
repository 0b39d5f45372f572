"""Marginal distributions, site by site."""

from tailfield.models.margins.base import Margins
from tailfield.models.margins.gev import GEVMargins
from tailfield.models.margins.gpd import GPDMargins
from tailfield.models.margins.rank import RankMargins

MARGINS: dict[str, type[Margins]] = {
    margins.kind: margins for margins in (GPDMargins, GEVMargins, RankMargins)
}
