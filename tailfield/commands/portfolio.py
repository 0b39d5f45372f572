"""The options that say which sites, and in which climate, `risk` and `attribute` speak of."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tailfield.commands.options import option
from tailfield.errors import InputError

if TYPE_CHECKING:
    from tailfield.data.space.sites import Sites


@dataclass(frozen=True)
class Portfolio:
    site: list[str] | None = option("A site to include. May be repeated.", "all", metavar="NAME")
    sites: Path | None = option(
        "A table of the sites to include, with the columns site and weight (1 if absent), and "
        "coordinates for places with no gauge. The total is then the sum of weight × value, and "
        "not the areal mean.",
        "all, as an areal mean",
        metavar="FILE",
    )
    climate: int | None = option(
        "The year whose climate the figures are for, if the fit has a trend.",
        "the record's last",
        metavar="YEAR",
    )
    per_year: float | None = option("Rows of the data in one year.", "from the dates or seasons")
    replicates: int = option(
        "Bootstrap replicates; 0 gives no intervals.", flags="--replicates -B", default=50, min=0
    )
    n: int | None = option(
        "Events to simulate.", "2,000,000 / sites, within 1,000 to 1,000,000", flags="-n"
    )

    def __post_init__(self) -> None:
        if self.site and self.sites:
            raise InputError("Give the sites by --site or by --sites, not both.")

    def asked_of(self, gauges: "Sites") -> dict[str, Any]:
        """Keywords of `Question.about`."""
        from tailfield.data.reading.tables.portfolio import read_portfolio

        found = {"per_year": self.per_year, "n": self.n, "climate": self.climate}
        if self.sites is None:
            return found | {"sites": self.site or None}
        sites, weights = read_portfolio(self.sites, gauges)
        return found | {"sites": sites, "weights": weights}
