"""Head counts by named region, on a mesh that is given."""

import math

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, suggestion
from fem_epi.tables.places import Places


def mesh_places(mesh: Mesh) -> Places:
    """The mesh's regions, with the codes and the other places that `fem-epi mesh` noted."""
    if not mesh.regions:
        raise InputError("the mesh has no named regions. Use a mesh that has them.")
    try:
        codes, dropped = (dict(mesh.provenance.get(key, {})) for key in ("codes", "dropped"))
        return Places(
            list(mesh.regions),
            {str(code): str(name) for code, name in codes.items()},
            [str(name) for name in mesh.provenance.get("left_out", ())],
            {str(name): host for name, host in dropped.items() if host in mesh.regions},
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"the mesh's list of districts is damaged ({error}). Make it again.") from error


def spread_counts(mesh: Mesh, counts: dict[str, float], like: Floats | None = None) -> Floats:
    """The density by site that has exactly the given count in each named region.

    It is even within a region, or in proportion to `like`, by site, unless that is zero all over the region.
    Counts of regions that overlap add up where they do.
    """
    sites = mesh.sites
    shape = np.ones(len(sites)) if like is None else np.asarray(like, float)
    if not (np.isfinite(shape).all() and (shape >= 0).all()):
        raise InputError(
            "counts can only be spread in proportion to a field that is finite and not negative."
        )
    density = np.zeros(len(sites))
    for name, count in counts.items():
        own = np.unique(sites.cells[_cells_of(mesh, name, count)])
        weights = shape[own] if shape[own].any() else np.ones(len(own))
        density[own] += count * (weights / (sites.measures[own] @ weights))
    return density


def region_counts(mesh: Mesh, density: Floats) -> dict[str, float]:
    """The integral over each region of a density by site."""
    amounts = mesh.cell_measures * mesh.sites.on_cells(density)
    return {name: float(amounts[cells].sum()) for name, cells in mesh.regions.items()}


def _cells_of(mesh: Mesh, name: str, count: float) -> Indices:
    if name not in mesh.regions or not len(mesh.regions[name]):
        raise InputError(f"the mesh has no region '{name}'. {suggestion(name, mesh.regions)}")
    if not (math.isfinite(count) and count >= 0):
        raise InputError(f"the count of '{name}' is {count}. It must be a finite number, 0 or more.")
    return mesh.regions[name]
