"""Where a run's mesh lies on the Earth."""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.projection import LONGITUDE_LATITUDE, parse_crs, transformer
from fem_epi.errors import InputError, located

_KILOMETRES = "+units=km"
_BEYOND_USE = 6  # degrees, a UTM zone, by which maps do overstep the area that their system is meant for


@dataclass(frozen=True)
class Plan:
    """A flat mesh whose coordinates, times `scale`, are x and y in the system `crs`, which is WKT."""

    mesh: Mesh
    crs: str
    scale: float
    warnings: tuple[str, ...] = ()

    @property
    def points(self) -> Floats:
        return self.scale * self.mesh.points[:, :2]


def plan_of(mesh: Mesh | None, crs: str | None) -> Plan:
    """Places a mesh by its own system, in the metres that GIS programs expect, or else by `crs`."""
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
            return Plan(mesh, parse_crs(str(crs)).to_wkt(), 1.0, _misplacement(mesh, str(crs)))
    if crs is not None:
        raise InputError(
            "--crs: is for a mesh with no coordinate system, and this one has its own. Leave it out."
        )
    scale = 1000.0 if _KILOMETRES in mesh.crs else 1.0
    return Plan(mesh, parse_crs(mesh.crs.replace(_KILOMETRES, "+units=m")).to_wkt(), scale)


def _misplacement(mesh: Mesh, crs: str) -> tuple[str, ...]:
    """Refuses a system in which the mesh is not on the Earth, and warns of one in which it is far astray."""
    system, points = parse_crs(crs), mesh.points[:, :2]
    if not (system.is_projected or system.is_geographic):
        raise InputError(f"'{system.name}' is no system of x and y on a map. Give one such as EPSG:32632.")
    with transformer(crs, LONGITUDE_LATITUDE) as forward, np.errstate(invalid="ignore"):
        longitudes, latitudes = forward.transform(*points.T)
        back = np.column_stack(forward.transform(longitudes, latitudes, direction="INVERSE"))
        # Some projections wrap what is off their map onto it, and the way back then ends elsewhere.
        returns = (
            system.is_geographic or np.abs(back - points).max() < 1000 + 0.01 * np.ptp(points, axis=0).max()
        )
    (left, bottom), (right, top) = points.min(axis=0), points.max(axis=0)
    spans = f"the mesh has x from {left:.7g} to {right:.7g} and y from {bottom:.7g} to {top:.7g}"
    mend = f"Name the system that these are in; this one counts in {system.axis_info[0].unit_name}s."
    on_earth = returns and np.abs(latitudes).max() <= 90 + 1e-9 and np.abs(longitudes).max() <= 360
    if not on_earth or (system.is_geographic and right - left > 360):
        raise InputError(f"{spans}, which is off the Earth in '{system.name}'. {mend}")
    if (use := system.area_of_use) is None:
        return ()
    width = (use.east - use.west) % 360 or 360
    within = (longitudes - use.west + _BEYOND_USE) % 360 <= width + 2 * _BEYOND_USE
    within &= (use.south - _BEYOND_USE <= latitudes) & (latitudes <= use.north + _BEYOND_USE)
    place = f"longitude {longitudes[0]:.1f}, latitude {latitudes[0]:.1f}"
    return (
        ()
        if within.any()
        else (f"--crs: {spans}, which is at {place}, far from where '{system.name}' is used. {mend}",)
    )
