"""Branches beside AUTO-07p, and the cost of a point on a large mesh: python -m benchmarks.branches

AUTO is Debian's auto-07p with gfortran, or the folder that AUTO_DIR names. Its time includes compiling the
model, and it is handed a first state and told where to switch. Times are CPU seconds.
"""

import os
import re
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

import fem_epi
from fem_epi.analysis.branches.curves import unit
from fem_epi.analysis.branches.family import Axis, Family
from fem_epi.analysis.branches.varying import Varying

MODEL = {
    "compartments": ["S", "I"],
    "infected": ["I"],
    "flows": ["-> S: 1", "S ->: S", "S -> I: beta*S*I^2", "I ->: gamma*I"],
}
CELLS, LENGTH = 40, 3.5  # on more cells, AUTO does not get past the branch point
_FORTRAN = """
SUBROUTINE FUNC(NDIM,U,ICP,PAR,IJAC,F,DFDU,DFDP)
  INTEGER NDIM,ICP(*),IJAC,N,K,L,R
  DOUBLE PRECISION U(2,NDIM/2),PAR(*),F(2,NDIM/2),DFDU(*),DFDP(*),G
  N=NDIM/2
  DO K=1,N
    G=PAR(1)*U(1,K)*U(2,K)**2
    F(:,K)=(/1-U(1,K)-G, G-PAR(2)*U(2,K)/)
    IF (N>1) THEN
      L=ABS(K-2)+1
      R=N-ABS(N-K-1)
      F(:,K)=F(:,K)+(/20,1/)*(U(:,L)-2*U(:,K)+U(:,R))*((N-1)/{length}D0)**2
    END IF
  END DO
END
SUBROUTINE STPNT(NDIM,U,PAR,T)
  INTEGER NDIM
  DOUBLE PRECISION U(2,NDIM/2),PAR(*),T
  PAR(1:2)=(/{beta}D0,{gamma}D0/)
  U(2,:)=(1+SQRT(1-4*PAR(2)**2/PAR(1)))/(2*PAR(2))
  U(1,:)=1-PAR(2)*U(2,:)
END
""" + "".join(f"SUBROUTINE {name}\nEND\n" for name in ("BCND", "ICND", "FOPT", "PVLS"))
_CONSTANTS = (
    "NPR=999, NMX=900, EPSL=1e-9, EPSU=1e-9, EPSS=1e-7, ITMX=30, DSMIN=1e-8, IID=0, JAC=0, ILP=1, ISP=2, "
)
_TYPES = {1: "BP", 2: "LP", 3: "HB", -4: "UZ"}


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    before = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - before


def _auto(beta: float, gamma: float, runs: list[str]) -> list[dict[str, list[float]]]:
    """Returns each run's first row of each type in AUTO's table. A run starts from the one before."""
    objects = sorted(map(str, Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o")))
    if not objects:
        raise SystemExit("AUTO was not found. Install auto-07p and gfortran, or set AUTO_DIR.")
    found = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.f90").write_text(_FORTRAN.format(beta=beta, gamma=gamma, length=LENGTH))
        subprocess.run(
            ["gfortran", "-O", "-fopenmp", "model.f90", *objects, "-o", "model"], cwd=name, check=True
        )
        for constants in runs:
            (folder / "fort.2").write_text(f"{_CONSTANTS}\n{constants}\n")
            subprocess.run(
                ["./model"],
                cwd=name,
                check=True,
                capture_output=True,
                timeout=300,
                env={"OMP_NUM_THREADS": "1"},
            )
            (folder / "fort.8").replace(folder / "fort.3")
            rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
            rows = [row for row in rows if len(row) > 4 and re.fullmatch(r"-?[1-9]\d*", row[0])]
            found.append(
                {
                    _TYPES.get(int(np.fmod(int(row[2]), 10)), ""): list(map(float, row[4:]))
                    for row in rows[::-1]
                }
            )
    return found


def _compare(
    title: str, seconds: tuple[float, float], rows: dict[str, tuple[float, float]], tolerance: float
) -> bool:
    print(f"{title}: {seconds[0]:.2f} s, and {seconds[1]:.2f} s by AUTO")
    for name, (ours, theirs) in rows.items():
        print(f"  {name:<22}{ours:<16.10g}{theirs:<16.10g}{abs(ours / theirs - 1):.1e}")
    return all(abs(ours / theirs - 1) < tolerance for ours, theirs in rows.values())


def well_mixed() -> bool:
    case = fem_epi.make_case(MODEL, parameters={"beta": 200, "gamma": 5})
    ours, seconds = _timed(lambda: fem_epi.sweep(case, "beta", [90, 154, 200], branches=True))
    steady = "NDIM=2, IPS=1, IRS=0, ICP=[1], DS=-0.5, DSMAX=2, STOP=['LP1']"
    cycles = "NDIM=2, IPS=2, IRS='HB1', ICP=[1,11], NTST=40, NCOL=4, DS=0.01, DSMAX=0.2, UZSTOP={1:154}"
    (first, second), auto_seconds = _timed(lambda: _auto(200, 5, [steady, cycles]))
    values = {each.kind: each.value for each in ours.thresholds}
    (cycle,) = (point for each in ours.branches if each.kind == "cycle" for point in each.points)
    rows = {"fold": (values["fold"], first["LP"][0]), "Hopf": (values["Hopf"], first["HB"][0])}
    rows["period at beta = 154"] = cycle.period, second["UZ"][-1]
    return _compare("Well mixed", (seconds, auto_seconds), rows, 1e-6)


def on_a_line() -> bool:
    tables = {"domain": {"interval": [0, LENGTH], "cells": CELLS}, "diffusion": {"S": 20, "I": 1}}
    case = fem_epi.make_case(MODEL, parameters={"beta": 20, "gamma": 1.5}, **tables)
    ours, seconds = _timed(lambda: fem_epi.sweep(case, "beta", [5, 12, 20], branches=True))
    common = f"NDIM={2 * CELLS + 2}, IPS=1, ICP=[1], DSMAX=0.5, "
    runs = [common + "IRS=0, DS=-0.2, STOP=['BP1']", common + "IRS='BP1', ISW=-1, DS=0.05, UZSTOP={1:20}"]
    (first, second), auto_seconds = _timed(lambda: _auto(20, 1.5, runs))
    pattern = next(each for each in ours.branches if not each.uniform)  # its first point, on these cells
    fold = min(each.value for each in ours.thresholds if each.kind == "fold")
    rows = {
        "mode 1 branches off": (pattern.path[0].value, first["BP"][0]),
        "the pattern folds": (fold, second["LP"][0]),
    }
    return _compare(
        f"A line of {CELLS} cells, with all our branches and one of AUTO's",
        (seconds, auto_seconds),
        rows,
        1e-4,
    )


def on_a_large_mesh(points: int = 5) -> bool:
    """Times a step, with its tangent and its leading eigenvalues, beside SciPy's sparse LU."""
    tables = {
        "domain": {"rectangle": [[0, 0], [10, 10]], "cells": [141, 141]},
        "diffusion": {"S": 1, "I": 0.1},
    }
    rates = {"Lambda": 1, "mu": 0.2, "sigma": 0.5, "b": 2, "beta": "b*(1 + 0.8*cos(x)*cos(y/2))"}
    case = fem_epi.make_case("si-standard", parameters=rates, **tables)
    family, state = (
        Family(case, [Axis("b", "parameters.b", (2.0, 6.0))]),
        np.ones(case.start.shape) * [1.5, 1.4],
    )
    track = Varying(family, np.ones(2, bool), state, np.zeros(1))
    x = track.held(np.append(state.ravel(), 0.0))
    step, length = track.advanced(track.step_at(x, unit(len(x), -1)), 0.05)
    track.spectra(step.x)
    began = time.process_time()
    for _ in range(points):
        step, length = track.advanced(step, length)
        track.spectra(step.x)
    seconds = (time.process_time() - began) / points
    verdict = _timed(lambda: track.judge(step.x))[1]
    matrix = family.problem(step.x[-1:]).jacobian(track.state(step.x)).matrix.tocsc()
    factoring = min(_timed(lambda: splu(matrix))[1] for _ in range(3))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{len(state):,} nodes: a point takes {seconds:.2f} s, or {seconds / factoring:.1f} factorisations, "
        "and the "
        f"full verdict at a swept value {verdict / factoring:.1f} more; {gigabytes:.2f} GB"
    )
    return seconds < 6 * factoring and gigabytes < 2


if __name__ == "__main__":
    raise SystemExit(not all([well_mixed(), on_a_line(), on_a_large_mesh()]))
