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
    """Of the piece that reaches farthest that way."""
    heights = mesh.points[:, : len(direction)] @ direction
    top, bottom = np.full(mesh.components, -np.inf), np.full(mesh.components, np.inf)
    np.maximum.at(top, mesh.pieces, heights)
    np.minimum.at(bottom, mesh.pieces, heights)
    return float((top - bottom).max())


def is_curved(mesh: Mesh) -> bool:
    """Whether it is a curve or a surface that no line or plane holds."""
    spreads = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return bool((spreads[mesh.dimension :] > _FLAT * spreads[0]).any())


def longest_way(mesh: Mesh) -> tuple[float, Floats]:
    """Across the largest piece, by going to the farthest node again and again."""
    points = mesh.points[mesh.pieces == np.argmax(np.bincount(mesh.pieces, mesh.node_measures))]
    ways = []
    for end in points[[*points.argmin(axis=0), *points.argmax(axis=0)]]:
        for _ in range(3):
            start, end = end, points[np.argmax(((points - end) ** 2).sum(axis=1))]
        ways.append(end - start)
    way = max(ways, key=np.linalg.norm)
    return float(np.linalg.norm(way)), way / np.linalg.norm(way)
