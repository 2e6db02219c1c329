"""Head counts by named region, on a mesh that is given."""

import math

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.domain.densities import Zones, bounded_fit, free_fit, highest_at_nodes, ratio
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, suggestion
from fem_epi.tables.places import Places

DENSITY_BOUND = 1.1  # times the densest source that touches a node's cells
CEILING = 1.08  # what is aimed at, so that the bound holds however a source's area is measured
NOTABLE_MISFIT = 0.02
THINNEST = 0.7  # of its density: what a zone must keep when it pays for its neighbours' border nodes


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


def spread_counts(mesh: Mesh, counts: dict[str, float], like: Floats | None = None) -> tuple[Floats, Floats]:
    """A nodal density with the given count in each named region, and what it has above the densest source.

    It is even within a region, or in proportion to the nodal field `like` unless that is zero all over
    the region. The total is exact. Counts of regions that overlap add up where they do. The bound on
    density is kept if the counts allow it.
    """
    shape = np.ones(len(mesh.points)) if like is None else np.asarray(like, float)
    if not (np.isfinite(shape).all() and (shape >= 0).all()):
        raise InputError(
            "counts can only be spread in proportion to a field that is finite and not negative."
        )
    zones, targets = _zones(mesh, counts, mesh.cell_measures * shape[mesh.cells].mean(axis=1))
    scale = ratio(targets, zones.areas @ shape)
    even = (scale == 0) * ratio(targets, zones.areas.sum(axis=1))
    zone, node = zones.areas.tocoo().coords
    guess = zones.harmonic_mean(scale[zone] * shape[node] + even[zone])
    peaks = highest_at_nodes(mesh, scale[zones.numbers] * shape[mesh.cells].max(axis=1) + even[zones.numbers])
    density = free_fit(zones, targets, guess)
    if (density > DENSITY_BOUND * peaks).any():
        bounded = bounded_fit(zones, targets, guess, CEILING * peaks)
        if not (missing(zones.areas @ bounded, targets) | thinned(zones, bounded, guess)).any():
            density = bounded
    return density, (density - peaks).clip(0)


def missing(held: Floats, counts: Floats, share: float = NOTABLE_MISFIT) -> Mask:
    return np.abs(held - counts) > share * counts + 1e-12 * counts.sum()


def thinned(zones: Zones, density: Floats, guess: Floats) -> Mask:
    """The zones whose own nodes were made much sparser than their sources."""
    own = ~zones.on_borders
    return zones.areas @ (density * own) < THINNEST * (zones.areas @ (guess * own))


def _zones(mesh: Mesh, counts: dict[str, float], weights: Floats) -> tuple[Zones, Floats]:
    """The sets of cells that lie in the same regions, and the count of each."""
    amounts, numbers = np.zeros(len(mesh.cells)), np.zeros(len(mesh.cells), np.int64)
    for name, count in counts.items():
        cells = _cells_of(mesh, name, count)
        shares = weights[cells] if weights[cells].any() else mesh.cell_measures[cells]
        amounts[cells] += count * (shares / shares.sum())
        numbers[cells] = numbers.max() + 1 + np.unique(numbers[cells], return_inverse=True)[1]
    zones = Zones(mesh, numbers)
    sums = zones.sums(amounts)  # which gather rounding
    return zones, sums * (math.fsum(counts.values()) / (math.fsum(sums) or 1))


def region_counts(mesh: Mesh, density: Floats) -> dict[str, float]:
    """The integral of a nodal density over each region."""
    amounts = mesh.cell_measures * density[mesh.cells].mean(axis=1)
    return {name: float(amounts[cells].sum()) for name, cells in mesh.regions.items()}


def misfit_warnings(mesh: Mesh, density: Floats, counts: dict[str, float]) -> list[str]:
    """A warning if some region has too few cells for `density` to hold its count."""
    held = region_counts(mesh, density)
    floor = 1e-9 * sum(counts.values())
    off = [name for name in counts if abs(held[name] - counts[name]) > NOTABLE_MISFIT * counts[name] + floor]
    off.sort(key=lambda name: -abs(held[name] - counts[name]))
    if not off:
        return []
    worst = "; ".join(f"{name} holds {held[name]:,.6g} for {counts[name]:,.6g}" for name in off[:5])
    return [
        f"{len(off)} region(s) miss their counts by over {NOTABLE_MISFIT:.0%}, because some span too few "
        f"cells to keep their people apart ({worst}). The total is right. Use a finer mesh."
    ]


def _cells_of(mesh: Mesh, name: str, count: float) -> Indices:
    if name not in mesh.regions or not len(mesh.regions[name]):
        raise InputError(f"the mesh has no region '{name}'. {suggestion(name, mesh.regions)}")
    if not (math.isfinite(count) and count >= 0):
        raise InputError(f"the count of '{name}' is {count}. It must be a finite number, 0 or more.")
    return mesh.regions[name]
