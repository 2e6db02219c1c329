"""Any mesh as flat pictures: a map, two sides of a surface, or the outside and three slices of a solid."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.facets import set_keys
from fem_epi.domain.mesh import Mesh, outer_facets
from fem_epi.output.apart import apart
from fem_epi.presentation.figures.labels import Labels

_FLAT = 1e-6  # of the mesh's width
_CREASE = np.cos(np.radians(40))
# The rows are the directions of right, up and the viewer, who stands at an azimuth of -60° and 25° high.
_OBLIQUE = np.array([[0.8660, 0.5, 0.0], [-0.2113, 0.3660, 0.9063], [0.4532, -0.7849, 0.4226]])
# The edges that a plane cuts, by the number of corners under it, once the corners are sorted by height.
_CUTS = (
    (1, ((0, 1), (0, 2), (0, 3))),
    (2, ((0, 2), (0, 3), (1, 3))),
    (2, ((0, 2), (1, 3), (1, 2))),
    (3, ((0, 3), (1, 3), (2, 3))),
)


@dataclass(frozen=True, eq=False)
class Panel:
    """Triangles in front of a viewer.

    Attributes:
        points: (vertices, 3): to the right, up, and towards the viewer.
        weights: (vertices, sites), which gives the vertices' values from those of the mesh's sites.
        lines: (segments, 2, 3): coasts, district borders and sharp edges.
        axes: the names of the two directions; None for a view from an angle, which is shaded instead.
        zones: each vertex's district. No triangle joins two, so values jump at a border.
    """

    title: str
    points: Floats
    triangles: Indices
    weights: sparse.csr_array
    lines: Floats
    axes: tuple[str, str] | None
    zones: Indices

    @property
    def low(self) -> Floats:
        return self.points[:, :2].min(axis=0)

    @property
    def size(self) -> Floats:
        size = np.ptp(self.points[:, :2], axis=0)
        return np.maximum(size, 1e-3 * size.max())

    @property
    def light(self) -> Floats:
        """The brightness of each triangle."""
        if self.axes:
            return np.ones(len(self.triangles))
        return 0.62 + 0.38 * np.abs(_normals(self.points, self.triangles) @ [-0.25, 0.35, 0.9])


def is_interval(mesh: Mesh) -> bool:
    """A straight line in one piece, on which densities are drawn as curves and not as colours."""
    return mesh.dimension == 1 and mesh.components == 1 and _rank(mesh.points) == 1


def panels_of(mesh: Mesh, labels: Labels) -> list[Panel]:
    if mesh.dimension == 3:
        cut = apart(mesh)
        faces = outer_facets(cut.cells)
        faces = faces[np.sort(_lone(set_keys(cut.nodes[faces])))]  # without those between districts
        outside = _view(mesh, faces, sharp_edges(mesh.points, cut.nodes[faces]), _OBLIQUE, "outside", None)
        return [outside, *(_slice(mesh, axis, labels) for axis in (2, 1, 0))]
    frame, names = facing(mesh)
    axes = (labels.length(names[0]), labels.length(names[1]))
    if mesh.dimension == 1:
        return [_ribbons(mesh, _OBLIQUE if frame is None else frame, None if frame is None else axes)]
    if frame is not None:
        return [_view(mesh, apart(mesh).cells, borders(mesh), frame, "", axes)]
    edges = np.concatenate([borders(mesh), sharp_edges(mesh.points, mesh.cells)])
    sides = {"front, from above": _OBLIQUE, "back, from below": _OBLIQUE * [[-1], [1], [-1]]}
    return [_view(mesh, apart(mesh).cells, edges, side, title, None) for title, side in sides.items()]


def facing(mesh: Mesh) -> tuple[Floats | None, tuple[str, str]]:
    """The directions from which all of a plane or a terrain is seen, if there are any, and their names."""
    extent = np.ptp(mesh.points, axis=0)
    for right, up, normal in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        if extent[normal] <= _FLAT * extent.max():
            frame = np.eye(3)[[right, up]]
            return np.vstack([frame, np.cross(*frame)]), ("xyz"[right], "xyz"[up])
    if _rank(mesh.points) <= 2:
        frame = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), full_matrices=False)[2][:2]
        return np.vstack([frame, np.cross(*frame)]), ("along the plane", "across the plane")
    return None, ("x", "y")


def borders(mesh: Mesh) -> Indices:
    """The edges around a mesh of triangles and around each of its regions."""
    cut = apart(mesh)
    sides = _sides(cut.cells)
    return np.unique(np.sort(cut.nodes[sides[_lone(set_keys(sides))]], axis=1), axis=0)


def middle(mesh: Mesh, axis: int) -> float:
    """A coordinate that halves the volume. It is a cell's centre, so a slice there is never empty."""
    centres = mesh.points[mesh.cells, axis].mean(axis=1)
    order = np.argsort(centres)
    return float(centres[order[np.searchsorted(np.cumsum(mesh.cell_measures[order]), mesh.measure / 2)]])


def coarsened(panel: Panel, most: int) -> Panel:
    """Keeps at most `most` vertices: one for each district in each box of a grid, with its own value."""
    if len(panel.points) <= most:
        return panel
    zones = panel.zones if panel.zones.max() < most / 10 else np.zeros_like(panel.zones)
    spacing, count = float(np.sqrt(panel.size.prod() / most)) / 2, len(panel.points)
    while count > most:
        boxes = ((panel.points - panel.points.min(axis=0)) / spacing).astype(np.int64)
        keys = np.ravel_multi_index(tuple(boxes.T), tuple(boxes.max(axis=0) + 1))
        _, first, box = np.unique(keys, return_index=True, return_inverse=True)
        _, kept, number = np.unique(box * (zones.max() + 1) + zones, return_index=True, return_inverse=True)
        spacing, count = 1.2 * spacing, len(kept)
    corners = box[panel.triangles]
    triangles = number[panel.triangles[(corners != np.roll(corners, 1, axis=1)).all(axis=1)]]
    points = panel.points[first[box[kept]]]  # one place for all of a box, or districts would part
    return replace(panel, points=points, triangles=triangles, weights=panel.weights[kept], zones=zones[kept])


def _view(
    mesh: Mesh, faces: Indices, edges: Indices, frame: Floats, title: str, axes: tuple[str, str] | None
) -> Panel:
    """`faces` are on the vertices of the mesh cut apart, and `edges` on its nodes."""
    cut, (used, triangles) = apart(mesh), np.unique(faces, return_inverse=True)
    points, weights = mesh.points @ frame.T, _picking(cut.sites[used], len(mesh.sites))
    corners = points[cut.nodes[used]]
    return Panel(title, corners, triangles.reshape(-1, 3), weights, points[edges], axes, cut.zones[used])


def _slice(mesh: Mesh, axis: int, labels: Labels) -> Panel:
    solid = apart(mesh)
    level, heights = middle(mesh, axis), solid.points[:, axis]
    under = (heights < level)[solid.cells].sum(axis=1)
    pieces = []
    for count, edges in _CUTS:
        cells = solid.cells[under == count]
        pieces.append(np.take_along_axis(cells, np.argsort(heights[cells], axis=1), axis=1)[:, edges])
    cut, triangles = np.unique(np.concatenate(pieces).reshape(-1, 2), axis=0, return_inverse=True)
    share = ((level - heights[cut[:, 0]]) / (heights[cut[:, 1]] - heights[cut[:, 0]]))[:, None]
    ends = [_picking(column, len(heights)) for column in cut.T]
    weights = sparse.csr_array(ends[0].multiply(1 - share) + ends[1].multiply(share))
    right, up = (other for other in range(3) if other != axis)
    points, triangles = (weights @ solid.points)[:, [right, up, axis]] * [1, 1, 0], triangles.reshape(-1, 3)
    axes = (labels.length("xyz"[right]), labels.length("xyz"[up]))
    title = f"slice at {'xyz'[axis]} = {level:.4g}"
    weights = weights @ _picking(solid.sites, len(mesh.sites))
    return Panel(
        title, points, triangles, weights, points[outer_facets(triangles)], axes, solid.zones[cut[:, 0]]
    )


def _ribbons(mesh: Mesh, frame: Floats, axes: tuple[str, str] | None) -> Panel:
    """A curve or a network, each of its segments widened to a strip."""
    ends = (mesh.points @ frame.T)[mesh.cells]
    along = (ends[:, 1] - ends[:, 0]) * [1, 1, 0]
    along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-300)
    across = np.cross(along, [0, 0, 0.008 * np.ptp(mesh.points, axis=0).max()])[:, None]
    points = np.concatenate([ends - across, ends + across], axis=1).reshape(-1, 3)
    triangles = np.arange(len(points)).reshape(-1, 4)[:, [0, 1, 2, 1, 3, 2]].reshape(-1, 3)
    sites = np.tile(mesh.sites.cells, 2).ravel()
    weights, zones = _picking(sites, len(mesh.sites)), mesh.sites.zones[sites]
    return Panel("", points, triangles, weights, np.zeros((0, 2, 3)), axes, zones)


def _picking(nodes: Indices, count: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), (len(nodes), count))


def _sides(triangles: Indices) -> Indices:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)


def _lone(keys: Indices) -> Indices:
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return first[counts == 1]


def sharp_edges(points: Floats, triangles: Indices) -> Indices:
    sides, normals = _sides(triangles), _normals(points, triangles)
    keys = set_keys(sides)
    order = np.argsort(keys)
    pairs = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    one, other = order[pairs], order[pairs + 1]
    return sides[one[np.abs((normals[one // 3] * normals[other // 3]).sum(axis=1)) < _CREASE]]


def _normals(points: Floats, triangles: Indices) -> Floats:
    first, second, third = (points[corner] for corner in triangles.T)
    normals = np.cross(second - first, third - first)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def _rank(points: Floats) -> int:
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return int((spreads > _FLAT * spreads[0]).sum())
