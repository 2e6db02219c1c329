"""Head counts turned into nodal densities that give the same counts back.

A node on a border belongs to the districts on both sides, so plain averaging would move people from a
dense district into its sparse neighbour. The densities here are fitted so that it does not.
"""

import math

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, suggestion

_ROUNDS = 1000
_SETTLED = 1e-13
_NOTABLE_MISFIT = 0.02


def spread_counts(mesh: Mesh, counts: dict[str, float], like: Floats | None = None) -> Floats:
    """A non-negative nodal density with the given count in each named region, and none elsewhere.

    It is even within a region, or in proportion to the nodal field `like` unless that is zero all over
    the region. The total is exact. Counts of regions that overlap add up where they do.
    """
    shape = np.ones(len(mesh.points)) if like is None else np.asarray(like, float)
    if not (np.isfinite(shape).all() and (shape >= 0).all()):
        raise InputError(
            "counts can only be spread in proportion to a field that is finite and not negative."
        )
    weights = mesh.cell_measures * shape[mesh.cells].mean(axis=1)
    amounts, zones = np.zeros(len(mesh.cells)), np.zeros(len(mesh.cells), np.int64)
    for name, count in counts.items():
        cells = _cells_of(mesh, name, count)
        shares = weights[cells] if weights[cells].any() else mesh.cell_measures[cells]
        amounts[cells] += count * (shares / shares.sum())
        zones[cells] = zones.max() + 1 + np.unique(zones[cells], return_inverse=True)[1]
    areas = _by_zone_and_node(mesh, zones, mesh.cell_measures)
    targets = np.bincount(zones, amounts).astype(float)
    zone, node = areas.tocoo().coords
    local = _ratio(targets, areas @ shape)[zone] * shape[node]
    even = _ratio(targets, areas.sum(axis=1))[zone]
    guess = _harmonic_mean(areas, np.where((areas @ shape)[zone] > 0, local, even))
    return _with_total(mesh, _fit(areas, targets, guess), math.fsum(counts.values()))


def fit_density(mesh: Mesh, amounts: Floats, zones: Indices) -> Floats:
    """A nodal density that follows a count per cell, and keeps the sum over each zone of cells."""
    areas = _by_zone_and_node(mesh, zones, mesh.cell_measures)
    local = _by_zone_and_node(mesh, zones, amounts).data / areas.data
    density = _fit(areas, np.bincount(zones, amounts).astype(float), _harmonic_mean(areas, local))
    return _with_total(mesh, density, math.fsum(amounts))


def region_counts(mesh: Mesh, density: Floats) -> dict[str, float]:
    """The integral of a nodal density over each region."""
    amounts = mesh.cell_measures * density[mesh.cells].mean(axis=1)
    return {name: float(amounts[cells].sum()) for name, cells in mesh.regions.items()}


def misfit_warnings(mesh: Mesh, density: Floats, counts: dict[str, float]) -> list[str]:
    """A warning if some region has too few cells for `density` to hold its count."""
    held = region_counts(mesh, density)
    floor = 1e-9 * sum(counts.values())
    off = [name for name in counts if abs(held[name] - counts[name]) > _NOTABLE_MISFIT * counts[name] + floor]
    off.sort(key=lambda name: -abs(held[name] - counts[name]))
    if not off:
        return []
    worst = "; ".join(f"{name} holds {held[name]:,.6g} for {counts[name]:,.6g}" for name in off[:5])
    return [
        f"{len(off)} region(s) miss their counts by over {_NOTABLE_MISFIT:.0%}, because some span too few "
        f"cells to keep their people apart ({worst}). The total is right. Use a finer mesh."
    ]


def _with_total(mesh: Mesh, density: Floats, total: float) -> Floats:
    """Takes out the rounding that long sums have gathered."""
    return density * (total / (mesh.node_measures @ density)) if density.any() else density


def _cells_of(mesh: Mesh, name: str, count: float) -> Indices:
    if name not in mesh.regions or not len(mesh.regions[name]):
        raise InputError(f"the mesh has no region '{name}'. {suggestion(name, mesh.regions)}")
    if not (math.isfinite(count) and count >= 0):
        raise InputError(f"the count of '{name}' is {count}. It must be a finite number, 0 or more.")
    return mesh.regions[name]


def _by_zone_and_node(mesh: Mesh, zones: Indices, amounts: Floats) -> sparse.csr_array:
    """Each cell's amount shared among its corners. Zeros are stored, so the pattern is always the same."""
    corners = mesh.cells.shape[1]
    places = (np.repeat(zones, corners), mesh.cells.ravel())
    return sparse.coo_array((np.repeat(amounts / corners, corners), places)).tocsr()


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def _harmonic_mean(areas: sparse.csr_array, densities: Floats) -> Floats:
    """At each node, over the zones that meet there. It stays near the sparsest of them."""
    with np.errstate(divide="ignore", over="ignore"):
        return areas.sum(axis=0) / np.bincount(areas.indices, areas.data / densities)


def _fit(areas: sparse.csr_array, targets: Floats, guess: Floats) -> Floats:
    """Proportional fitting (Richardson-Lucy). Every round keeps the sign and gives the exact total."""
    measures = areas.sum(axis=0)
    # A zone whose nodes all touch empty zones must spill over. Fitting would only pile it on a few nodes.
    stranded = areas @ guess <= 1e-200 * targets
    spilled = areas.T @ (stranded * _ratio(targets, areas.sum(axis=1))) / measures
    density = guess
    for _ in range(_ROUNDS):
        factors = areas.T @ _ratio(targets * ~stranded, areas @ density) / measures
        density = density * factors
        if np.abs(factors[density > 0] - 1).max(initial=0) < _SETTLED:
            break
    return density + spilled
