"""The steps from a RawMesh to a Mesh, in order."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.facets import FacetTable, set_keys
from fem_epi.domain.mesh import Mesh, determinants, over_edges
from fem_epi.domain.raw import SHAPES, SIMPLICES, Block, RawMesh, counted, listed, merged
from fem_epi.domain.repair import welding
from fem_epi.domain.repair.flat_cells import drop_flat_cells
from fem_epi.domain.repair.high_order import linear_blocks
from fem_epi.domain.repair.inspection import contact_warnings, shape_warnings
from fem_epi.domain.repair.splitting import simplices
from fem_epi.errors import InputError

_LARGEST_COORDINATE = 1e50  # squared volumes must not overflow


def build_mesh(raw: RawMesh, weld: bool) -> Mesh:
    """Uses up `raw`. Nodes and cells keep their order wherever nothing has to change."""
    weld = weld and not raw.keeps_cuts
    _validate(raw)
    file_nodes, unused = len(raw.points), _unused_nodes(raw)
    if raw.ends_abruptly and unused > file_nodes / 50:
        raise InputError(
            f"truncated, it seems: the file has no proper ending, and {counted(unused, 'node')} belong to no "
            "cell. Copy or export it again. If it is whole, end it with a line break (for Medit, with End)."
        )
    if raw.ends_abruptly:
        raw.warnings.append("The file has no proper ending. Check that it is not truncated.")
    cells, facets = _simplices(raw)
    if weld:
        welding.weld(raw, cells, facets)
    drop_flat_cells(raw, cells, facets)
    regions = _merge_duplicates(raw, cells)
    oriented = _orient(raw, cells)
    table = FacetTable(cells.nodes, oriented)
    (outer, owners), folds = table.outer(), table.folds
    boundaries = _boundaries(raw, facets, table, outer, regions)
    del table
    _report_unused(raw, unused, file_nodes, [*regions, *boundaries])

    used = np.zeros(len(raw.points), bool)
    used[cells.nodes] = True
    numbers = np.cumsum(used) - 1
    mesh = Mesh(
        raw.points[used],
        np.ascontiguousarray(cells.nodes) if used.all() else numbers[cells.nodes],
        regions,
        {name: numbers[part] for name, part in boundaries.items()},
        {name: values[used] for name, values in raw.point_data.items()},
        {name: values[cells.origin] for name, values in raw.cell_data.items()},
        raw.crs,
        provenance=raw.provenance,
    )
    del cells
    raw.warnings += [*contact_warnings(mesh, numbers[outer], owners, weld), *shape_warnings(mesh, folds)]
    return replace(mesh, repairs=tuple(raw.repairs), warnings=tuple(dict.fromkeys(raw.warnings)))


def _validate(raw: RawMesh) -> None:
    if not any(block.dimension for block in raw.blocks):
        raise InputError(
            "holds no cells (lines, triangles, tetrahedra and the like). If the file is complete and not "
            "truncated, generate the mesh before saving it."
        )
    points = np.asarray(raw.points, float)
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise InputError(f"the points have shape {points.shape}. Give a row of 1 to 3 coordinates per node.")
    raw.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    for block in raw.blocks:
        nodes = block.nodes
        if nodes.ndim != 2 or nodes.shape[1] < SHAPES[block.shape][1] or nodes.dtype.kind not in "iu":
            raise InputError(
                f"the {block.shape} cells are not full rows of node numbers. Export the mesh again."
            )
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise InputError(
                f"a cell refers to node {nodes.min() if nodes.min() < 0 else nodes.max()}, but the nodes run "
                f"from 0 to {len(points) - 1}. The mesh is truncated, damaged or numbered from 1: export it "
                "again."
            )
        block.nodes = nodes.astype(np.int64, copy=False)
    bad = ~(np.abs(raw.points).max(axis=1) < _LARGEST_COORDINATE)
    if bad.any() and any(bad[block.nodes].any() for block in raw.blocks):
        raise InputError(
            f"the coordinates of {counted(bad.sum(), 'node')} are NaN, infinite or beyond 1e50; the first is "
            f"node {bad.argmax()}, counting from 0. Mend them, or export the mesh again."
        )
    raw.points[bad] = 0
    for sets, count in ((raw.cell_sets, raw.cell_count), (raw.node_sets, len(points))):
        for name, members in sets.items():
            if len(members) and (members.min() < 0 or members.max() >= count):
                raise InputError(f"the group '{name}' has a member that is not in the mesh. Export it again.")
    for data, count in ((raw.cell_data, raw.cell_count), (raw.point_data, len(points))):
        for name, values in data.items():
            if values.shape != (count,):
                raise InputError(f"the field '{name}' has shape {values.shape}. Give it {count:,} numbers.")


def _unused_nodes(raw: RawMesh) -> int:
    dimension, used = max(block.dimension for block in raw.blocks), np.zeros(len(raw.points), bool)
    for block in raw.blocks:
        if block.dimension == dimension:
            used[block.nodes] = True
    return int(np.sum(~used))


def _simplices(raw: RawMesh) -> tuple[Block, Block]:
    """The cells of the highest dimension, and those one below, which may name boundaries."""
    dimension = max(block.dimension for block in raw.blocks)
    blocks, raw.blocks = merged([block for block in raw.blocks if block.dimension >= dimension - 1]), []
    for block in blocks:
        if block.dimension == dimension and block.shape not in SIMPLICES:
            parts = "triangles" if dimension == 2 else "tetrahedra"
            raw.repairs.append(f"Split {counted(len(block.nodes), block.shape + ' cell')} into {parts}.")
    blocks = linear_blocks(raw, blocks)
    return simplices(raw.points, blocks, dimension), simplices(
        raw.points, blocks, dimension - 1, as_faces=True
    )


def _merge_duplicates(raw: RawMesh, cells: Block) -> dict[str, Indices]:
    """Keep the first listing of each cell. Returns the regions; a cell is in those of all its listings."""
    keys, numbers, origin = set_keys(cells.nodes), np.arange(len(cells.nodes)), cells.origin
    if repeats := int(np.sum(np.diff(np.sort(keys)) == 0)):
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        numbers, kept = np.argsort(np.argsort(first))[copies], np.sort(first)
        cells.nodes, cells.origin = cells.nodes[kept], origin[kept]
        raw.repairs.append(
            f"Merged {counted(repeats, 'duplicate cell')}; a cell listed twice counts once and keeps its "
            "groups."
        )
    return _members(raw, origin, numbers)


def _members(raw: RawMesh, origin: Indices, numbers: Indices) -> dict[str, Indices]:
    """Each cell set that reaches any of the `numbers`, which come from the file's cells `origin`."""
    if not raw.cell_sets or not len(origin):
        return {}
    parts = sparse.csr_array(
        (np.ones(len(origin), bool), (origin, numbers)), (raw.cell_count, numbers.max() + 1)
    )
    found = {
        name: np.sort(parts[members].indices).astype(np.int64) for name, members in raw.cell_sets.items()
    }
    return {name: part[np.diff(part, prepend=-1) > 0] for name, part in found.items() if len(part)}


def _orient(raw: RawMesh, cells: Block) -> bool:
    """Make every cell positive, if the cells fill their space. A surface needs no orientation."""
    points = _in_own_space(raw.points, cells)
    if points is None:
        return False
    flipped = over_edges(points, cells.nodes, determinants) < 0
    if flipped.any():
        cells.nodes = cells.nodes.copy()  # the caller may still own this array
        cells.nodes[flipped, -2:] = cells.nodes[flipped, :-3:-1]
    if flipped.any() and not raw.any_orientation:
        raw.repairs.append(f"Reoriented {counted(flipped.sum(), 'flipped cell')}.")
    return True


def _in_own_space(points: Floats, cells: Block) -> Floats | None:
    if cells.dimension != 2:
        return points if cells.dimension == 3 else None
    spans = np.array([np.ptp(column[cells.nodes]) for column in points.T])
    if spans.min() > 1e-12 * spans.max():
        return None
    return points[:, [*np.delete(np.arange(3), spans.argmin()), spans.argmin()]]


def _boundaries(
    raw: RawMesh, facets: Block, table: FacetTable, outer: Indices, regions: dict[str, Indices]
) -> dict[str, Indices]:
    sides = table.holds(facets.nodes)
    if facets.dimension and not sides.all():
        raw.warnings.append(
            f"Left out {counted(len(np.unique(facets.origin[~sides])), f'{facets.dimension}D cell')}, not "
            f"being sides of the {facets.dimension + 1}D cells that make the domain. If they bound a part "
            "that is missing, mesh that part and save it too (in Gmsh, put it in a physical group)."
        )
    _, first, numbers = np.unique(set_keys(facets.nodes[sides]), return_index=True, return_inverse=True)
    rows = facets.nodes[sides]
    boundaries = {
        name: rows[part] for name, part in _members(raw, facets.origin[sides], first[numbers]).items()
    }
    for name, members in raw.node_sets.items():
        covered = outer[np.isin(outer, members).all(axis=1)]
        # A set that also holds inner nodes marks a part of the domain, not of its boundary.
        if len(covered) and (name.isdigit() or name not in regions) and np.isin(members, outer).all():
            boundaries.setdefault(name, covered)
    return boundaries


def _report_unused(raw: RawMesh, unused: int, nodes: int, kept: list[str]) -> None:
    if unused:
        raw.repairs.append(f"Removed {counted(unused, 'unused node')}.")
    if unused > max(20, nodes / 10):
        raw.warnings.append(
            f"{unused / nodes:.0%} of the nodes belong to no cell. Check that the file is complete and that "
            "no part of the domain was left out when it was saved."
        )
    names = {**raw.cell_sets, **raw.node_sets}.keys() - set(kept)
    if names:
        raw.repairs.append(
            f"Ignored groups that hold neither cells nor their sides: {listed(sorted(names))}."
        )
