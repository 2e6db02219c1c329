"""Splitting linear cells into simplices that match across every shared face.

Nodes are ranked along a slanted direction. Each quadrilateral face is cut from its lowest node, and each
solid is the cone from its lowest node over the faces opposite. Neighbours therefore agree, the result does
not depend on the numbering, and a grid of boxes gets Kuhn's tetrahedra, which have no obtuse angle.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import determinants, over_edges
from fem_epi.domain.raw import SIMPLICES, Block, RawMesh, grouped, joined
from fem_epi.errors import InputError

_SLANT = np.array([1.0, 1.2360679775, 1.6457513111])
# Anticlockwise from outside.
_FACES = {
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 2, 1], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_PARTS = {"pyramid": 2, "wedge": 3, "hexahedron": 6}


def simplices(points: Floats, blocks: list[Block], dimension: int, as_faces: bool = False) -> Block:
    """All the blocks of one dimension. Faces of solids are cut as the solids are."""
    ranks = np.argsort(np.argsort((points - points[0]) @ _SLANT, kind="stable"))
    parts = [_split(points, ranks, block, as_faces) for block in blocks if block.dimension == dimension]
    parts = parts or [(np.empty((0, dimension + 1), int), np.empty(0, int))]
    return Block(
        SIMPLICES[dimension], joined([part[0] for part in parts]), joined([part[1] for part in parts])
    )


def _split(points: Floats, ranks: Indices, block: Block, as_faces: bool) -> tuple[Indices, Indices]:
    nodes = block.nodes
    if nodes.shape[1] == block.dimension + 1:
        return nodes, block.origin
    if block.dimension == 3:
        parts = _tetrahedra(ranks, block.shape, nodes)
        if block.shape == "wedge" and np.median(over_edges(points, parts[:999], determinants)) < 0:
            parts = parts[:, [0, 2, 1, 3]]  # programs disagree on which way up a wedge is
    elif nodes.shape[1] == 4:
        quads = _from_lowest(ranks, nodes)
        parts = _fan(quads if as_faces else _from_best_corner(points, quads)).reshape(-1, 3)
    else:
        parts, owners = _polygon_triangles(points, nodes)
        return parts, block.origin[owners]
    origin = np.repeat(block.origin, len(parts) // len(nodes))
    # Some programs store a triangle as a quadrilateral, or a wedge as a hexahedron, by repeating nodes.
    collapsed = np.any([first == second for first, second in combinations(parts.T, 2)], axis=0)
    return (parts[~collapsed], origin[~collapsed]) if collapsed.any() else (parts, origin)


def _from_lowest(ranks: Indices, faces: Indices) -> Indices:
    turns = ranks[faces].argmin(axis=1)[:, None] + np.arange(faces.shape[1])
    return np.take_along_axis(faces, turns % faces.shape[1], axis=1)


def _fan(faces: Indices) -> Indices:
    return faces[:, [[0, corner, corner + 1] for corner in range(1, faces.shape[1] - 1)]]


def _tetrahedra(ranks: Indices, shape: str, cells: Indices) -> Indices:
    lowest = ranks[cells].argmin(axis=1)
    parts = np.empty((len(cells), _PARTS[shape], 4), np.int64)
    for corner in range(cells.shape[1]):
        chosen = cells[lowest == corner]
        bases = [_fan(_from_lowest(ranks, chosen[:, face])) for face in _FACES[shape] if corner not in face]
        parts[lowest == corner, :, 0] = chosen[:, corner, None]
        parts[lowest == corner, :, 1:] = np.concatenate(bases, axis=1)
    return parts.reshape(-1, 4)


def _from_best_corner(points: Floats, quads: Indices) -> Indices:
    """Turn each quadrilateral to start on its Delaunay diagonal, which also stays inside a concave one."""
    corners = [points[column] for column in quads.T]
    normal = np.cross(corners[2] - corners[0], corners[3] - corners[1])
    excess = np.zeros(len(quads))
    for number, corner in enumerate(corners):
        after, before = corners[(number + 1) % 4] - corner, corners[number - 1] - corner
        turn = np.cross(after, before)
        angle = np.arctan2(np.linalg.norm(turn, axis=1), np.einsum("ij,ij->i", after, before))
        angle = np.where((np.einsum("ij,ij->i", turn, normal) < 0) & (angle > 0), 2 * np.pi - angle, angle)
        excess += angle if number % 2 else -angle
    return np.where(excess[:, None] > 1e-6, np.roll(quads, -1, axis=1), quads)


def _polygon_triangles(points: Floats, polygons: Indices) -> tuple[Indices, Indices]:
    """Each polygon's constrained Delaunay triangles in its own plane, and the polygon of each."""
    import shapely

    corners = points[polygons] - points[polygons].mean(axis=1, keepdims=True)
    flat = corners @ np.linalg.svd(corners, full_matrices=False)[2][:, :2].transpose(0, 2, 1)
    flat[~shapely.is_ccw(shapely.linearrings(flat)), :, 1] *= -1
    outlines = shapely.polygons(flat)
    if not (valid := shapely.is_valid(outlines)).all():
        raise InputError(
            f"{np.sum(~valid):,} polygon(s) cross themselves or have no area. Mend or remesh them."
        )
    pieces, owners = shapely.get_parts(shapely.constrained_delaunay_triangles(outlines), return_index=True)
    found = shapely.get_coordinates(shapely.orient_polygons(pieces)).reshape(-1, 4, 2)[:, :3]
    numbers = {
        (owner, *corner): node
        for owner, (outline, nodes) in enumerate(zip(flat.tolist(), polygons.tolist(), strict=True))
        for corner, node in zip(outline, nodes, strict=True)
    }
    rows = zip(owners.tolist(), found.tolist(), strict=True)
    return np.array([[numbers[owner, *corner] for corner in triangle] for owner, triangle in rows]), owners


def add_polyhedra(raw: RawMesh, polyhedra: Sequence[Sequence[Indices]], origin: Indices) -> None:
    """Cells given by their faces become cones from their centres. A face of over four sides gets one too."""
    apexes = _centres(raw, [np.unique(np.concatenate(faces)) for faces in polyhedra])
    owners = np.repeat(np.arange(len(polyhedra)), [len(faces) for faces in polyhedra])
    faces = [face for faces in polyhedra for face in faces]
    for sides, chosen in grouped(np.array([len(face) for face in faces]), np.arange(len(faces))).items():
        bases, cells = np.array([faces[number] for number in chosen], np.int64), owners[chosen]
        if sides > 4:
            distinct, numbers = np.unique(np.sort(bases, axis=1), axis=0, return_inverse=True)
            centres = np.repeat(_centres(raw, list(distinct))[numbers.ravel()], sides)
            bases = np.column_stack([bases.ravel(), np.roll(bases, -1, axis=1).ravel(), centres])
            cells = np.repeat(cells, sides)
        inward = over_edges(raw.points, np.column_stack([bases[:, :3], apexes[cells]]), determinants) > 0
        cones = np.column_stack([np.where(inward[:, None], bases, bases[:, ::-1]), apexes[cells]])
        raw.blocks.append(Block("pyramid" if sides == 4 else "tetra", cones, origin[cells]))
    raw.repairs.append(f"Split {len(polyhedra):,} polyhedra about their centres.")


def _centres(raw: RawMesh, groups: list[Indices]) -> Indices:
    numbers = np.empty(len(groups), np.int64)
    for size, chosen in grouped(np.array([len(group) for group in groups]), np.arange(len(groups))).items():
        numbers[chosen] = raw.add_nodes(np.array([groups[n] for n in chosen]), np.full(size, 1 / size))
    return numbers
