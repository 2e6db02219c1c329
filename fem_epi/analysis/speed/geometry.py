"""Directions, and how far a mesh reaches along them."""

import itertools

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import SPACE

_FLAT = 0.05  # of the mesh's width; hills add little to a way


def directions(axes: int, diagonals: bool) -> dict[str, Floats]:
    found = {}
    for signs in sorted(itertools.product((1, -1, 0), repeat=axes), key=np.count_nonzero)[1:]:
        if diagonals or np.count_nonzero(signs) == 1:
            name = "".join(
                f"{'+' if sign > 0 else '-'}{x}" for sign, x in zip(signs, SPACE, strict=False) if sign
            )
            found[name] = np.array(signs) / np.linalg.norm(signs)
    return found


def extent(mesh: Mesh, direction: tuple[float, ...]) -> float:
    """Returns the greatest length of any piece of the mesh in that direction."""
    heights = mesh.points[:, : len(direction)] @ direction
    top, bottom = np.full(mesh.components, -np.inf), np.full(mesh.components, np.inf)
    np.maximum.at(top, mesh.pieces, heights)
    np.minimum.at(bottom, mesh.pieces, heights)
    return float((top - bottom).max())


def gradients(mesh: Mesh, values: Floats) -> Floats:
    """Returns the gradient on each cell, (cells, 3), of values by site."""
    corners, heights = mesh.points[mesh.cells], values[mesh.sites.cells]
    edges, rises = corners[:, 1:] - corners[:, :1], heights[:, 1:] - heights[:, :1]
    return (edges.mT @ np.linalg.solve(edges @ edges.mT, rises[..., None]))[..., 0]


def is_curved(mesh: Mesh) -> bool:
    """Whether the mesh is a curve or a surface that no line or plane holds."""
    spreads = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return bool((spreads[mesh.dimension :] > _FLAT * spreads[0]).any())


def longest_way(mesh: Mesh) -> tuple[float, Floats]:
    """Returns the length and direction of the longest straight way across the largest piece."""
    points = mesh.points[mesh.pieces == np.argmax(np.bincount(mesh.pieces, mesh.node_measures))]
    ways = []
    for end in points[[*points.argmin(axis=0), *points.argmax(axis=0)]]:
        for _ in range(3):
            start, end = end, points[np.argmax(((points - end) ** 2).sum(axis=1))]
        ways.append(end - start)
    way = max(ways, key=np.linalg.norm)
    return float(np.linalg.norm(way)), way / np.linalg.norm(way)
