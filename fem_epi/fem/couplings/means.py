"""Means over the domain or over regions, and meetings between regions. All have low rank."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.fem.communicator import Communicator
from fem_epi.fem.couplings.gathering import Gathering, Layout


class Patches:
    """The `regions`, and last the cells in none of them."""

    def __init__(
        self, mesh: Mesh, regions: Sequence[str], order: Indices | slice, comm: Communicator
    ) -> None:
        owner, corners = np.full(len(mesh.cells), len(regions)), mesh.dimension + 1
        for index, name in enumerate(regions):
            owner[mesh.regions[name]] = index
        entries = np.repeat(mesh.cell_measures / corners, corners)
        places = mesh.sites.cells.ravel(), np.repeat(owner, corners)
        weights = sparse.csr_array((entries, places), (len(mesh.sites), len(regions) + 1))[order]
        self._weights, self._comm = weights.T.tocsr(), comm
        self._shares = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
        self.measures = self.integrals(np.ones(weights.shape[0]))

    def integrals(self, field: Floats) -> Floats:
        return self._comm.total(self._weights @ field)

    def spread(self, values: Floats) -> Floats:
        return self._shares @ values


class Mean(Gathering):
    def __init__(self, patches: Patches) -> None:
        self.patches = patches

    def __call__(self, field: Floats) -> Floats:
        return self.patches.spread(_ratio(self.patches.integrals(field), self.patches.measures))


class BetweenDistricts(Gathering):
    """A coupling over distance among well-mixed districts: the mean over each, of its map on the mesh."""

    def __init__(self, on_mesh: Gathering, mesh: Mesh, layout: Layout) -> None:
        shares, self._on_mesh, self._mass = mesh.unmixed.sites, on_mesh, layout.mass
        self._homes = np.argsort(np.arange(len(layout.mass))[layout.order])[shares.zones]
        self._measures = shares.measures
        if np.ndim(on_mesh.gain):
            self.gain = self._means(np.asarray(on_mesh.gain))

    def __call__(self, field: Floats) -> Floats:
        return self._means(self._on_mesh(field[self._homes]))

    def value(self, inputs: Sequence[Floats]) -> Floats:
        return self._means(self._on_mesh.value([inputs[0][self._homes]]))

    def _means(self, values: Floats) -> Floats:
        return np.bincount(self._homes, self._measures * values) / self._mass


class Commuting(Gathering):
    """The share of `of` among all who are present in each region, averaged over where people go."""

    def __init__(self, patches: Patches, trips: sparse.csr_array) -> None:
        self.patches, self.trips, self._arrivals = patches, trips, trips.T.tocsr()

    def value(self, inputs: Sequence[Floats]) -> Floats:
        return self.patches.spread(self.trips @ _ratio(*map(self.present, inputs)))

    def slopes(self, inputs: Sequence[Floats]) -> Sequence[Gathering]:
        of, among = map(self.present, inputs)
        by_of = _ratio(np.ones_like(among), among)
        return _Visits(self, by_of), _Visits(self, -(of * by_of) * by_of)

    def present(self, field: Floats) -> Floats:
        return self._arrivals @ self.patches.integrals(field)


class _Visits(Gathering):
    """Sums a field over those present in each region, and brings that home times the region's factor."""

    def __init__(self, commuting: Commuting, factors: Floats) -> None:
        self.patches, self.trips, self.factors = commuting.patches, commuting.trips, factors
        self._present = commuting.present

    def __call__(self, field: Floats) -> Floats:
        return self.patches.spread(self.trips @ (self.factors * self._present(field)))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where there is no one."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)
