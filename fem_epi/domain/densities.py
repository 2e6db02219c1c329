"""Head counts by cell turned into a nodal density that gives each zone's count back, under a ceiling.

A node on a border belongs to the zones on both sides, so plain averaging would move people from a dense
zone into its sparse neighbour. Border nodes therefore start near the sparser density, and the dense zone
makes up the loss on its own nodes. The ceiling stops it from piling people there: the border nodes then
rise, and the neighbour gives up as many on its own nodes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.mesh import Mesh

_ROUNDS = 1000
_SETTLED = 1e-13


@dataclass(frozen=True)
class Zones:
    """A mesh, and the number of the zone that each cell is in."""

    mesh: Mesh
    numbers: Indices

    @cached_property
    def areas(self) -> sparse.csr_array:
        """(zones, nodes): `areas @ density` gives each zone's count."""
        return self.shared(self.mesh.cell_measures)

    @cached_property
    def on_borders(self) -> Mask:
        return np.bincount(self.areas.indices) > 1

    def shared(self, amounts: Floats) -> sparse.csr_array:
        """Each cell's amount shared among its corners. Zeros are stored, so the pattern never changes."""
        corners = self.mesh.cells.shape[1]
        places = (np.repeat(self.numbers, corners), self.mesh.cells.ravel())
        return sparse.coo_array((np.repeat(amounts / corners, corners), places)).tocsr()

    def sums(self, amounts: Floats) -> Floats:
        return np.bincount(self.numbers, amounts).astype(float)

    def to_nodes(self, values: Floats) -> Floats:
        """The mean at each node of a value for each zone."""
        return self.areas.T @ values / self.mesh.node_measures

    def harmonic_mean(self, densities: Floats) -> Floats:
        """Of a density for each entry of `areas`. At a node it stays near the sparsest zone's."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.mesh.node_measures / np.bincount(self.areas.indices, self.areas.data / densities)


def highest_at_nodes(mesh: Mesh, values: Floats) -> Floats:
    """The largest of a value for each cell, over the cells at each node."""
    highest = np.zeros(len(mesh.points))
    np.maximum.at(highest, mesh.cells.ravel(), np.repeat(values, mesh.cells.shape[1]))
    return highest


def ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def free_fit(zones: Zones, counts: Floats, guess: Floats) -> Floats:
    """The density near `guess` that holds the counts, with no ceiling."""
    # A zone whose nodes all touch empty zones must spill over. Fitting would only pile it on a few nodes.
    stranded = zones.areas @ guess <= 1e-200 * counts
    spilled = zones.to_nodes(stranded * ratio(counts, zones.areas.sum(axis=1)))
    density = _scaled(zones, counts * ~stranded, guess, np.inf) + spilled
    return _with_total(zones.mesh, density, math.fsum(counts))


def bounded_fit(zones: Zones, counts: Floats, guess: Floats, ceiling: Floats) -> Floats:
    """The same under a ceiling, which must leave each zone room for its count. The total is exact.

    Where the zones cannot all hold their counts, those that fall short fill their border nodes.
    """
    density = _scaled(zones, counts, np.minimum(guess, ceiling), ceiling, eager=True)
    density = _scaled(zones, counts, density, ceiling)
    short, room = (counts - zones.areas @ density).clip(0), ceiling - density
    missing = math.fsum(counts) - zones.mesh.node_measures @ density
    if missing > _SETTLED * counts.sum():
        density = density + missing / short.sum() * room * zones.to_nodes(ratio(short, zones.areas @ room))
    return _with_total(zones.mesh, density, math.fsum(counts))


def _scaled(
    zones: Zones, counts: Floats, density: Floats, ceiling: Floats | float, eager: bool = False
) -> Floats:
    """Proportional fitting (Richardson-Lucy), which keeps the sign and never exceeds the total.

    It is slow where few nodes are under the ceiling. `eager` asks the whole shortfall of those few.
    """
    for _ in range(_ROUNDS):
        held = zones.areas @ density
        factors = ratio(counts, held)
        if eager:
            movable = zones.areas @ (density * (density < ceiling * (1 - _SETTLED)))
            factors = np.where(factors > 1, 1 + ratio(counts - held, movable), factors).clip(max=2)
        before, density = density, np.minimum(density * zones.to_nodes(factors), ceiling)
        if (np.abs(density - before) <= _SETTLED * before).all():
            break
    return density


def _with_total(mesh: Mesh, density: Floats, total: float) -> Floats:
    """Takes out the rounding that long sums have gathered."""
    return density * (total / (mesh.node_measures @ density)) if density.any() else density
