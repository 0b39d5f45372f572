"""The table of geometries, by the name under which they are stored."""

from tailfield.models.geometry import Geometry
from tailfield.models.plane import Plane
from tailfield.models.regions import Regions

GEOMETRIES: dict[str, type[Geometry]] = {kind.kind: kind for kind in (Plane, Regions)}
