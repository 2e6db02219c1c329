"""A head count as a density on a region's mesh, and the borders that must be finer for it to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from fem_epi.arrays import Floats, Mask
from fem_epi.domain.counts import CEILING, DENSITY_BOUND, NOTABLE_MISFIT, THINNEST, missing, thinned
from fem_epi.domain.densities import Zones, bounded_fit, highest_at_nodes, ratio
from fem_epi.domain.regions.borders import Borders, grade, subdivide
from fem_epi.domain.regions.options import option
from fem_epi.tables.spelling import shortlist

_EXACT = 1e-6  # a district that misses its count by more has its borders refined
_LEAST_HEADROOM = 1.03  # of the ceiling over a district's own density, to make up for its border nodes
_MARKED = 0.2  # of the largest error on a district's border nodes: those with more are refined
_MOST_NAMED = 30


@dataclass(frozen=True)
class Population:
    """A nodal density, with what it was fitted to.

    Attributes:
        counts: by district.
        local: what each district's sources give at each of its nodes, in the order of `zones.areas`.
        crowding: by district, its count over what its cells hold at the density of their sources.
        peaks: at each node, the densest source that touches its cells.
    """

    zones: Zones
    density: Floats
    counts: Floats
    local: Floats
    crowding: Floats
    peaks: Floats

    @property
    def held(self) -> Floats:
        return self.zones.areas @ self.density

    @property
    def thin(self) -> Mask:
        return thinned(self.zones, self.density, np.minimum(self.zones.harmonic_mean(self.local), self.peaks))

    def coarse_nodes(self) -> Mask:
        """The border nodes that do most to keep a district from holding its people as its sources do."""
        zone, node = self.zones.areas.tocoo().coords
        troubled = missing(self.held, self.counts, _EXACT) | self.thin
        errors = self.zones.areas.data * np.abs(self.density[node] - self.local)
        errors *= troubled[zone] & self.zones.on_borders[node]
        largest = np.zeros(len(self.counts))
        np.maximum.at(largest, zone, errors)
        return np.bincount(node, errors > _MARKED * largest[zone]) > 0

    def warnings(self, field: str, names: list[str]) -> list[str]:
        held, smaller = self.held, f"A smaller {option('size')} helps."
        too_dense = self.zones.areas @ (self.density > DENSITY_BOUND * self.peaks) > 0
        faults = {
            f"are too small or thin to keep their people apart, and miss by over {NOTABLE_MISFIT:.0%}": [
                f"{names[n]} holds {held[n]:,.6g} for {self.counts[n]:,.6g}"
                for n in np.flatnonzero(missing(held, self.counts))
            ],
            f"have over {1 - THINNEST:.0%} of their people moved to a denser neighbour's border": [
                names[n] for n in np.flatnonzero(self.thin)
            ],
            "are denser than their sources, as they hold the people of land that was dropped or overlapped": [
                f"{names[n]} ({self.crowding[n]:.3g} times)"
                for n in np.flatnonzero(too_dense & (self.crowding * _LEAST_HEADROOM > DENSITY_BOUND))
            ],
        }
        return [
            f"'{field}': {len(listed)} district(s) {fault}: {shortlist(listed, _MOST_NAMED)}. "
            f"The total is right. {smaller}"
            for fault, listed in faults.items()
            if listed
        ]


def populate(zones: Zones, amounts: Floats, peaks: Floats) -> Population:
    """`amounts` is the count in each cell, and `peaks` the density of the densest source that touches it.

    The ceiling rises above the bound only in a district that has no room for its people under it.
    """
    mesh, counts = zones.mesh, zones.sums(amounts)
    crowding = ratio(counts, zones.sums(peaks * mesh.cell_measures))
    least = crowding * _LEAST_HEADROOM
    headroom = np.where(least > DENSITY_BOUND, crowding * CEILING, least.clip(CEILING))
    local = zones.shared(amounts).data / zones.areas.data
    ceiling = highest_at_nodes(mesh, peaks * headroom[zones.numbers])
    density = bounded_fit(zones, counts, zones.harmonic_mean(local), ceiling)
    return Population(zones, density, counts, local, crowding, highest_at_nodes(mesh, peaks))


def refined(exact: Borders, zones: Zones, populations: Sequence[Population]) -> Borders | None:
    """The borders with half the size near the nodes that are too coarse, or None if none is."""
    marked = np.any([population.coarse_nodes() for population in populations], axis=0)
    if not marked.any():
        return None
    exact = grade(subdivide(exact))
    tree = KDTree(zones.mesh.points[zones.on_borders, :2])
    nearest = tree.query(exact.points[exact.edges].mean(axis=1))[1]
    halved = marked[zones.on_borders][nearest] & ~exact.coastal
    return replace(exact, sizes=np.where(halved, exact.sizes / 2, exact.sizes))
