"""Times the Neumann eigenvalues beside a plain scikit-fem and SciPy script on the same meshes.

Run `python -m benchmarks.eigenvalues` in the checkout. The script has the same quadratic elements,
but neither estimates errors nor checks that it missed no eigenvalue.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import skfem
from scipy.sparse.linalg import eigsh
from skfem.models import laplace, mass

from fem_epi import Mesh, neumann_eigenpairs, read_mesh
from fem_epi.arrays import Floats
from fem_epi.domain import shapes
from fem_epi.files import shipped_folder


def ours(mesh: Mesh, k: int) -> Floats:
    return neumann_eigenpairs(mesh, k).eigenvalues


def plain_script(mesh: Mesh, k: int) -> Floats:
    kind, element = {2: (skfem.MeshTri, skfem.ElementTriP2), 3: (skfem.MeshTet, skfem.ElementTetP2)}[
        mesh.dimension
    ]
    basis = skfem.Basis(kind(mesh.points.T[: mesh.dimension].copy(), mesh.cells.T.copy()), element())
    shift = -(mesh.measure ** (-2 / mesh.dimension))
    return np.sort(eigsh(laplace.assemble(basis), k, mass.assemble(basis), shift)[0])


def timed(solve: Callable[[], Floats]) -> tuple[Floats, float]:
    start = time.process_time()
    return solve(), time.process_time() - start


def main() -> None:
    problems = {
        "Lombardy": (read_mesh(shipped_folder() / "meshes/lombardy.vtu"), 50),
        "cube": (shapes.box([[0, 0, 0], [1, 1, 1]], 15), 20),
    }
    print("| Mesh | Nodes | Modes | fem-epi, CPU s | Script, CPU s | Ratio | Largest difference |")
    print("|---|---|---|---|---|---|---|")
    for name, (mesh, k) in problems.items():
        (values, seconds), (peer, peer_seconds) = (timed(partial(f, mesh, k)) for f in (ours, plain_script))
        print(
            f"| {name} | {len(mesh.points):,} | {k} | {seconds:.1f} | {peer_seconds:.1f} | "
            f"{seconds / peer_seconds:.2f} | {np.abs(values - peer).max() / values[-1]:.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
