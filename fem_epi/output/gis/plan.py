"""Where a run's mesh lies on the Earth."""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.projection import parse_crs
from fem_epi.errors import InputError, located

_KILOMETRES = "+units=km"


@dataclass(frozen=True)
class Plan:
    """The nodes' x and y in the system `crs`, which is WKT. They are the mesh's times `scale`."""

    mesh: Mesh
    crs: str
    scale: float

    @property
    def points(self) -> Floats:
        return self.scale * self.mesh.points[:, :2]


def plan_of(mesh: Mesh | None, crs: str | None) -> Plan:
    """A mesh's own kilometres become metres, which GIS programs expect."""
    if mesh is None or mesh.dimension != 2 or np.ptp(mesh.points[:, 2]):
        raise InputError(
            "only a run on a flat map can be exported to GIS programs. Use its CSV tables, or ParaView."
        )
    if mesh.crs is None and crs is None:
        raise InputError(
            "this run's mesh does not say where on the Earth it lies. Name the system of its x and y, as in "
            "--crs EPSG:32632, or mesh the region with `fem-epi mesh`."
        )
    if mesh.crs is None:
        with located("--crs"):
            return Plan(mesh, parse_crs(str(crs)).to_wkt(), 1.0)
    if crs is not None:
        raise InputError(
            "--crs: is for a mesh with no coordinate system, and this one has its own. Leave it out."
        )
    scale = 1000.0 if _KILOMETRES in mesh.crs else 1.0
    return Plan(mesh, parse_crs(mesh.crs.replace(_KILOMETRES, "+units=m")).to_wkt(), scale)
