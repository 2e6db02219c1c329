"""Warm calls of `simulate` on small cases, each beside a yardstick. It runs in a process of its own."""

import math
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

import fem_epi
from benchmarks.peers.job import Array, Stepping
from benchmarks.references import distance
from fem_epi.files import shipped_folder
from fem_epi.stepping.integrator import DIRECT_UNKNOWNS


def _least_seconds(calls: list[Callable[[], object]], rounds: int) -> list[float]:
    """Taken in turn, so that they meet the same machine. The first round only warms them."""
    times = [[timeit.timeit(call, number=1) for call in calls] for _ in range(1 + rounds)]
    return np.min(times[1:], axis=0).tolist()


def _school(t: float, u: Array) -> tuple[float, float, float]:
    infection, recovery = 2 * u[0] * u[1] / 763, 0.5 * u[1]
    return -infection, infection - recovery, recovery


def at_equal_error() -> tuple[Callable[[], Array], Callable[[], Array], Array]:
    """The boarding school by us; by LSODA at the loosest tolerance that is as accurate; and the truth."""
    case = fem_epi.load_case(shipped_folder() / "cases/boarding-school")
    times = fem_epi.simulate(case).times

    def ours() -> Array:
        totals = fem_epi.simulate(case).totals
        return np.array([totals[name] for name in "SIR"])

    def by_scipy(method: str, tolerance: float) -> Array:
        return solve_ivp(_school, (0, 14), (762, 1, 0), method, times, rtol=tolerance, atol=tolerance).y

    truth, weights = by_scipy("DOP853", 1e-13), np.ones(len(times))
    error = distance(ours(), truth, weights)
    rivals = (partial(by_scipy, "LSODA", tolerance) for tolerance in np.geomspace(1e-2, 1e-13, 45))
    return ours, next(rival for rival in rivals if distance(rival(), truth, weights) <= error), truth


def astride_the_switch() -> list[fem_epi.Case]:
    """The starter case with just too few unknowns for compiled kernels, and with one more column of nodes."""
    starter = shipped_folder() / "cases/starter"
    nodes = int(DIRECT_UNKNOWNS[2]) // len(fem_epi.load_case(starter).compartments)
    rows = math.isqrt(nodes // 2)
    return [fem_epi.load_case(starter, {"domain.cells": [nodes // rows - less, rows - 1]}) for less in (1, 0)]


def main(job: Stepping) -> None:
    with job.timed():
        ours, lsoda = _least_seconds(list(at_equal_error()[:2]), 20)
        under, over = _least_seconds([partial(fem_epi.simulate, case) for case in astride_the_switch()], 5)
    pairs = {"well mixed": {"ours": ours, "yardstick": lsoda}, "switch": {"ours": under, "yardstick": over}}
    job.finish(np.zeros(0), pairs=pairs)


if __name__ == "__main__":
    main(Stepping())
