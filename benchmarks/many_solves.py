"""A solve in a batch beside three peers at equal error: `python -m benchmarks.many_solves [PYTHON]`.

PYTHON has diffrax and CasADi; without it they are left out. All solve an SEIR outbreak on the 1,554 nodes of
Lombardy for 16 transmission rates, on one core. The error is the largest relative one in a weekly total.
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import skfem
from scipy import sparse
from skfem.models.poisson import laplace, unit_load

import fem_epi
from benchmarks.peers import many
from fem_epi.arrays import Floats
from fem_epi.files import shipped_folder
from fem_epi.stepping.batch.solving import Batch

WEEKS, D, SEED = 18, 0.3, 1e-4
BETA = np.linspace(0.25, 0.5, many.LANES)
TOLERANCES = (1e-3, 1e-2, 1e-4)  # the default first
FLOWS = ["S -> E: beta*S*I/(S + E + I + R)", "E -> I: E/3", "I -> R: I/5"]


def lombardy() -> fem_epi.Mesh:
    """Without its provinces, so that a node is one unknown for us too."""
    mesh = fem_epi.read_mesh(shipped_folder() / "meshes/lombardy-coarse.vtu")
    return fem_epi.Mesh(mesh.points, mesh.cells, point_fields={"people": mesh.point_fields["population"]})


def problem(mesh: fem_epi.Mesh) -> dict[str, object]:
    """The same equations as plain arrays, assembled by scikit-fem."""
    basis = skfem.Basis(skfem.MeshTri(mesh.points[:, :2].T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())
    mass = unit_load.assemble(basis)
    movement = sparse.csr_array(sparse.diags_array(-D / mass) @ laplace.assemble(basis))
    start = np.outer(mesh.point_fields["people"], [1, 0, SEED, 0])
    matrix = {"starts": movement.indptr, "columns": movement.indices, "weights": movement.data}
    return {"mass": mass, "start": start, "beta": BETA, "weeks": WEEKS, **matrix}


def ours(mesh: fem_epi.Mesh, tolerance: float) -> Callable[[], Floats]:
    case = fem_epi.make_case(
        {"compartments": list("SEIR"), "infected": ["E", "I"], "flows": FLOWS},
        domain=mesh,
        parameters={"beta": 0.4},
        diffusion={"S": 0, "E": D, "I": D, "R": 0},
        initial={"S": "people", "I": f"{SEED}*people"},
        time={"end": many.WEEK * WEEKS, "tolerance": tolerance},
    )
    batch = Batch(case, many.WEEK * np.arange(1.0, WEEKS + 1))
    return lambda: np.array([each.totals for each in batch.solve([{"beta": beta} for beta in BETA])])


def seconds_at(error: float, errors: Floats, seconds: Floats) -> float:
    """A peer's time at that error, between its two nearest settings. Beyond them it gets the nearest."""
    order = np.argsort(errors)
    return float(np.exp(np.interp(np.log(error), np.log(errors[order]), np.log(seconds[order]))))


def main(python: str | None) -> None:
    mesh, peers = (
        lombardy(),
        {"script": sys.executable} | dict.fromkeys(("diffrax", "casadi") if python else (), python),
    )
    with TemporaryDirectory() as folder:
        np.savez(f"{folder}/problem.npz", **problem(mesh))  # type: ignore[arg-type]
        for peer, interpreter in peers.items():
            subprocess.run([str(interpreter), "-P", many.__file__, peer, folder], check=True)
        found = {peer: dict(np.load(Path(folder, f"{peer}.npz"))) for peer in peers}
    truth = found["script"]["totals"][-1]  # with steps three times shorter than any that is compared
    found["script"] = {name: values[:-1] for name, values in found["script"].items()}

    def error(totals: Floats) -> Floats:
        return np.nan_to_num(np.abs(totals / truth - 1).max(axis=(-3, -2, -1)), nan=np.inf)

    print("| Tolerance | Error | Ours, ms a solve |", " | ".join(f"over {peer}" for peer in peers), "|")
    print("|---" * (3 + len(peers)) + "|")
    for tolerance in TOLERANCES:
        seconds, totals = many.timed(ours(mesh, tolerance), rounds=5)
        own = float(error(totals))
        ratios = [
            seconds / seconds_at(own, error(each["totals"]), each["seconds"]) for each in found.values()
        ]
        cells = [
            f"{tolerance:g}",
            f"{own:.1e}",
            f"{1e3 * seconds / len(BETA):.1f}",
            *(f"{r:.2f}" for r in ratios),
        ]
        print("|", " | ".join(cells), "|")
    for peer, each in found.items():
        pairs = zip(error(each["totals"]), 1e3 * each["seconds"] / len(BETA), strict=True)
        print(f"\n{peer}:", "; ".join(f"{own:.1e} in {ms:.1f} ms" for own, ms in pairs))


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
