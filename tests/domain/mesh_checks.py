"""Small meshes, and checks that use none of the code under test."""

import math
from collections import Counter
from itertools import combinations, product

import meshio
import numpy as np


def grid(*counts):
    """The unit square or cube as points and quadrilaterals or hexahedra."""
    numbers = np.arange(math.prod(n + 1 for n in counts)).reshape([n + 1 for n in counts])
    points = np.array(list(product(*(np.linspace(0, 1, n + 1) for n in counts))))
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = ring if len(counts) == 2 else [(*corner, level) for level in (0, 1) for corner in ring]
    cells = [[numbers[tuple(np.add(at, corner))] for corner in corners] for at in np.ndindex(counts)]
    return np.pad(points, ((0, 0), (0, 3 - len(counts)))), np.array(cells)


def triangles(n=3):
    points, quads = grid(n, n)
    return points, quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def tetrahedra(n=2):
    points, cubes = grid(n, n, n)
    ring = [1, 2, 3, 7, 4, 5, 1]
    return points, cubes[:, [[0, ring[k], ring[k + 1], 6] for k in range(6)]].reshape(-1, 4)


def saved(path, points, cells, file_format=None, **data):
    meshio.write(path, meshio.Mesh(points, cells, **data), file_format=file_format)
    return path


def size(points, simplices):
    """By Gram determinants."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / math.factorial(edges.shape[1])


def skin(mesh):
    """The size of the facets that have one cell. That of the domain's boundary only if cells conform."""
    counts = Counter(
        side for cell in mesh.cells.tolist() for side in combinations(sorted(cell), mesh.dimension)
    )
    assert max(counts.values()) <= 2
    return size(mesh.points, np.array([side for side, count in counts.items() if count == 1]))


def region_sizes(mesh):
    return {name: size(mesh.points, mesh.cells[cells]) for name, cells in mesh.regions.items()}


def boundary_sizes(mesh):
    return {name: size(mesh.points, facets) for name, facets in mesh.boundaries.items()}


def signed_sizes(mesh):
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    return np.linalg.det(edges[:, :, : mesh.dimension])


def largest_coupling(mesh):
    """The cosine of the smallest angle between two basis gradients: positive where a cell is obtuse."""
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    gradients = np.linalg.pinv(edges).transpose(0, 2, 1)
    gradients = np.concatenate([gradients, -gradients.sum(axis=1, keepdims=True)], axis=1)
    gradients /= np.linalg.norm(gradients, axis=2, keepdims=True)
    return (gradients @ gradients.transpose(0, 2, 1) - 2 * np.eye(mesh.dimension + 1)).max()


def said(mesh):
    return " ".join(mesh.repairs + mesh.warnings)
