"""Starts real MPI jobs on this machine, and writes the cases that they run."""

import importlib.util
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import fem_epi
from fem_epi.domain import shapes
from fem_epi.domain.mesh import Mesh, simplex_measures
from fem_epi.domain.vtu import read_fields, write_mesh
from fem_epi.output.pieces import NODE_NUMBER
from tests.builders import require
from tests.conftest import Outcome

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
FEM_EPI = (sys.executable, "-m", "fem_epi")
TIMEOUT = 900
TOLERANCE = 1e-3


def require_mpi():
    found = MPIEXEC and all(importlib.util.find_spec(name) for name in ("mpi4py", "petsc4py"))
    require(found, "the extra `mpi`: bash scripts/install-mpi.sh .venv")


def start(*command, **variables):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), text=True, env=os.environ | variables, **pipes)


def finish(process):
    try:
        out, err = process.communicate(timeout=TIMEOUT)
    except BaseException:
        process.terminate()  # a launcher passes this on to its ranks
        raise
    return Outcome(process.returncode, out, err)


def mpiexec(ranks, *arguments, program=FEM_EPI, **variables):
    require_mpi()
    return finish(start(MPIEXEC, "-n", ranks, *program, *arguments, **variables))


def script(name):
    return sys.executable, Path(__file__).with_name(name)


def assert_same_run(folder, expected):
    """Within the tolerance at every output, relative to each compartment's largest size."""
    found = fem_epi.load_result(folder)
    assert found.summary["status"] == "complete"
    np.testing.assert_array_equal(found.times, expected.times)
    assert found.totals.keys() == expected.totals.keys()
    for name, totals in expected.totals.items():
        np.testing.assert_allclose(found.totals[name], totals, rtol=0, atol=TOLERANCE * abs(totals).max())
    for name, field in expected.fields.items():
        error, size = (
            np.sqrt(u**2 @ expected.mesh.node_measures) for u in (found.fields[name] - field, field)
        )
        assert error.max() <= TOLERANCE * size.max(), name
        assert found.fields[name].min() >= 0
    for name in expected.compartments:
        least, on_nodes = found.summary["minimum"][name], found.fields[name].min()
        # A node on a border holds a mean.
        assert least == on_nodes if found.mesh.sites.are_nodes else 0 <= least <= on_nodes
    _assert_pieces_agree(folder, found.fields)
    return found


def _assert_pieces_agree(folder, fields):
    """`load_result` keeps one copy of a node on a border, but ParaView shows them all."""
    for piece in (folder / "steps").glob("step_*_*.vtu"):
        arrays = read_fields(piece, [NODE_NUMBER, *fields]).on_nodes
        output, nodes = int(piece.stem.split("_")[1]), arrays[NODE_NUMBER].astype(int)
        for name, field in fields.items():
            np.testing.assert_array_equal(arrays[name], field[output, nodes], f"{name} in {piece.name}")


SIR = """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = ["S -> I: beta*S*I/(S + I + R)", "I -> R: gamma*I"]
"""
CASES = {
    "front": SIR
    + """
[domain]
rectangle = [[0, 0], [40, 4]]
cells = [80, 6]
[parameters]
beta = { times = [0, 10], values = [1.2, 0.6] }
gamma = 0.2
[diffusion]
S = 0.5
I = 0.5
R = 0
[initial]
S = "1 + 0.3*cos(x/5)"
I = "where(x < 2, 0.01, 0)"
[time]
end = 16
every = 4
""",
    "islands": SIR
    + """
[domain]
mesh = "mesh.vtu"
[parameters]
beta = { regions = { "West & <Co>" = "1 + 0.1*sin(t)", Middle = 2 }, default = "contact" }
gamma = 0.3
[diffusion]
S = { regions = { Middle = 0, East = 3 }, default = 0.1 }
I = "0.2 + 0.1*beta*S/(1 + S)"
R = "0.01*(1 + x)"
[initial]
S = "people"
I = "where(x < 0.5, 0.05, 0)"
[time]
end = 6
every = 2
""",
    "groups": """
[model]
compartments = ["S", "I"]
infected = ["I"]
flows = ["S -> I: S*met", "I ->: 0.3*I", "S ->: v*S"]
[groups]
names = ["young", "old"]
ageing = [0.01]
[couplings]
met = { of = "I", contacts = [[1, 0.3], [0.3, 0.5]], range = 0.2 }
[campaigns]
v = { of = "S", doses = 9, from = 1, to = 3, groups = ["old"] }
[domain]
rectangle = [[0, 0], [3, 2]]
cells = [12, 8]
[diffusion]
S = 0.01
I = { groups = { young = 0.1, old = 0.02 } }
[initial]
S = "1 + 0.1*random()"
I_young = "0.05*(x < 1)"
[time]
end = 4
every = 1
""",
    "crowding": SIR
    + """
[domain]
rectangle = [[0, 0], [3, 2]]
cells = [18, 12]
[parameters]
beta = 1
gamma = 0.3
[diffusion]
S = "0.5*(S + I + R)"
I = "0.1*(S + I + R)"
R = "0.2*S"
[initial]
S = "1 + x"
[boundary.right]
I = 0.05
[boundary.all]
S = "-0.02*S"
[time]
end = 3
every = 1
""",
    "spike": SIR
    + """
[domain]
mesh = "mesh.vtu"
[parameters]
beta = 1
gamma = 0.3
[diffusion]
S = 0.02
I = 0.02
R = 0.02
[initial]
S = 1
I = "where((x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.02, 5, 0)"
[time]
end = 0.5
every = 0.125
""",
    "stiff": SIR
    + """
[domain]
rectangle = [[0, 0], [1, 1]]
cells = [30, 30]
[parameters]
beta = "2*x"
gamma = 0.3
[diffusion]
S = 1e4
I = 1e4
R = 1e4
[initial]
S = 1
I = 0.01
[time]
end = 8
every = 2
""",
    "terms": SIR
    + """
[domain]
mesh = "mesh.vtu"
[parameters]
beta = 1
gamma = 0.3
land = { regions = { Middle = 0.1, East = 0 }, default = "people" }
[diffusion]
S = { rate = 0.3, relative_to = "land" }
I = { tensor = [["0.1 + 0.01*t", 0.08], [0.08, 0.1]] }
R = 0.001
[advection]
R = [0.5, 0]
[cross_diffusion]
S = { I = "0.5*S" }
[boundary.shore]
I = { fixed = "0.01*t" }
R = { outflow = true }
[initial]
S = "people"
I = "where(x < 0.5, 0.05, 0)"
[time]
end = 3
every = 1
""",
    "couplings": """
[model]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = ["S -> I: S*(0.3*near + 0.05*level + 0.05*met)", "I -> R: 0.3*I", "R -> S: 0.2*R*past/(past + 0.1)"]
[domain]
mesh = "mesh.vtu"
[couplings]
near = { of = "I", range = 0.5 }
level = { of = "I", over = "domain" }
met = { of = "I", among = "S + I + R", commuting = "trips.csv" }
past = { of = "I", delay = 1.5 }
[diffusion]
S = 0.1
I = 0.1
R = 0
[initial]
S = "people"
I = "where(x < 0.5, 0.05, 0)"
[time]
end = 6
every = 2
""",
    "lyapunov": """
model = "si-saturated"
[domain]
interval = [0, 10]
cells = 60
[parameters]
beta = "7/12"
alpha = "13/4"
k = "1/2"
sigma = "9/4"
Lambda = "33/4"
mu = "5/4"
[diffusion]
S = 3
I = 2
[initial]
S = "0.2 + cos(x)/10"
I = "0.6 + sin(x)/10"
[time]
end = 3
every = 0.5
""",
}


def islands():
    """Three, of which the first is large enough to be cut, and lies in two regions."""
    lands = [shapes.rectangle(([x, 0], [x + w, 1]), [6 * w, 6]) for x, w in ((0, 4), (5, 1), (7, 2))]
    offsets = np.cumsum([0, *(len(land.points) for land in lands)])
    points = np.concatenate([land.points for land in lands])
    cells = np.concatenate([land.cells + offset for land, offset in zip(lands, offsets, strict=False)])
    x = points[cells, 0].mean(axis=1)
    spans = {"West & <Co>": (0, 2), "Middle": (2, 4), "East": (7, 9), "All": (0, 9)}
    regions = {name: np.flatnonzero((low < x) & (x < high)) for name, (low, high) in spans.items()}
    shore = {"shore": lands[0].boundaries["top"]}
    return Mesh(points, cells, regions, shore, {"people": 2 + np.sin(points[:, 0])}, {"contact": 1 + x / 9})


def rough_cube():
    """Tetrahedra with many obtuse angles."""
    points = np.array(list(itertools.product(np.linspace(0, 1, 7), repeat=3)))
    points += np.random.default_rng(0).uniform(-0.04, 0.04, points.shape) * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices.astype(np.int64)
    return Mesh(points, cells[simplex_measures(points, cells) > 1e-12])


def write_case(parent, name):
    folder = parent / name
    folder.mkdir()
    (folder / "case.toml").write_text(CASES[name])
    (folder / "trips.csv").write_text("from,to,count\nMiddle,Middle,9\nMiddle,East,1\nEast,East,4\n")
    if "mesh.vtu" in CASES[name]:
        write_mesh(rough_cube() if name == "spike" else islands(), folder / "mesh.vtu")
    return folder
