"""An SEIR outbreak on a mesh for many transmission rates, by three peers: `python many.py PEER FOLDER`.

It reads FOLDER/problem.npz and writes FOLDER/PEER.npz: for each of a ladder of settings, the CPU seconds and
the (rates, weeks, compartments) totals. Compiling is not timed. It needs only NumPy, SciPy and the peer.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

LANES, WEEK = 16, 7
Solves = Iterator[Callable[[], Any]]


def script(problem: Any, movement: sparse.csr_array) -> Solves:
    """Classical Runge-Kutta in Numba, written for this model, with the members in the vector lanes."""
    import numba

    @numba.njit(fastmath=True, error_model="numpy")
    def stage(fixed: Any, u: Any, base: Any, h: float, out: Any, total: Any, share: float) -> None:
        starts, columns, weights, beta = fixed
        e, i = np.empty(LANES), np.empty(LANES)
        for n in range(len(u)):
            e[:], i[:] = 0.0, 0.0
            for k in range(starts[n], starts[n + 1]):
                j, w = columns[k], weights[k]
                for m in range(LANES):
                    e[m] += w * u[j, 1, m]
                    i[m] += w * u[j, 2, m]
            for m in range(LANES):
                S, E, I, R = u[n, 0, m], u[n, 1, m], u[n, 2, m], u[n, 3, m]
                new = beta[m] * S * I / (S + E + I + R + 1e-300)
                a, b, c, d = -new, e[m] + new - E / 3, i[m] + E / 3 - I / 5, I / 5
                out[n, 0, m], out[n, 1, m] = base[n, 0, m] + h * a, base[n, 1, m] + h * b
                out[n, 2, m], out[n, 3, m] = base[n, 2, m] + h * c, base[n, 3, m] + h * d
                total[n, 0, m], total[n, 1, m] = total[n, 0, m] + share * a, total[n, 1, m] + share * b
                total[n, 2, m], total[n, 3, m] = total[n, 2, m] + share * c, total[n, 3, m] + share * d

    fixed = movement.indptr.astype(np.uint32), movement.indices.astype(np.uint32), movement.data
    beta, mass, start, weeks = (problem[name] for name in ("beta", "mass", "start", "weeks"))

    def solve(steps: int) -> Any:
        h, u, totals = WEEK / steps, start[..., None].repeat(LANES, axis=2), []
        a, b, total = np.empty_like(u), np.empty_like(u), u.copy()
        for _ in range(weeks):
            for _ in range(steps):
                for now, then, reach, share in (u, a, 3, 1), (a, b, 3, 2), (b, a, 6, 2), (a, b, 0, 1):
                    stage((*fixed, beta), now, u, reach * h / 6, then, total, share * h / 6)
                u[:] = total
            totals.append(np.tensordot(mass, u, 1))
        return np.transpose(totals, (2, 0, 1))

    return (lambda steps=steps: solve(steps) for steps in (3, 5, 7, 10, 14, 21, 63))


def diffrax(problem: Any, movement: sparse.csr_array) -> Solves:
    """Tsit5 under `vmap` and `jit`. Each node gathers its neighbours, which beats JAX's sparse product."""
    import diffrax as dx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    lengths = np.diff(movement.indptr)
    filled = np.arange(lengths.max()) < lengths[:, None]
    columns, weights = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
    columns[filled], weights[filled] = movement.indices, movement.data
    mass, start, times = problem["mass"], problem["start"].T, WEEK * np.arange(1.0, problem["weeks"] + 1)

    def rates(t: Any, u: Any, beta: Any) -> Any:
        S, E, I, R = u
        new, (e, i) = beta * S * I / (S + E + I + R + 1e-300), (u[1:3, columns] * weights).sum(axis=-1)
        return jnp.stack([-new, e + new - E / 3, i + E / 3 - I / 5, I / 5])

    def one(beta: Any, tolerance: Any) -> Any:
        saved = dx.SaveAt(ts=times, fn=lambda t, u, _: u @ mass)
        control = dx.PIDController(rtol=tolerance, atol=1e-6 * tolerance)
        return dx.diffeqsolve(
            dx.ODETerm(rates),
            dx.Tsit5(),
            0.0,
            times[-1],
            1.0,
            start,
            beta,
            saveat=saved,
            stepsize_controller=control,
        ).ys

    solve, beta = jax.jit(jax.vmap(one, (0, None))), problem["beta"]
    return (lambda each=each: np.asarray(solve(beta, each)) for each in (1e-4, 1e-5, 1e-6))


def casadi(problem: Any, movement: sparse.csr_array) -> Solves:
    """A step of classical Runge-Kutta as one function, compiled to C, and then folded and mapped."""
    import casadi as ca

    matrix, mass, weeks = ca.DM(sparse.csc_matrix(movement)), ca.DM(problem["mass"]).T, int(problem["weeks"])
    u, given = ca.MX.sym("u", *problem["start"].shape), ca.MX.sym("given", 2)
    beta, h = ca.vertsplit(given)

    def rates(u: Any) -> Any:
        S, E, I, R = ca.horzsplit(u)
        new = beta * S * I / (S + E + I + R + 1e-300)
        return ca.horzcat(-new, matrix @ E + new - E / 3, matrix @ I + E / 3 - I / 5, I / 5)

    k1 = rates(u)
    k2 = rates(u + h / 2 * k1)
    k3 = rates(u + h / 2 * k2)
    after = u + h / 6 * (k1 + 2 * (k2 + k3) + rates(u + h * k3))
    options = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O3", "-march=native"]}}
    step = ca.Function("step", [u, given], [after], options)

    def prepared(steps: int) -> Callable[[], Any]:
        week, state, totals = step.fold(steps), ca.MX(ca.DM(problem["start"])), []
        for _ in range(weeks):
            totals.append(mass @ (state := week(state, given)))
        run = ca.Function("run", [given], [ca.vertcat(*totals)]).map(LANES)
        members = np.array([problem["beta"], np.full(LANES, WEEK / steps)])
        return lambda: run(members).full().reshape(weeks, LANES, 4).swapaxes(0, 1)

    return map(prepared, (5, 10, 21))


def timed(solve: Callable[[], Any], rounds: int = 2) -> tuple[float, Any]:
    """The least CPU seconds of some calls, of which the first may compile, and the result."""
    seconds = []
    for _ in range(rounds):
        begun, result = time.process_time(), solve()
        seconds.append(time.process_time() - begun)
    return min(seconds), result


def main(peer: str, folder: Path) -> None:
    if hasattr(os, "sched_setaffinity"):  # one core for everyone
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    os.chdir(folder)  # CasADi writes its C here
    problem = dict(np.load("problem.npz"))
    movement = sparse.csr_array((problem["weights"], problem["columns"], problem["starts"]))
    solves = {"script": script, "diffrax": diffrax, "casadi": casadi}[peer](problem, movement)
    seconds, totals = zip(*map(timed, solves), strict=True)
    np.savez(f"{peer}.npz", seconds=seconds, totals=totals)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
