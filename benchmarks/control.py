"""Times `optimise` beside CasADi, and a gradient beside a solve on the demo's mesh.

Run `python -m benchmarks.control [line] [demo]` in the checkout. `line` needs `pip install casadi`.
Times are CPU seconds in one process, without imports.
"""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fem_epi
from benchmarks.studies import DEMO
from fem_epi.processes import one_thread
from fem_epi.stepping.solver import Solver
from fem_epi.studies.control.adjoint import Adjoint
from fem_epi.studies.control.descent import _Round
from fem_epi.studies.control.problem import Problem

CELLS, INTERVALS, EVERY, DIFFUSION, GUESS = 80, 30, 2.0, 0.002, 0.03


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def ours(starts: int | None) -> float:
    flows = ["S -> I: beta*S*I", "I -> : 0.2*I", "S -> : v*S"]
    case = fem_epi.make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": flows},
        domain={"interval": [0, 1], "cells": CELLS},
        parameters={"beta": "0.5*(1 + 0.6*cos(pi*x))", "v": 0},
        diffusion=dict.fromkeys("SI", DIFFUSION),
        initial={"S": 0.99, "I": "0.01*(1 + cos(pi*x))"},
        time={"end": INTERVALS * EVERY},
        control={"free": {"v": [0, 0.2]}, "every": EVERY, "by": "node", "minimise": "I + 10*v^2"},
    )
    return fem_epi.optimise(case, starts=starts).cost


def by_casadi(degree: int) -> float:
    """The same equations by Radau collocation, one element to an interval, and IPOPT with exact Hessians."""
    import casadi

    x, nodes = np.linspace(0, 1, CELLS + 1), CELLS + 1
    mass = np.where((x == 0) | (x == 1), 0.5, 1.0) / CELLS
    differences = np.diff(np.eye(nodes), axis=0)
    spread = casadi.sparsify(casadi.DM(-DIFFUSION * CELLS * differences.T @ differences / mass[:, None]))
    state, v = casadi.SX.sym("u", 2 * nodes), casadi.SX.sym("v", nodes)
    S, I = state[:nodes], state[nodes:]
    new = casadi.DM(0.5 * (1 + 0.6 * np.cos(np.pi * x))) * S * I
    change = casadi.vertcat(spread @ S - new - v * S, spread @ I + new - 0.2 * I)
    rates = casadi.Function("rates", [state, v], [change, casadi.dot(casadi.DM(mass), I + 10 * v**2)]).map(
        degree
    )
    slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(degree, "radau"))
    start = np.append(np.full(nodes, 0.99), 0.01 * (1 + np.cos(np.pi * x)))
    times = EVERY * np.add.outer(np.arange(INTERVALS), casadi.collocation_points(degree, "radau")).ravel()
    # From a flat guess IPOPT wanders for minutes, so it is given a run at a sensible rate.
    run = casadi.integrator("run", "cvodes", {"x": state, "p": v, "ode": change}, 0, times)
    guess = np.array(run(x0=start, p=GUESS)["xf"])
    problem, last, cost = casadi.Opti(), casadi.DM(start), 0
    for first in range(0, len(times), degree):
        stages, control = problem.variable(2 * nodes, degree), problem.variable(nodes)
        changes, costs = rates(stages, control)
        problem.subject_to(casadi.horzcat(last, stages) @ slopes == EVERY * changes)
        problem.subject_to(problem.bounded(0, control, 0.2))
        problem.set_initial(stages, guess[:, first : first + degree])
        problem.set_initial(control, GUESS)
        problem.subject_to(casadi.vec(stages) >= 0)
        last, cost = stages[:, -1], cost + EVERY * costs @ weights
    problem.minimize(cost)
    quiet = {"print_time": False, "detect_simple_bounds": True}
    problem.solver(
        "ipopt", quiet, {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_init": 1e-4, "bound_push": 1e-8}
    )
    return float(problem.solve().value(cost))


def on_a_line() -> None:
    fem_epi.optimise  # noqa: B018  # imports it
    rivals = {"ours, 3 starts": lambda: ours(None), "ours, 1 start": lambda: ours(1)}
    rivals |= {f"CasADi, degree {degree}": partial(by_casadi, degree) for degree in (2, 3)}
    for name, solve in rivals.items():
        cost, seconds = timed(solve)
        print(f"{name}: cost {cost:.6f} in {seconds:.1f} s", flush=True)


def on_the_demo() -> None:
    flows = [*fem_epi.load_case(DEMO).document["model"]["flows"], "S -> R: v*S"]
    control = {"free": {"v": [0, 0.02]}, "every": 7, "by": "node", "minimise": "new_infections + 500*v^2*N"}
    case = fem_epi.load_case(DEMO, {"model.flows": flows, "parameters.v": 0.002, "control": control})
    problem = Problem(case)
    solver = Adjoint(problem, level=2)  # steps of under two days, which need checkpoints
    solved, solve = timed(partial(solver.solve, problem.start))
    sweep = timed(partial(solved.gradient, np.ones(1)))[1]
    stepper = Solver(case, [case.require_time().end])
    run = min(timed(lambda: stepper.solve({}))[1] for _ in range(2))
    print(f"{problem.start.size:,} values, {len(solver.steps)} steps; a solve takes {solve:.1f} s")
    print(f"a solve with its gradient: {1 + sweep / solve:.1f} such solves; target 4")
    print(f"the same in solves by the compiled stepper of `run`: {(solve + sweep) / run:.0f}", flush=True)
    scale = float(solved.outputs[0])
    del solved
    # One iteration, for the arrays of L-BFGS-B.
    solver = Adjoint(problem)  # long steps keep all their stages, which takes the most memory
    _Round(solver, lambda found: (found[0] / scale, np.ones(1) / scale), 0.0, lambda _: None).run(
        problem.start, 1
    )
    print(f"memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB; target 2,000")


if __name__ == "__main__":
    with one_thread():
        for part in (
            each
            for word, each in (("line", on_a_line), ("demo", on_the_demo))
            if word in sys.argv or not sys.argv[1:]
        ):
            part()
