"""Times the Neumann eigenvalues beside scikit-fem with `eigsh`, and beside DOLFINx with SLEPc.

Run `python -m benchmarks.eigenvalues` in the checkout. All three use quadratic elements on the same mesh,
so their errors are equal, which the last column shows. The peers factor their matrix as a symmetric one,
run on one core and on all, and keep the better time. They neither estimate errors nor check that no
eigenvalue was missed.

Each solve is a process of its own, after one on a small mesh has filled the caches. DOLFINx is Debian's,
whose Python has no fem_epi, so each function imports what it needs.
"""

import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]
Solve = Callable[[Array, Array, int], Array]  # from points, cells and the number of modes
_SYSTEM_PYTHON, _SYSTEM_MPIEXEC = "/usr/bin/python3", "/usr/bin/mpiexec"
_TOLERANCE = 1e-8  # of the peers' iterations, far below the error of the mesh
_MODES = 20


def ours() -> Solve:
    from fem_epi import Mesh, neumann_eigenpairs

    def solve(points: Array, cells: Array, k: int) -> Array:
        return neumann_eigenpairs(
            Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), cells), k
        ).eigenvalues

    return solve


def scikit_fem() -> Solve:
    import skfem
    from scipy.sparse.linalg import LinearOperator, eigsh, splu
    from skfem.models import laplace, mass

    def solve(points: Array, cells: Array, k: int) -> Array:
        flat = points.shape[1] == 2
        kind, element = (skfem.MeshTri, skfem.ElementTriP2) if flat else (skfem.MeshTet, skfem.ElementTetP2)
        basis = skfem.Basis(kind(points.T.copy(), cells.T.copy()), element())
        K, M, shift = laplace.assemble(basis), mass.assemble(basis), _shift(points)
        factors = splu((K - shift * M).tocsc(), "MMD_AT_PLUS_A", 0, 1, 8, {"SymmetricMode": True})
        inverse = LinearOperator(K.shape, factors.solve, dtype=float)
        return np.sort(eigsh(K, k, M, shift, tol=_TOLERANCE, OPinv=inverse)[0])

    return solve


def dolfinx_slepc() -> Solve:
    import ufl
    from dolfinx import fem, mesh
    from mpi4py import MPI

    SLEPc: Any = importlib.import_module("slepc4py.SLEPc")

    def solve(points: Array, cells: Array, k: int) -> Array:
        element = ufl.VectorElement("Lagrange", "triangle" if points.shape[1] == 2 else "tetrahedron", 1)
        own = slice(0 if MPI.COMM_WORLD.rank else None)
        domain = mesh.create_mesh(MPI.COMM_WORLD, cells[own].astype(np.int64), points[own], ufl.Mesh(element))
        space = fem.FunctionSpace(domain, ("Lagrange", 2))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        forms = (ufl.dot(ufl.grad(u), ufl.grad(v)), u * v)
        matrices = [fem.petsc.assemble_matrix(fem.form(form * ufl.dx)) for form in forms]
        for matrix in matrices:
            matrix.assemble()
        problem = SLEPc.EPS().create(MPI.COMM_WORLD)
        problem.setOperators(*matrices)
        problem.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        problem.setDimensions(k)
        problem.setTolerances(_TOLERANCE)
        problem.setTarget(_shift(points))
        problem.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        problem.getST().setType("sinvert")
        factors = problem.getST().getKSP().getPC()
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        problem.solve()
        return np.sort([problem.getEigenvalue(index).real for index in range(k)])

    return solve


def _shift(points: Array) -> float:
    return -1 / float(np.sum(np.ptp(points, axis=0) ** 2))


US, SCIKIT_FEM, DOLFINX = "fem-epi", "scikit-fem, eigsh", "DOLFINx, SLEPc"
SOLVERS = {US: ours, SCIKIT_FEM: scikit_fem, DOLFINX: dolfinx_slepc}


def solve_stored(name: str, source: str) -> None:
    solve, arrays = SOLVERS[name](), np.load(source)
    start = time.perf_counter()
    values = solve(arrays["points"], arrays["cells"], _MODES)
    report = {"solve": time.perf_counter() - start, "values": values.tolist()}
    if name != DOLFINX or not importlib.import_module("mpi4py.MPI").COMM_WORLD.rank:
        Path(source).with_suffix(".json").write_text(json.dumps(report))


def measured(name: str, mesh: Any, cores: int) -> dict[str, Any]:
    from benchmarks.processes import metered

    python = [_SYSTEM_PYTHON if name == DOLFINX else sys.executable]
    if name == DOLFINX and cores > 1:
        python = [_SYSTEM_MPIEXEC, "--allow-run-as-root", "--oversubscribe", "-n", str(cores), *python]
    threads = {US: None, SCIKIT_FEM: cores, DOLFINX: 1}[name]
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "mesh.npz")
        np.savez(source, points=mesh.points[:, : mesh.dimension], cells=mesh.cells)
        whole = metered([*python, "-m", "benchmarks.eigenvalues", name, source], threads)
        return whole | json.loads(source.with_suffix(".json").read_text())


def _installed() -> list[str]:
    check = [_SYSTEM_PYTHON, "-c", "import dolfinx, slepc4py"]
    found = Path(_SYSTEM_PYTHON).exists() and not subprocess.run(check, capture_output=True).returncode
    if not found:
        print("DOLFINx is left out. On Debian 12, install python3-dolfinx and python3-slepc4py.\n")
    return [name for name in SOLVERS if found or name != DOLFINX]


def rows(label: str, mesh: Any, names: list[str]) -> Iterator[str]:
    from benchmarks.processes import CORES
    from fem_epi.domain import shapes

    small = (shapes.rectangle, shapes.box)[mesh.dimension - 2](
        [[0] * mesh.dimension, [1] * mesh.dimension], 4
    )
    best = {}
    for name in names:
        measured(name, small, 1)
        runs = [measured(name, mesh, cores) for cores in ({CORES} if name == US else {1, CORES})]
        each = best[name] = min(runs, key=lambda run: run["command"])
        own = best[US]
        times = (f"{each[key]:.1f} ({each[key] / own[key]:.2f})" for key in ("command", "solve"))
        difference = np.abs(np.subtract(each["values"], own["values"])).max() / own["values"][-1]
        yield f"| {label} | {name} | {' | '.join(times)} | {each['memory'] / 1e6:.0f} | {difference:.0e} |"


def main() -> None:
    from fem_epi import read_mesh
    from fem_epi.domain import shapes
    from fem_epi.files import shipped_folder

    meshes = {
        "Lombardy": read_mesh(shipped_folder() / "meshes/lombardy.vtu"),
        "Cube": shapes.box([[0, 0, 0], [1, 1, 1]], 15),
    }
    names = _installed()
    print(f"{_MODES} modes. Wall seconds, and in brackets their ratio to ours: above 1 we are faster.\n")
    print("| Mesh | Solver | Whole process | Without imports | MB, largest process | Difference from ours |")
    print("|---|---|---|---|---|---|")
    for label, mesh in meshes.items():
        for row in rows(f"{label}, {len(mesh.points):,} nodes", mesh, names):
            print(row, flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        solve_stored(*sys.argv[1:])
    else:
        main()
