"""Rebuilds sphere.vtu and building.vtu beside this script: python meshes/build_shapes.py"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from fem_epi import Mesh, read_mesh
from fem_epi.domain.gmsh_session import gmsh_session
from fem_epi.domain.reading import as_mesh
from fem_epi.domain.refine import refine
from fem_epi.domain.vtu import write_mesh

# In metres: the lowest corner, then the lengths along x, y and z.
ROOMS = {
    "hall": (0, 0, 0, 12, 12, 9),
    "east_wing": (12, 0, 0, 28, 12, 9),
    "north_wing": (0, 12, 0, 12, 18, 6),
}
DOOR = (4, 0, 0, 4, 0, 3)
CELL_SIZE = 1.15


def sphere(halvings: int = 4) -> Mesh:
    """An icosahedron whose edges are halved and pushed out to radius 1, again and again."""
    # With a vertex at each pole, the equator runs along edges after the first halving.
    angles = np.arange(10) * np.pi / 5
    belt = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), (-1) ** np.arange(10)]) / 5**0.5
    points = np.vstack([belt, (0, 0, 1), (0, 0, -1)])
    cells = ConvexHull(points).simplices
    inward = np.linalg.det(points[cells]) < 0
    mesh = Mesh(points, np.where(inward[:, None], cells[:, ::-1], cells))
    for _ in range(halvings):
        mesh = refine(mesh)
        mesh = Mesh(mesh.points / np.linalg.norm(mesh.points, axis=1, keepdims=True), mesh.cells)
    height = mesh.points[mesh.cells, 2].mean(axis=1)
    return as_mesh(Mesh(mesh.points, mesh.cells, {"north": height > 0, "south": height < 0}))


def building() -> Mesh:
    """An L-shaped building in Gmsh's default tetrahedra."""
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as folder:
        draw_building(gmsh.model)
        gmsh.option.setNumber("Mesh.MeshSizeMax", CELL_SIZE)
        gmsh.model.mesh.generate(3)
        gmsh.write(f"{folder}/building.msh")
        return read_mesh(f"{folder}/building.msh")


def draw_building(model: Any) -> None:
    rooms = [(3, model.occ.addBox(*room)) for room in ROOMS.values()]
    x, y, z, width, _, height = DOOR
    door = [(2, model.occ.addRectangle(x, y, z, width, height))]
    model.occ.rotate(door, x, y, z, 1, 0, 0, np.pi / 2)
    _, pieces = model.occ.fragment(rooms, door)
    model.occ.synchronize()
    for name, [(dimension, number)] in zip([*ROOMS, "entrance"], pieces, strict=True):
        model.addPhysicalGroup(dimension, [number], name=name)
    outside = {number for _, number in model.getBoundary(model.getEntities(3), oriented=False)}
    outside.remove(pieces[-1][0][1])
    sides: dict[str, list[int]] = {"walls": [], "floor": [], "roof": []}
    for number in sorted(outside):
        lowest, highest = model.getBoundingBox(2, number)[2::3]
        sides["walls" if highest - lowest > 1 else "roof" if lowest > 1 else "floor"].append(number)
    for name, numbers in sides.items():
        model.addPhysicalGroup(2, numbers, name=name)


if __name__ == "__main__":
    for name, mesh in (("sphere", sphere()), ("building", building())):
        write_mesh(mesh, Path(__file__).with_name(f"{name}.vtu"))
        print(f"{name}.vtu: {mesh}")
