"""Integrals and extremes of values by site: the only way observers look across the domain."""

from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh


class Integrals:
    """Values have one row for each site. A well-mixed model is one site of measure 1.

    With `sites`, only the first so many are counted.
    """

    def __init__(self, mesh: Mesh | None, sites: int | None = None) -> None:
        self._weights = np.ones(1) if mesh is None else mesh.sites.measures[:sites]
        self.measure = float(self._weights.sum())
        self.regions = [] if mesh is None else list(mesh.regions)
        self._region_weights = region_weights(mesh)[:, :sites] if mesh is not None and self.regions else None

    def integrate(self, values: Floats) -> Any:
        return self._weights @ values

    def by_region(self, values: Floats) -> Floats:
        """A row for each of `regions`."""
        if self._region_weights is None:
            return np.zeros((0, *values.shape[1:]))
        return self._region_weights @ values

    def maximum(self, values: Floats) -> Any:
        return np.ascontiguousarray(values.T).max(axis=-1)  # many times faster than max(axis=0)

    def minimum(self, values: Floats) -> Any:
        return np.ascontiguousarray(values.T).min(axis=-1)


def region_weights(mesh: Mesh) -> sparse.csr_array:
    """(regions, sites): integrates values by site over each region's cells."""
    corners = mesh.dimension + 1
    cells = np.concatenate(list(mesh.regions.values()))
    region = np.repeat(np.arange(len(mesh.regions)), [corners * len(part) for part in mesh.regions.values()])
    shares = np.repeat(mesh.cell_measures[cells] / corners, corners)
    return sparse.csr_array(
        (shares, (region, mesh.sites.cells[cells].ravel())), (len(mesh.regions), len(mesh.sites))
    )
