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
STANDARD = ("front-25k", "stiff-25k", DEMO, "stiff-250k", "cube-100k", "front-250k")
MILLION = "front-1000k"
_MOST_MESHED = 500_000  # nodes; Gmsh takes minutes for more, so a coarser mesh is refined once
_DEMO_DIFFUSION = "[diffusion]\nS = 0.05\nE = 3\nI = 1\nR = 0.05\n\n"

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
_CUBE = """
[initial]
S = "1 + 0.5*cos(pi*x/20)*cos(pi*y/20)"
I = "0.05*exp(-((x-12)^2 + (y-16)^2 + (z-20)^2)/8)"
"""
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


FAMILIES = {
    "front": Family(_SIRS + _FRONT, 2, 100, 60),
    "stiff": Family(_STIFF, 2, 10, 1),
    "cube": Family(_SIRS + _CUBE, 3, 40, 30),
}


class Problem:
    def __init__(self, name: str) -> None:
        match = re.fullmatch(rf"({'|'.join(FAMILIES)})-([1-9]\d*)k", name)
        if not match and name != DEMO:
            raise ValueError(f"no problem is called {name!r}")
        self.name = name
        self.family, self.nodes = (match[1], 1000 * int(match[2])) if match else (DEMO, 0)

    @cached_property
    def folder(self) -> Path:
        """Named after the problem's definition, so that a changed one never meets a stale reference."""
        if self.family == DEMO:
            definition = _plain_demo().encode() + (shipped_folder() / "meshes/lombardy.vtu").read_bytes()
        else:
            definition = repr(FAMILIES[self.family]).encode()
        return cache_folder(f"benchmarks/{self.name}-{hashlib.sha256(definition).hexdigest()[:8]}")

    @cached_property
    def case(self) -> Path:
        """The case file, meshed on first use."""
        path = self.folder / "case.toml"
        if self.family == DEMO:
            write_atomically(path, _plain_demo().encode())
        elif not path.exists():
            family = FAMILIES[self.family]
            points, cells = _unit_mesh(family.dimension, self.nodes)
            write_mesh(Mesh(points * family.side, cells), self.folder / "mesh.vtu")
            rest = f'\n[domain]\nmesh = "mesh.vtu"\n\n[time]\nend = {family.end}\nevery = {family.end}\n'
            write_atomically(path, (family.tables + rest).encode())
        return path


def _plain_demo() -> str:
    """With the scalar diffusion that every peer can solve, in place of that relative to the population."""
    text = (shipped_folder() / "cases/lombardy-outbreak/case.toml").read_text(encoding="utf-8")
    text = re.sub(r"\[diffusion\].*?\n\n", _DEMO_DIFFUSION, text, flags=re.DOTALL)
    return text.replace("../..", shipped_folder().as_posix())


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
