"""Cuts a case into a part for each rank: the nodes it owns, and the cells around them."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.parameters import Parameters, mesh_quantities
from fem_epi.case.quantities import ByRegion, Field, Formula, Quantity, Steps
from fem_epi.domain.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Numbering:
    """How a part lies in the whole mesh. Its own nodes come first, then the ghosts, which others own.

    Attributes:
        nodes, cells, sites: the number of each in the whole mesh. A node's sites go with it.
        sources: for each ghost site, the rank that owns it and its number there.
        pieces: the connected piece of the whole mesh, of `piece_count`, that each owned site is in.
        written: the cells that this rank writes out. Every cell has one such rank.
    """

    nodes: Indices
    cells: Indices
    sites: Indices
    sources: Indices
    pieces: Indices
    piece_count: int
    written: Indices

    @property
    def owned(self) -> int:
        return len(self.pieces)


@dataclass(frozen=True, eq=False)
class Part:
    """`case` is on `mesh`. Whatever it sums over a site's cells is right on owned sites only."""

    case: Case
    mesh: Mesh
    numbering: Numbering


def bisect(points: Floats, parts: int) -> Indices:
    """The owner of each point, by cutting across the longest side again and again. Shares are equal."""
    owner = np.empty(len(points), np.int32)
    pending = [(np.arange(len(points)), 0, parts)]
    while pending:
        members, first, count = pending.pop()
        if count == 1:
            owner[members] = first
            continue
        along = max((axis[members] for axis in points.T), key=np.ptp)
        half, cut = count // 2, len(members) * (count // 2) // count
        members = members[np.argsort(along, kind="stable")]
        pending += [(members[:cut], first, half), (members[cut:], first + half, count - half)]
    return owner


def submesh(mesh: Mesh, nodes: Indices, cells: Indices) -> Mesh:
    """Those `cells`, which are in rising order, on those `nodes`. Every name is kept, even if empty."""
    number = np.zeros(len(mesh.points), np.int64)  # counted from 1, so that untouched pages cost nothing
    number[nodes] = np.arange(1, len(nodes) + 1)
    taken = np.zeros(len(mesh.cells), bool)
    taken[cells] = True
    boundaries = {name: number[facets] - 1 for name, facets in mesh.boundaries.items()}
    return Mesh(
        mesh.points[nodes],
        number[mesh.cells[cells]] - 1,
        {name: np.searchsorted(cells, members[taken[members]]) for name, members in mesh.regions.items()},
        {name: facets[(facets >= 0).all(axis=1)] for name, facets in boundaries.items()},
        {name: values[nodes] for name, values in mesh.point_fields.items()},
        {name: values[cells] for name, values in mesh.cell_fields.items()},
        mesh.crs,
    )


def numberings(mesh: Mesh, parts: int) -> Iterator[Numbering]:
    """For each rank in turn. The mesh must have a node for each."""
    owner, sites = bisect(mesh.points, parts), mesh.sites
    site_owner = sites.from_nodes(owner)
    position = np.empty(len(sites), np.int32)
    for own in _by_owner(site_owner):
        position[own] = np.arange(len(own))
    touching = _cells_by_rank(mesh.cells, owner, parts)
    for rank, own in enumerate(_by_owner(owner)):
        cells = touching.indices[touching.indptr[rank] : touching.indptr[rank + 1]].astype(np.int64)
        cells = _with_whole_border_nodes(mesh, cells)
        corners = mesh.cells[cells]
        ghosts = np.unique(corners[owner[corners] != rank])
        present, owned = np.unique(sites.cells[cells]), np.flatnonzero(site_owner == rank)
        foreign = present[site_owner[present] != rank]
        yield Numbering(
            np.concatenate([own, ghosts]),
            cells,
            np.concatenate([owned, foreign]),
            np.column_stack([site_owner[foreign], position[foreign]]),
            sites.pieces[owned],
            sites.components,
            np.flatnonzero(owner[corners].min(axis=1) == rank),
        )


def _by_owner(owner: Indices) -> list[Indices]:
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])


def _with_whole_border_nodes(mesh: Mesh, cells: Indices) -> Indices:
    """Adds the other cells around their nodes on borders, since an edge needs the shares of both its ends."""
    if mesh.sites.are_nodes:
        return cells
    wanted = np.zeros(len(mesh.points), bool)
    wanted[np.intersect1d(mesh.sites.nodes[mesh.sites.on_borders], mesh.cells[cells])] = True
    return np.union1d(cells, np.flatnonzero(wanted[mesh.cells].any(axis=1)))


def _cells_by_rank(cells: Indices, owner: Indices, parts: int) -> sparse.csc_array:
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32 if cells.size < 2**31 else np.int64)
    owners = sparse.csr_array((np.ones(cells.size, bool), owner[cells].ravel(), starts), (len(cells), parts))
    owners.sum_duplicates()
    return owners.tocsc()


def packed(case: Case, mesh: Mesh, numbering: Numbering) -> bytes:
    """A part as a message, without the caches of the whole case."""
    part = submesh(mesh, numbering.nodes, numbering.cells)
    found = mesh_quantities(mesh)
    sharp = case.parameters.regional  # whose sides a part could not check against the means on its nodes
    quantities = {
        name: _restricted(quantity, part, numbering)
        for name, quantity in case.parameters.quantities.items()
        if name not in found or name in case.tables.get("parameters", {}) or name in sharp
    }
    settings = {field.name: getattr(case, field.name) for field in fields(case) if field.name != "parameters"}
    settings |= {"mesh": part, "start": case.start[numbering.sites], "model": replace(case.model)}
    return pickle.dumps((settings, quantities, numbering), pickle.HIGHEST_PROTOCOL)


def unpacked(message: Any) -> Part:
    """`message` comes from rank 0 of this very run, never from a file."""
    with sympy.evaluate(False):  # expressions arrive exactly as the parser left them
        settings, quantities, numbering = pickle.loads(message)
    mesh = settings["mesh"]
    return Part(Case(**settings, parameters=Parameters(quantities, mesh)), mesh, numbering)


def _restricted(quantity: Quantity, mesh: Mesh, numbering: Numbering) -> Quantity:
    if isinstance(quantity, Formula):
        return replace(quantity)
    if isinstance(quantity, Field):
        chosen = numbering.sites if quantity.per_site else numbering.nodes
        return replace(
            quantity, mesh=mesh, data=quantity.data[numbering.cells if quantity.per_cell else chosen]
        )
    parts = tuple(_restricted(part, mesh, numbering) for part in quantity.parts)
    if isinstance(quantity, Steps):
        return replace(quantity, parts=parts)
    return ByRegion(mesh, quantity.owner[numbering.cells], parts)
