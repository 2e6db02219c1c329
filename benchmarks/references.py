"""Tight solutions at the end time, cached, and the error against them.

Each solver is judged against its own discrete problem:

    limited   ours: the matrices with the limiter, solved by our stepper
    plain     the matrices alone, solved by a peer
    grid      py-pde's differences, solved by a peer

Ours is only trusted if a peer reproduces it, with the limiter written out again where that matters.
"""

import io
import sys

import numpy as np

import fem_epi
from benchmarks.exports import exported
from benchmarks.peers.job import Array, Settings
from benchmarks.problems import Problem
from benchmarks.processes import Cap, stepped
from fem_epi.fem.transport import LIMIT
from fem_epi.files import write_atomically

ACCURACY = 1e-3  # the error that every solver has to meet
AGREEMENT = ACCURACY / 10  # of two tight solutions


def distance(state: Array, reference: Array, mass: Array) -> float:
    """The largest relative L2 error of a compartment."""
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(np.sqrt((state - reference) ** 2 @ mass / (reference**2 @ mass)).max(), nan=1e99)
        )


def error(problem: Problem, kind: str, state: Array) -> float:
    with np.load(exported(problem, kind == "grid")) as arrays:
        return distance(state, reference(problem, kind), arrays["mass"])


def as_exported(problem: Problem, state: Array) -> Array:
    """One of our states, in the peers' layout."""
    with np.load(exported(problem)) as arrays:
        return state[arrays["order"]].T


def reference(problem: Problem, kind: str) -> Array:
    path = problem.folder / f"reference-{kind}.npy"
    if not path.exists():
        state = _by_us(problem) if kind == "limited" else _by_peer(problem, kind)
        np.save(stream := io.BytesIO(), state)
        write_atomically(path, stream.getvalue())
    return np.load(path)


def cross_check(problem: Problem) -> dict[str, float]:
    """How far the plain problem, and a peer's solution of our problem, lie from our reference."""
    check = gap = error(problem, "limited", reference(problem, "plain"))
    if gap > AGREEMENT:
        check = error(problem, "limited", reference(problem, "limited-by-peer"))
    return {"limiter_gap": gap, "cross_check": check}


def _by_us(problem: Problem) -> Array:
    tolerance = 2e-5 if problem.family == "cube" else 1e-6  # the limiter's kinks make tight steps very short
    case = fem_epi.load_case(problem.case, {"time.tolerance": tolerance})
    return as_exported(problem, fem_epi.simulate(case).final)


def _by_peer(problem: Problem, kind: str) -> Array:
    """By an explicit method, so that it shares no linear solver with ours."""
    module = "rk4"
    settings: Settings = {"least steps": 1000}
    if kind == "limited-by-peer":
        module, settings = "scipy_ivp", {"limit": LIMIT, "rtol": 1e-6, "atol/rtol": 1e-5}
    elif problem.family == "stiff":
        module, settings = "rkc", {"steps": 256}
    command = [sys.executable, "-m", f"benchmarks.peers.{module}"]
    _, state = stepped(command, exported(problem, kind == "grid"), settings, Cap(), 1)
    assert state is not None
    return state
