"""The benchmark problems, as case folders in the cache. `front-25k` is the front on about 25,000 nodes."""

import hashlib
import io
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.gmsh_session import gmsh_session
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.refine import refine
from fem_epi.domain.vtu import write_mesh
from fem_epi.files import cache_folder, shipped_folder, write_atomically

DEMO = "lombardy"
STANDARD = ("front-25k", "stiff-25k", DEMO, "towns-100k", "cube-100k", "stiff-250k", "front-250k")
MILLION = "front-1000k"
_MOST_MESHED = 500_000  # nodes; Gmsh takes minutes for more, so a coarser mesh is refined once

_SIRS = """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = ["S -> I: 0.9*S*I/(S+I+R)", "I -> R: 0.2*I", "R -> S: 0.01*R"]

[diffusion]
S = 0.5
I = 0.25
R = 0.5
"""
_FRONT = """
[initial]
S = "1 + 0.5*cos(pi*x/50)*cos(pi*y/50)"
I = "0.05*exp(-((x-30)^2 + (y-40)^2)/8)"
"""
# The front's edge falls by e in 0.6, so at 100,000 nodes no edge of the mesh spans a factor of 3 in it.
_CUBE = """
[initial]
S = "1 + 0.5*cos(pi*x/8)*cos(pi*y/8)"
I = "0.05*exp(-(x^2 + y^2 + z^2)/8)"
"""
_TOWNS = """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = ["S -> I: 0.9*contact*S*I/(S+I+R)", "I -> R: 0.2*I", "R -> S: 0.01*R"]

[diffusion]
S = { rate = 0.5, relative_to = "population" }
I = { rate = 0.25, relative_to = "population" }
R = { rate = 0.5, relative_to = "population" }

[initial]
S = "population"
I = "0.05*population*exp(-((x-30)^2 + (y-40)^2)/8)"
"""
# By ninths of the square. They are not regions, since the peers have one unknown on a border's node.
_CONTACT = np.array([1, 0.6, 1.2, 0.8, 1.3, 0.5, 1.1, 0.7, 0.9])
# x, y, radius and peak density, on a countryside of density 20.
_TOWN_PLAN = (
    (30, 40, 3, 2000), (52, 55, 6, 6000), (14, 18, 2, 900), (45, 20, 2, 1500), (20, 72, 4, 3000),
    (75, 30, 3, 2500), (68, 78, 2, 800), (88, 60, 3, 1200), (42, 84, 2, 600), (8, 48, 1.5, 500),
)  # fmt: skip
_STIFF = """
model = "si-saturated"
parameters = { beta = "7/12", alpha = "13/4", k = "1/2", sigma = "9/4", Lambda = "33/4", mu = "5/4" }
diffusion = { S = 3, I = 2 }
initial = { S = "0.2 + cos(x)*cos(y)/10", I = "0.6 + sin(x)*sin(y)/10" }
"""


@dataclass(frozen=True)
class Family:
    """A problem on a square or cube of any number of nodes."""

    tables: str
    dimension: int
    side: float
    end: float
    towns: tuple[tuple[float, ...], ...] = ()


FAMILIES = {
    "front": Family(_SIRS + _FRONT, 2, 100, 60),
    "stiff": Family(_STIFF, 2, 10, 1),
    "cube": Family(_SIRS + _CUBE, 3, 16, 20),
    "towns": Family(_TOWNS, 2, 100, 60, _TOWN_PLAN),
}


class Problem:
    def __init__(self, name: str) -> None:
        match = re.fullmatch(rf"({'|'.join(FAMILIES)})-([1-9]\d*)k", name)
        if not match and name != DEMO:
            raise ValueError(f"no problem is called {name!r}")
        self.name = name
        self.family, self.nodes = (match[1], 1000 * int(match[2])) if match else (DEMO, 0)

    @property
    def uneven(self) -> bool:
        """Whether its diffusion is relative to the mesh's `population`."""
        return self.family == DEMO or bool(FAMILIES[self.family].towns)

    @cached_property
    def folder(self) -> Path:
        """Named after the problem's definition, so that a changed one never meets a stale reference."""
        if self.family == DEMO:
            definition = _demo().encode() + (shipped_folder() / "meshes/lombardy.vtu").read_bytes()
        else:
            definition = repr(FAMILIES[self.family]).encode()
        return cache_folder(f"benchmarks/{self.name}-{hashlib.sha256(definition).hexdigest()[:8]}")

    @cached_property
    def case(self) -> Path:
        """The case file, meshed on first use."""
        path = self.folder / "case.toml"
        if self.family == DEMO:
            write_atomically(path, _demo().replace("../..", shipped_folder().as_posix()).encode())
        elif not path.exists():
            family = FAMILIES[self.family]
            write_mesh(_mesh(family, self.nodes), self.folder / "mesh.vtu")
            rest = f'\n[domain]\nmesh = "mesh.vtu"\n\n[time]\nend = {family.end}\nevery = {family.end}\n'
            write_atomically(path, (family.tables + rest).encode())
        return path


def _demo() -> str:
    return (shipped_folder() / "cases/lombardy-outbreak/case.toml").read_text(encoding="utf-8")


def _mesh(family: Family, nodes: int) -> Mesh:
    points, cells = _unit_mesh(family.dimension, nodes)
    if not family.towns:
        return Mesh(points * family.side, cells)
    ninth = (3 * points[cells, :2].mean(axis=1)).astype(int) @ [1, 3]
    x, y, _ = points.T * family.side
    people = np.full(len(points), 20.0)
    for east, north, radius, peak in family.towns:
        people += peak * np.exp(-((x - east) ** 2 + (y - north) ** 2) / radius**2)
    return Mesh(points * family.side, cells, {}, {}, {"population": people}, {"contact": _CONTACT[ninth]})


def _unit_mesh(dimension: int, nodes: int) -> tuple[Floats, Indices]:
    path = cache_folder("benchmarks") / f"unit-{dimension}d-{nodes}.npz"
    if not path.exists():
        points, cells = (_refined if nodes > _MOST_MESHED else _meshed)(dimension, nodes)
        np.savez(stream := io.BytesIO(), points=points, cells=cells)
        write_atomically(path, stream.getvalue())
    with np.load(path) as stored:
        return stored["points"], stored["cells"]


def _refined(dimension: int, nodes: int) -> tuple[Floats, Indices]:
    mesh = refine(Mesh(*_unit_mesh(dimension, nodes // 2**dimension)))
    return mesh.points, mesh.cells


def _meshed(dimension: int, nodes: int) -> tuple[Floats, Indices]:
    """Gmsh's default triangles or tetrahedra, of one size, in Gmsh's own order."""
    with gmsh_session() as gmsh:
        if dimension == 2:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        size = (1.1547 / nodes) ** (1 / 2) if dimension == 2 else (0.77 / nodes) ** (1 / 3)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2 if dimension == 2 else 4)[1]
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], corners).reshape(-1, dimension + 1)
    return coordinates.reshape(-1, 3)[order], cells
