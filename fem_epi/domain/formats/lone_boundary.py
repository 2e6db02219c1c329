"""Telling a real network of lines from the boundary of a domain whose cells were not saved.

Once any physical group is defined, Gmsh saves only the cells that are in one.
"""

import numpy as np

from fem_epi.domain.raw import RawMesh
from fem_epi.domain.sites import linked
from fem_epi.errors import InputError


def check_dimension(raw: RawMesh, drawn: int, whole_model: bool) -> None:
    """`drawn` is the highest dimension that the file mentions; a `whole_model` lists all its geometry."""
    dimension = max((block.dimension for block in raw.blocks), default=0)
    if dimension == 2 and drawn == 3:
        raw.warnings.append(
            "The model has a volume but the file holds only surface cells, so the domain is that surface. "
            "For the volume, add a Physical Volume (or set Mesh.SaveAll = 1) and mesh with gmsh -3."
        )
    if dimension == 1 and (drawn > 1 or _looks_like_boundary(raw, whole_model)):
        raise InputError(
            "holds only boundary lines, and no triangles or other surface cells. Gmsh saves only what is in "
            "a physical group: add a Physical Surface (or set Mesh.SaveAll = 1), mesh with gmsh -2 and save "
            "again. If the lines themselves are the domain, save them as .vtk."
        )


def _looks_like_boundary(raw: RawMesh, whole_model: bool) -> bool:
    ends = np.concatenate([block.nodes[:, :2] for block in raw.blocks if block.dimension == 1])
    nodes, numbers = np.unique(ends, return_inverse=True)
    if nodes[0] < 0 or nodes[-1] >= len(raw.points) or not np.isfinite(raw.points[nodes]).all():
        return False  # a graver fault, which is reported later
    lines = np.unique(np.sort(numbers.reshape(-1, 2), axis=1), axis=0)
    degrees = np.bincount(lines.ravel())
    if degrees.min() > 1:  # closed outlines
        return True
    spread = np.linalg.svd(raw.points[nodes] - raw.points[nodes[0]], compute_uv=False)
    straight = spread[1:].sum() <= 1e-6 * spread[0]
    network = degrees.max() > 2 and linked(lines[:, 0], lines[:, 1], len(nodes)).max() == 0
    return not (whole_model or straight or network)
