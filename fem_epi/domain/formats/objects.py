"""Meshes that are already in memory: meshio's, scikit-fem's, and our own built by hand."""

import re
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.formats.common import add_arrays, add_tags
from fem_epi.domain.formats.resaved import restore
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.raw import SHAPES, SIMPLICES, RawMesh, joined
from fem_epi.domain.repair.splitting import add_polyhedra
from fem_epi.errors import InputError

_SYNONYMS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_SKFEM_SHAPES = {
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (3, 4): "tetra",
    (3, 6): "wedge",
    (3, 8): "hexahedron",
}
_SKFEM_HEXAHEDRON = [0, 1, 4, 2, 3, 5, 7, 6]


def from_meshio(source: Any) -> RawMesh:
    raw, polyhedra, numbers = RawMesh(np.array(source.points, float)), [], []
    for block in source.cells:
        if block.type.startswith("polyhedron"):
            numbers.append(raw.add_cells("tetra", np.zeros((len(block.data), 4), int)))
            polyhedra.append((raw.blocks[-1], block.data))
        else:
            numbers.append(raw.add_cells(shape_of(block.type), np.asarray(block.data)))
    for name, parts in source.cell_sets.items():
        if not name.startswith("gmsh:"):
            for cells, part in zip(numbers, parts, strict=False):
                if part is not None and len(part):
                    raw.add_to_set(name, cells[np.asarray(part, np.int64)])
    raw.node_sets = {name: np.asarray(nodes, np.int64) for name, nodes in source.point_sets.items()}
    on_cells = {
        name: joined([np.asarray(part) for part in parts]) for name, parts in source.cell_data.items()
    }
    restore(raw, source.field_data, on_cells)
    _add_families(raw, getattr(source, "cell_tags", None), on_cells)
    for family, names in getattr(source, "point_tags", {}).items():
        for name in names:
            members = np.flatnonzero(source.point_data["point_tags"] == family)
            raw.node_sets[name] = np.union1d(raw.node_sets.get(name, members), members)
    if "gmsh:physical" in on_cells and raw.cell_sets:  # format 4 makes sets of the named groups only
        named = np.isin(np.arange(raw.cell_count), np.concatenate(list(raw.cell_sets.values())))
        add_tags(raw, np.where(named, 0, on_cells.pop("gmsh:physical")), {})
        raw.cell_sets.pop("0", None)
    add_arrays(raw, source.point_data, on_cells, _tag_names(source.field_data))
    if polyhedra:
        raw.blocks = [block for block in raw.blocks if all(block is not holder for holder, _ in polyhedra)]
        solids = [faces for _, data in polyhedra for faces in data]
        add_polyhedra(raw, solids, joined([holder.origin for holder, _ in polyhedra]))
    return raw


def shape_of(cell_type: str) -> str:
    word = re.sub(r"^vtk_lagrange_|\d+$", "", cell_type.lower())
    if (shape := _SYNONYMS.get(word, word)) not in SHAPES:
        raise InputError(
            f"cells of the kind '{cell_type}' are not supported. Export triangles or tetrahedra."
        )
    return shape


def _tag_names(field_data: dict[str, Any]) -> dict[tuple[int, int], str]:
    """meshio keeps the name of a tag as [tag, dimension]."""
    pairs = {name: np.asarray(value) for name, value in field_data.items()}
    return {
        (int(p[1]), int(p[0])): name for name, p in pairs.items() if p.shape == (2,) and p.dtype.kind in "iu"
    }


def _add_families(raw: RawMesh, families: dict[int, list[str]] | None, on_cells: dict[str, Any]) -> None:
    """A MED family stands for the groups that its cells are in."""
    if families and "cell_tags" in on_cells:
        tags = on_cells.pop("cell_tags")
        for family, names in families.items():
            for name in names:
                raw.add_to_set(name, np.flatnonzero(tags == family))


def from_skfem(source: Any) -> RawMesh:
    if hasattr(source, "periodic"):
        raise InputError("periodic scikit-fem meshes are not supported. Pass the mesh that it was made from.")
    raw, dimension, corners = RawMesh(np.array(source.doflocs.T, float)), source.dim(), len(source.t)
    shape, cells = _SKFEM_SHAPES[dimension, corners], source.dofs.element_dofs.T.astype(np.int64)
    if shape == "hexahedron":
        cells[:, :8] = cells[:, _SKFEM_HEXAHEDRON]
    raw.add_cells(shape, cells)
    for name, members in (source.subdomains or {}).items():
        if not str(name).startswith("gmsh:"):
            raw.add_to_set(str(name), np.arange(len(cells))[np.asarray(members)])
    for name, members in (source.boundaries or {}).items():
        facets = _skfem_facets(source, np.asarray(members), quadratic=cells.shape[1] > corners)
        side = "quad" if shape in ("hexahedron", "wedge") else SIMPLICES[dimension - 1]
        raw.add_to_set(str(name), raw.add_cells(side, facets))
    raw.any_orientation = True  # scikit-fem sorts the corners of its triangles
    return raw


def _skfem_facets(source: Any, members: Indices, quadratic: bool) -> Indices:
    # Taken from the cells, because `facets` does not list a wedge's sides in order.
    corners = np.empty(source.facets.shape, np.int64)
    for side, numbers in zip(source.refdom.facets, source.t2f, strict=True):
        corners[:, numbers] = source.t[side]
    rows = [corners[:, members]]
    if quadratic and source.dim() == 3:
        rows.append(source.dofs.edge_dofs[0][source.f2e[:, members]])
    if quadratic and source.dofs.facet_dofs.size:
        rows.append(source.dofs.facet_dofs[:, members])
    return np.vstack(rows).T


def from_mesh(source: Mesh) -> RawMesh:
    """The cells of a Mesh say what is joined, so its coincident nodes stay apart."""
    cells = np.array(source.cells)
    if cells.ndim != 2 or not 2 <= cells.shape[1] <= 4:
        raise InputError(
            f"the cells have shape {cells.shape}. Give a row of 2, 3 or 4 node numbers per cell."
        )
    points = np.asarray(source.points, float)
    raw = RawMesh(points[:, None] if points.ndim == 1 else points, crs=source.crs, keeps_cuts=True)
    raw.repairs, raw.warnings, dimension = list(source.repairs), list(source.warnings), cells.shape[1] - 1
    raw.provenance = source.provenance
    numbers = raw.add_cells(SIMPLICES[dimension], cells)
    for name, given in source.regions.items():
        members = np.asarray(given)
        if members.dtype == bool and members.shape == numbers.shape:
            members = numbers[members]
        if members.size and (
            members.dtype.kind not in "iu" or not 0 <= members.min() <= members.max() < len(cells)
        ):
            raise InputError(f"the region '{name}' must list cell numbers from 0 to {len(cells) - 1}.")
        raw.add_to_set(name, members.ravel().astype(np.int64))
    for name, given in source.boundaries.items():
        facets = np.array(given).reshape(-1, 1) if dimension == 1 else np.array(given)
        if facets.size and facets.shape[1:] != (dimension,):
            raise InputError(f"the boundary '{name}' must have a row of {dimension} node numbers per facet.")
        raw.add_to_set(name, raw.add_cells(SIMPLICES[dimension - 1], facets))
    raw.point_data = _by_component(source.point_fields)
    for name, values in _by_component(source.cell_fields).items():
        if np.shape(values) != numbers.shape:
            raise InputError(
                f"the field '{name}' has shape {np.shape(values)}. Give it {len(cells):,} numbers."
            )
        raw.cell_data[name] = np.pad(values, (0, raw.cell_count - len(cells)))
    return raw


def _by_component(fields: dict[str, Floats]) -> dict[str, Floats]:
    scalars: dict[str, Floats] = {}
    for name, given in fields.items():
        values = np.array(given, float)
        if values.ndim == 2 and values.shape[1] <= 3:
            scalars |= {f"{name}_{axis}": column.copy() for axis, column in enumerate(values.T)}
        else:
            scalars[name] = values
    return scalars
