"""A mesh cut along the borders of its districts, so that a picture or a raster can jump there."""

from typing import NamedTuple

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh


class Apart(NamedTuple):
    """The mesh's cells, on vertices that no two districts share.

    Attributes:
        points: (vertices, 3) coordinates.
        cells: (cells, corners) vertex numbers.
        nodes, sites, zones: each vertex's node of the mesh, the site that holds its values, and its district.
    """

    points: Floats
    cells: Indices
    nodes: Indices
    sites: Indices
    zones: Indices


def apart(mesh: Mesh) -> Apart:
    """Cuts a mesh along its borders. `values[cut.sites]` then puts values by site on the vertices."""
    shares = mesh.unmixed.sites
    sites = shares.zones if mesh.mixed else np.arange(len(shares))
    return Apart(mesh.points[shares.nodes], shares.cells, shares.nodes, sites, shares.zones)


def district_of_sites(mesh: Mesh) -> Indices:
    """Returns each site's place in `mesh.regions`: the smallest region that holds it, or -1 for none."""
    regions, found = list(mesh.regions.values()), np.full(len(mesh.sites), -1)
    for index in np.argsort([-mesh.cell_measures[cells].sum() for cells in regions], kind="stable"):
        found[mesh.sites.cells[regions[index]]] = index
    return found


def on_districts(mesh: Mesh, values: Floats) -> Floats:
    """Returns values by site, from values whose last axis runs over `mesh.regions`. Outside these, NaN."""
    index = district_of_sites(mesh)
    return np.where(index >= 0, np.asarray(values, float)[..., index], np.nan)
